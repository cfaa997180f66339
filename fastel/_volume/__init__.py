"""Whole volumes: chunks under a memory budget, stored outputs, resuming and Dask.

The command line needs only the names here::

    check_output(path, overwrite=..., inputs=[...])       # first, before any long work
    summary = run(source, A, path, method="reconstruct", options={"alpha": "auto"})

`source.py` holds the `Source` and `Frames` protocols. Faults of the user's making are raised as
`ValueError`, `OSError` or `ImportError`, with a message of one line.

check_output(path, *, overwrite=False, inputs=()) -> None
    Refuse an unknown format, an unwritable place, an existing output or one of the `inputs`.
    Formats: .tif/.tiff, .npy, .h5/.hdf5/.hdf, .zarr, and no suffix for a folder of TIFFs.
describe_files(paths) -> str
    A digest of the files' names, sizes and times, for `Source.fingerprint`.
parse_memory(text) -> int
    Bytes from "4GB", "512MiB", "1.5G" or a number.
run(source, A, output, *, method="reconstruct", options=None, memory=None, overwrite=False,
    threads=None, scheduler=None, progress=False, pixel_size=None, slice_spacing=None,
    unit=None, metadata=None, squeeze=True) -> Summary
    `A` is a Projector. `method` is "reconstruct", "fbp", "cgls", "lagged_diffusivity" or "mlem",
    and `options` are its keywords; the source's weights go to those that take weights.
    `memory` is bytes or text, `scheduler` the address of a dask.distributed scheduler.
    `pixel_size` (default ``A.pixel_size``), `slice_spacing`, `unit` ("mm", "um" ...) and the
    JSON-like `metadata` (centre, preprocessing ...) are only recorded in the output.
    The same call resumes an unfinished run; with other input or options it is refused, unless
    `overwrite` is set. With `squeeze`, a volume of one slice is stored as a 2D image.
Summary
    `path`, `shape`, `parameters` (as stored), `resumed` (slices found done), and of the middle
    slice, for a preview: `index`, `image`, `alpha`, `history` (empty for fbp), `stop_reason`.
"""

from fastel._volume.describe import describe_files
from fastel._volume.engine import Summary, run
from fastel._volume.output import check_output
from fastel._volume.plan import parse_memory
from fastel._volume.source import Frames, Source

__all__ = ["Frames", "Source", "Summary", "check_output", "describe_files", "parse_memory", "run"]
