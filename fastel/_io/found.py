"""What a format's reader returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from fastel._checks import Array
from fastel._io.stored import Stored


@dataclass
class Found:
    """What a reader finds in a file, before the axes and angles are settled."""

    format: str
    data: Stored
    parts: dict[str, Stored] = field(default_factory=dict)  # by role: "flats", "angles" ...
    loose: dict[str, list[Path]] = field(default_factory=dict)  # flats and darks found nearby
    catalogue: dict[str, Stored] = field(default_factory=dict)  # all that can be named
    keys: Array | None = None  # NXtomo's role of each frame
    pixel_size: float | None = None
    unit: str | None = None
    default_angles: str | Path | None = None
    any_order: bool = False  # the format has no custom for the order of three axes
    gap: str = ""  # a hole in the numbering of a series of files
    notes: list[str] = field(default_factory=list)
