"""Reading ASTRA's configuration dictionaries, so that no entry goes unnoticed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastel._checks import warn
from fastel.compat.astra.log import AstraError

_OPTION_KEYS = ("option", "options", "Option", "Options")
_TRUTH = {"yes": True, "true": True, "on": True, "1": True}
_TRUTH |= {"no": False, "false": False, "off": False, "0": False}


class Config:
    """A dictionary's fields and options. Reading one removes it, so the rest can be reported."""

    def __init__(self, owner: str, entries: Mapping[str, Any]) -> None:
        if not isinstance(entries, Mapping):
            raise AstraError(f"{owner} must be a dictionary, not {type(entries).__name__}")
        self.owner = owner
        self.fields = dict(entries)
        self.options: dict[str, Any] = {}
        for key in _OPTION_KEYS:
            self.options |= self.fields.pop(key, None) or {}

    def error(self, problem: str) -> AstraError:
        return AstraError(f"Configuration error in {self.owner}: {problem}")

    def field(self, name: str) -> Any:
        if name not in self.fields:
            raise self.error(f"{name} is missing")
        return self.fields.pop(name)

    def number(self, name: str, default: float | None = None) -> float:
        """An option if it has a default, else a field."""
        value = self.field(name) if default is None else self.options.pop(name, default)
        try:
            number = float(np.asarray(value).item())
        except (TypeError, ValueError):
            number = np.nan
        if np.isnan(number):
            raise self.error(f"{name} must be a number, not {value!r}")
        return number

    def count(self, name: str, default: int | None = None) -> int:
        value = self.number(name, default)
        if value < 1 or not value.is_integer():
            raise self.error(f"{name} must be a positive integer, not {value:g}")
        return int(value)

    def flag(self, name: str) -> bool:
        value = self.options.pop(name, False)
        if str(value).lower() not in _TRUTH:
            raise self.error(f"{name} must be true or false, not {value!r}")
        return _TRUTH[str(value).lower()]

    def report_unused(self) -> None:
        """Warn, where ASTRA writes to its log: a script that runs there must run here."""
        if unused := [*self.fields, *self.options]:
            warn(f"{self.owner}: unused configuration options: {', '.join(map(str, unused))}")
