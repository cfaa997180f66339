"""The public function for sinograms on disk."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fastel._projectors import Setup
from fastel._volume.arrays import ArraySource, as_stack
from fastel._volume.engine import run
from fastel._volume.methods import is_per_slice
from fastel._volume.output import check_output
from fastel._volume.stored import Volume, open_volume

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["Volume", "open_volume", "reconstruct_volume"]


def reconstruct_volume(
    sinograms: ArrayLike,
    A: Setup,
    output: str | os.PathLike[str],
    *,
    method: str = "reconstruct",
    memory: int | str | None = None,
    overwrite: bool = False,
    scheduler: str | Client | None = None,
    progress: bool = False,
    unit: str | None = None,
    **options: object,
) -> Volume:
    """Reconstruct a stack or a volume into a file, a chunk of slices at a time.

    The output appears only when it is complete. After an interruption the same call resumes it.

    Parameters
    ----------
    sinograms : (slices or detector rows, views, detectors) array_like
        An array, a memory map, an HDF5 dataset, or a Zarr or Dask array.
    A : Projector, SpectProjector, Operator, geometry or angles
        With a 3D projector, "fbp" and "reconstruct" go in slabs if the budget needs it. Any other
        volume is solved in one piece, or refused if that does not fit.
    output : path-like
        A name that ends in ``.h5``, ``.tif``, ``.zarr``, ``.ome.zarr``, ``.mrc``, ``.nii`` or
        ``.npy``, or a folder for TIFF files.
    method : {"reconstruct", "fbp", "cgls", "lagged_diffusivity", "mlem"}
    memory : int or str, optional
        The budget of each process above its idle size, in bytes or as in ``"4GB"``. By default,
        half of the free memory.
    overwrite : bool
        Whether to replace an existing output, or an unfinished one with other input or options.
    scheduler : str or distributed.Client, optional
        A running Dask scheduler, whose workers share a file system with this process.
    progress : bool
        Whether to show progress: a bar on a terminal, and a few lines in a log.
    unit : str, optional
        The unit of the pixel size, such as ``"mm"`` or ``"um"``, to store with it.
    **options
        The method's keywords, except ``callback``. ``weights`` may be on disk too.

    Returns
    -------
    Volume
        As from `open_volume`.
    """
    if len(getattr(sinograms, "shape", ())) == 2 and len(getattr(A, "image_shape", ())) == 3:
        sinograms = np.asarray(sinograms)[None]  # an operator from a volume to one sinogram
    stack, weights = as_stack("sinograms", sinograms), None
    given = options.get("weights")
    if is_per_slice(given) and given.shape == stack.shape:
        weights, options["weights"] = as_stack("weights", given), None
    source = ArraySource(stack, weights)
    check_output(output, overwrite=overwrite, inputs=source.files())
    return run(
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
    ).volume
