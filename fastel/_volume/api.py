"""The public functions for volumes on disk."""

from __future__ import annotations

import operator
import os
from typing import Any

import numpy as np

from fastel._volume.arrays import ArraySource, as_stack
from fastel._volume.engine import run
from fastel._volume.formats import FORMAT, FORMAT_VERSION, Store, store_for
from fastel._volume.methods import is_per_slice
from fastel._volume.output import check_output, partial_folder


class Volume:
    """A stored reconstruction, read only as far as it is indexed. `open_volume` makes one.

    Attributes
    ----------
    shape : tuple of int
        ``(slices, rows, columns)``, or ``(rows, columns)`` for a single image.
    dtype : numpy.dtype
    header : dict
        The pixel size, its unit, the parameters used and the format's version.
    """

    def __init__(self, store: Store, header: dict[str, Any]) -> None:
        self._store = store
        self.header = header
        self.shape = tuple(header["shape"])
        self.ndim = len(self.shape)
        self.dtype = np.dtype(header["dtype"])

    def __repr__(self) -> str:
        return f"<fastel volume {self.shape} {self.dtype} at {str(self._store.path)!r}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = self._store.read(0, len(self) if self.ndim == 3 else 1)
        return np.asarray(whole.reshape(self.shape), dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if self.ndim == 2 or not isinstance(first, slice | int | np.integer):
            return np.asarray(self)[key]
        if not isinstance(first, slice):
            index = range(len(self))[operator.index(first)]
            return self._store.read(index, index + 1).reshape(self.shape[1:])[tuple(rest)]
        indices = range(len(self))[first]
        shape = np.broadcast_to(0, self.shape[1:])[tuple(rest)].shape
        out = np.empty((len(indices), *shape), self.dtype)
        for position, index in enumerate(indices):
            out[position] = self[(index, *rest)]
        return out


def open_volume(path: str | os.PathLike[str]) -> Volume:
    """Open what `reconstruct_volume` or ``fastel reconstruct`` wrote, in any of their formats.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    Volume
        Index it as an array. It has ``shape``, ``dtype`` and a ``header`` dict.
    """
    store = store_for(path)
    if not store.path.exists() or store.path.parent.parent.suffix == ".partial":
        if store.path.exists() or partial_folder(store.path).exists():
            raise FileNotFoundError(f"{path} is unfinished: repeat its command to resume it")
        raise FileNotFoundError(f"{path} does not exist")
    try:
        header = store.header()
        name, version = header["format"], header["format_version"]
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError):
        name = None
    if name != FORMAT:
        raise ValueError(f"{path} is not a volume that fastel wrote, or has lost its header")
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}, which needs a newer fastel")
    return Volume(store, header)


def reconstruct_volume(
    sinograms: Any,
    A: Any,
    output: str | os.PathLike[str],
    *,
    method: str = "reconstruct",
    memory: int | str | None = None,
    overwrite: bool = False,
    scheduler: Any = None,
    progress: bool = False,
    unit: str | None = None,
    **options: Any,
) -> Volume:
    """Reconstruct a stack into a file, a chunk of slices at a time.

    The output appears only when it is complete. After an interruption the same call resumes it.

    Parameters
    ----------
    sinograms : (slices, views, detectors) array_like
        An array, a memory map, an HDF5 dataset, or a Zarr or Dask array.
    A : Projector, geometry or angles
    output : path-like
        A name that ends in ``.h5``, ``.zarr``, ``.tif`` or ``.npy``, or a folder for TIFF files.
    method : {"reconstruct", "fbp", "cgls", "lagged_diffusivity", "mlem"}
    memory : int or str, optional
        The budget of each process above its idle size, in bytes or as in ``"4GB"``. By default,
        half of the free memory.
    overwrite : bool
        Whether to replace an existing output, or an unfinished one with other input or options.
    scheduler : str or distributed.Client, optional
        A running Dask scheduler, whose workers share a file system with this process.
    progress : bool
        Whether to show a bar with the time left.
    unit : str, optional
        The unit of the pixel size, such as ``"mm"`` or ``"um"``, to store with it.
    **options
        The method's keywords, except ``callback``. ``weights`` may be on disk too.

    Returns
    -------
    Volume
        As from `open_volume`.
    """
    sinograms, weights = as_stack("sinograms", sinograms), None
    given = options.get("weights")
    if is_per_slice(given) and given.shape == sinograms.shape:  # type: ignore[union-attr]
        weights, options["weights"] = as_stack("weights", given), None
    source = ArraySource(sinograms, weights)
    check_output(output, overwrite=overwrite, inputs=source.files())
    run(
        source,
        A,
        output,
        method=method,
        options=options,
        memory=memory,
        overwrite=overwrite,
        scheduler=scheduler,
        progress=progress,
        unit=unit,
        squeeze=False,
    )
    return open_volume(output)
