"""Reading ASTRA's configuration dictionaries, so that no entry goes unnoticed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from fastel._checks import Array
from fastel.compat.astra.log import AstraError, warn

Entries: TypeAlias = dict[str, Any]
"""One of ASTRA's dictionaries. Scripts put anything in them, and index into what they get back."""

_DICTIONARY = (dict, Mapping)  # the first is far quicker to test for
_OPTION_KEYS = ("option", "options", "Option", "Options")
_TRUTH = {"yes": True, "true": True, "on": True, "1": True}
_TRUTH |= {"no": False, "false": False, "off": False, "0": False}


class Config:
    """A dictionary's fields and options. Reading one removes it, so the rest can be reported."""

    def __init__(self, owner: str, entries: object) -> None:
        if not isinstance(entries, _DICTIONARY):
            raise AstraError(f"{owner} must be a dictionary, not {type(entries).__name__}")
        self.owner = owner
        self.fields: dict[str, object] = dict(entries)
        self.options: dict[str, object] = {}
        for key in _OPTION_KEYS:
            if options := self.fields.pop(key, None):
                if not isinstance(options, _DICTIONARY):
                    raise self.error(f"{key} must be a dictionary")
                self.options.update(options)

    def error(self, problem: str) -> AstraError:
        return AstraError(f"Configuration error in {self.owner}: {problem}")

    def field(self, name: str) -> object:
        if name not in self.fields:
            raise self.error(f"{name} is missing")
        return self.fields.pop(name)

    def number(self, name: str, default: float | None = None) -> float:
        """An option if it has a default, else a field."""
        value = self.field(name) if default is None else self.options.pop(name, default)
        try:
            number = float(value if isinstance(value, (int, float)) else np.asarray(value).item())
        except (TypeError, ValueError):
            number = math.nan
        if math.isnan(number):
            raise self.error(f"{name} must be a number, not {value!r}")
        return number

    def count(self, name: str, default: int | None = None) -> int:
        if type(given := self.fields.get(name)) is int and given > 0 and default is None:
            del self.fields[name]
            return given
        value = self.number(name, default)
        if value < 1 or not value.is_integer():
            raise self.error(f"{name} must be a positive integer, not {value:g}")
        return int(value)

    def id(self, name: str) -> int:
        """A field that refers to an object."""
        return int(self.number(name))

    def optional_id(self, name: str | None) -> int | None:
        """An option that refers to an object."""
        if name is None or self.options.get(name) is None:
            return None
        return int(self.number(name, 0))

    def array(self, name: str) -> Array:
        """A copy of a field, in float64."""
        values = np.array(self.field(name), np.float64, order="C")
        if values.size == 0 or np.count_nonzero(np.isfinite(values)) < values.size:
            raise self.error(f"{name} must be finite and not empty")
        return values

    def flag(self, name: str) -> bool:
        value = self.options.pop(name, False)
        if str(value).lower() not in _TRUTH:
            raise self.error(f"{name} must be true or false, not {value!r}")
        return _TRUTH[str(value).lower()]

    def report_unused(self) -> None:
        """Warn, where ASTRA writes to its log: a script that runs there must run here."""
        if self.fields or self.options:
            unused = [*self.fields, *self.options]
            warn(f"{self.owner}: unused configuration options: {', '.join(map(str, unused))}")
