"""What a format of single images provides."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from fastel._io.stored import Stored


@dataclass(frozen=True)
class ImageFormat:
    """A file that holds one frame or a stack, and may be one of a series."""

    name: str
    suffixes: tuple[str, ...]  # by which a folder's frames are listed
    matches: Callable[[bytes], bool]  # given the first bytes
    open: Callable[[Path], Stored]  # checks that the file is whole, and decodes no pixels
