"""Volumes as NumPy arrays."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from fastel._volume.formats.base import Header, SingleFile, versioned, write_json


class Npy(SingleFile):
    """NumPy's format has no room for metadata, so a JSON file goes beside it."""

    def companions(self) -> list[Path]:
        return [self.path.with_name(self.path.name + ".json")]

    def create(self, header: Header) -> None:
        self.amend(versioned(header, 1))
        np.lib.format.open_memmap(self.path, "w+", header["dtype"], tuple(header["shape"]))

    def header(self) -> Header:
        return json.loads(self.companions()[0].read_bytes())

    def amend(self, header: Header) -> None:
        write_json(self.companions()[0], header)

    def offset(self) -> int:
        return np.load(self.path, mmap_mode="r").offset
