"""Tell a file's format from its first bytes, and call its reader."""

from __future__ import annotations

from pathlib import Path

from fastel._io import arrays, folders, images, named
from fastel._io.errors import ScanError, option
from fastel._io.found import Found

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali")


def format_of(path: Path) -> str | None:
    """The format of a file, whatever its name; None if it is none that holds arrays."""
    with path.open("rb") as file:
        start = file.read(4104)
    # An HDF5 file may follow a block of 512 bytes, or of twice or four times that.
    if any(start[at : at + 8] == _HDF5 for at in (0, 512, 1024, 2048, 4096)):
        return "MATLAB v7.3" if start.startswith(b"MATLAB") else "HDF5"
    marks = {
        "MATLAB": b"MATLAB",
        "NumPy": b"\x93NUMPY",
        "NumPy archive": b"PK\x03\x04",
        "PNG": b"\x89PNG",
        "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    }
    for kind, mark in marks.items():
        if start.startswith(mark):  # type: ignore[arg-type]
            return kind
    return "MRC" if start[208:211] == b"MAP" or path.suffix.lower() in _MRC_SUFFIXES else None


def open_any(path: Path, dataset: str | None = None) -> Found:
    """Open a file, a folder of images or a pattern of their names."""
    if not path.exists():
        files = folders.matching(path)
        if not files:
            raise FileNotFoundError(f"{path} does not exist")
        if len(files) == 1:
            path = files[0]
        elif any(file.suffix.lower() not in images.SUFFIXES for file in files):
            raise ScanError(f"{path} names several files, and not all are TIFF or PNG images")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ScanError(f"{path} is a pipe or a device, but a scan must be a file or a folder")
    kind = format_of(path) if path.is_file() else "folder"
    if kind is None:
        fault = "is empty" if path.stat().st_size == 0 else "is not in a format that fastel reads"
        raise ScanError(f"{path} {fault} (HDF5, NeXus, TIFF, PNG, .npy, .npz, MATLAB or MRC)")
    if kind in ("HDF5", "MATLAB v7.3"):
        from fastel._io import hdf5

        catalogue = hdf5.catalogue(path, matlab=kind != "HDF5")
        return named.identify(path, kind, catalogue, dataset, hdf5.default_entry(path))
    if kind == "MATLAB":
        return named.identify(path, kind, arrays.mat_catalogue(path), dataset)
    if kind == "NumPy archive":
        return named.identify(path, kind, arrays.npz_catalogue(path), dataset)
    if dataset is not None:
        raise ScanError(f"{path} has no named datasets, so {option('dataset')} does not apply")
    if kind in ("TIFF", "PNG"):
        return Found(kind, images.open_image(path))
    readers = {"folder": folders.read_folder, "NumPy": arrays.read_npy, "MRC": arrays.read_mrc}
    return readers[kind](path)
