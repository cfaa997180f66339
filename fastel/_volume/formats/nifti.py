"""Volumes as NIfTI-1, with the header as a comment in an extension."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fastel._io.errors import require
from fastel._volume.formats.base import Header, HeaderFirst, versioned, voxel

_EXTENSION_AT = 352  # its size and its code come first, in 8 bytes
_LONGEST_SIDE = 2**15 - 1


class Nifti(HeaderFirst):
    """NIfTI's first axis is the fastest, so its array is (columns, rows, slices)."""

    def __init__(self, path: Path) -> None:
        require("nibabel", "NIfTI")
        super().__init__(path)

    def check(self, header: Header) -> None:
        if max(header["shape"]) > _LONGEST_SIDE:
            raise ValueError(f"NIfTI holds no side beyond {_LONGEST_SIDE}: use another format")

    def create(self, header: Header) -> None:
        super().create(versioned(header, 2))

    def lay_out(self, header: Header, text: bytes) -> None:
        import nibabel

        sides, known = voxel(header, "mm")
        shape = np.array([1, *header["shape"]][-3:][::-1])
        # Seen from the feet: columns lead to the left, rows to the back and slices to the feet.
        affine = np.diag([*(-np.array(sides[::-1])), 1.0])
        affine[:3, 3] = (shape - 1) / 2 * sides[::-1]
        own = nibabel.Nifti1Header()
        own.set_data_shape(header["shape"][::-1])
        own.set_data_dtype(header["dtype"])
        own.set_qform(affine, "scanner")
        own.set_sform(affine, "scanner")
        own.set_xyzt_units("mm" if known else "unknown")
        own["descrip"] = f"fastel {header['fastel_version']}"
        text += b" " * (-(len(text) + 8) % 16)  # or it would be filled up with zeros
        own.extensions.append(nibabel.nifti1.Nifti1Extension("comment", text))
        with open(self.path, "wb") as file:
            own.write_to(file)

    def field(self) -> tuple[int, int]:
        (size,) = np.fromfile(self.path, np.int32, 1, offset=_EXTENSION_AT).tolist()
        return _EXTENSION_AT + 8, max(0, size - 8)

    def offset(self) -> int:
        return sum(self.field())
