"""Inputs and options as JSON: to record them, and to notice when they change."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

Json: TypeAlias = "Mapping[str, Json] | Sequence[Json] | str | float | None"


def describe_files(paths: Iterable[str | os.PathLike[str]]) -> str:
    """Return a digest of the files' names, sizes and times of last change."""
    digest = hashlib.sha256()
    for path in map(Path, paths):
        status = path.stat()
        digest.update(ascii((path.name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def describe(value: object, depth: int = 8) -> Json:
    """Return plain JSON data that is the same in every process. An array gives its digest."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike | np.dtype):
        return str(value)
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256()
        for part in value if value.ndim > 2 else [value]:
            digest.update(part.tobytes())
        return {"shape": list(value.shape), "dtype": str(value.dtype), "sha256": digest.hexdigest()}
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if depth == 0 or hasattr(value, "__qualname__"):  # a cycle; a function or a class
        return name
    if isinstance(value, Mapping):
        return {str(key): describe(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, depth - 1) for item in value]
    if isinstance(value, range | slice):
        return describe({"start": value.start, "stop": value.stop, "step": value.step})
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
    return describe({"type": name} | {key: getattr(value, key, None) for key in names}, depth)


def differences(old: Json, new: Json, name: str = "") -> list[str]:
    """Return a phrase for each way in which two descriptions differ."""
    if old == new:
        return []
    if not (isinstance(old, dict) and isinstance(new, dict)):
        phrase = f"{name} was {old!r} and is now {new!r}"
        return [phrase if len(phrase) < 80 else f"the {name} changed"]
    if "sha256" in old:
        return [f"the {name} changed"]
    return [text for key in old | new for text in differences(old.get(key), new.get(key), key)]
