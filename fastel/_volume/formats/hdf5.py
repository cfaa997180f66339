"""Volumes as the dataset /image of an HDF5 file."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from fastel._checks import Array
from fastel._volume.formats.base import Header, SingleFile, versioned, voxel

if TYPE_CHECKING:
    import h5py


class Hdf5(SingleFile):
    """A contiguous dataset, with the header as an attribute of the root."""

    @contextmanager
    def _open(self, mode: str = "r") -> Iterator[h5py.File]:
        import h5py

        try:
            # Cluster file systems often lack HDF5's locks, and no reader clashes with a writer.
            with h5py.File(self.path, mode, locking=False) as file:
                yield file
        except RuntimeError as error:  # how h5py reports a full disk when it closes a file
            if not (found := re.search(r"errno = (\d+)", str(error))):
                raise
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from error

    def create(self, header: Header) -> None:
        import h5py

        header = versioned(header, 1)
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        with self._open("w") as file:
            image = file.create_dataset("image", header["shape"], header["dtype"], dcpl=layout)
            file.attrs["fastel"] = json.dumps(header)
            for name in ("format", "format_version", "pixel_size", "unit"):
                if header[name] is not None and str(header[name]).isprintable():
                    file.attrs[name] = header[name]
            microns, known = voxel(header, "um")
            if known:  # where Fiji and ilastik look for the scale
                image.attrs["element_size_um"] = microns

    def header(self) -> Header:
        with self._open() as file:
            return json.loads(file.attrs["fastel"])

    def amend(self, header: Header) -> None:
        with self._open("r+") as file:
            file.attrs["fastel"] = json.dumps(header)

    def offset(self) -> int:
        with self._open() as file:
            return file["image"].id.get_offset()

    def read(self, start: int, stop: int) -> Array:
        with self._open() as file:  # which also serves a file that was repacked since
            image = file["image"]
            return image[start:stop] if image.ndim == 3 else image[()]
