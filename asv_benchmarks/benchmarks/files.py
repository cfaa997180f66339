"""Opening a folder of frames."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile

import fastel


class Folder:
    params = ([None, "zlib"],)
    param_names = ("compression",)

    def setup(self, compression):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "scan")
        self.path.mkdir()
        for index in range(500):
            frame = np.full((16, 64), 1000 + index % 7, "u2")
            tifffile.imwrite(self.path / f"p_{index}.tif", frame, compression=compression)

    def teardown(self, _):
        self.folder.cleanup()

    def time_open(self, _):
        fastel.load(self.path, angles="0:180")

    def peakmem_open(self, _):
        fastel.load(self.path, angles="0:180")
