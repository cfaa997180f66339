"""The options of `reconstruct_scan`, checked."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from fastel._methods import BY_WORD, METHODS
from fastel._penalties import NAMES
from fastel._pipeline import flags
from fastel._pipeline.flags import Flag
from fastel._spelling import option


@dataclass(frozen=True, eq=False)
class Options(
    flags.Output,
    flags.Solving,
    flags.Reading,
    flags.Measurement,
    flags.Placement,
    flags.Selection,
    flags.Correction,
    flags.Emission,
    flags.Resources,
):
    """What the user asks for. None leaves a choice to the data."""

    @classmethod
    def of(cls, given: Mapping[str, object]) -> Options:
        """Check keywords one by one, and then together. None stands for the default."""
        known: dict[str, Flag] = {one.name: one.metadata["flag"] for one in fields(cls)}
        checked = {}
        for name, value in given.items():
            if name not in known:
                near = difflib.get_close_matches(name, known, n=1)
                hint = f": did you mean {option(near[0])}?" if near else ""
                raise TypeError(f"reconstruct_scan has no option {name!r}{hint}")
            if value is not None:
                kind = known[name].value
                try:
                    checked[name] = kind.convert(value)
                except (TypeError, ValueError) as error:
                    fault = TypeError if isinstance(error, TypeError) else ValueError
                    raise fault(f"{option(name)} must be {kind.wanted}, not {value!r}") from None
        options = cls(**checked)  # type: ignore[arg-type]
        options._check_method()
        for name in filter(options.given, ("energy", "distance")):
            if options.paganin is None:
                raise ValueError(f"{option(name)} applies only to {option('paganin')}")
        return options

    def given(self, name: str) -> bool:
        """Whether an option whose default is None or False was set."""
        return getattr(self, name) is not None and getattr(self, name) is not False

    def asks(self, name: str) -> bool:
        """Whether an option calls for something: it is not the default, nor switches a step off."""
        value, default = getattr(self, name), getattr(Options, name)
        return not any(
            np.array_equal(value, idle) for idle in (default, flags.OFF.get(name, default))
        )

    @property
    def noise_model(self) -> str | None:
        """The noise that the method will assume; None leaves it to the kind of data."""
        return BY_WORD[self.method].noise or self.noise

    def _check_method(self) -> None:
        """Refuse options that would have no effect."""
        for name in sorted({name for method in METHODS for name in method.options}):
            if self.given(name) and name not in BY_WORD[self.method].options:
                users = [option("method", one.word) for one in METHODS if name in one.options]
                raise ValueError(
                    f"{option(name)} applies to {' or '.join(users)}, not to {self.method}"
                )
        if self.alpha is not None and self.sharpness is not None:
            raise ValueError(f"give {option('alpha')} or {option('sharpness')}, not both")
        axial = [name for name, entry in NAMES.items() if entry.axial]
        if self.axial is not None and self.penalty not in (None, *axial):
            raise ValueError(f"{option('axial')} needs one of the penalties {', '.join(axial)}")
        if self.penalty == "auto" and self.method != "auto":
            raise ValueError(f"{option('penalty', 'auto')} needs {option('method', 'auto')}")
        if self.method == "mlem" and (self.penalty or self.axial) and not self.alpha:
            raise ValueError(f"{option('method', 'mlem')} needs {option('alpha')} with a penalty")
        if self.noise not in (None, self.noise_model):
            raise ValueError(
                f"{option('method', self.method)} cannot model {option('noise', self.noise)}"
            )
