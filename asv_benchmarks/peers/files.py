"""How the time to open a folder grows with its frames."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

import fastel

from .timing import ratio, table, turns


def folders(counts=(2000, 20000), rounds=3):
    """Files that differ only in their pixels share one parsed header; compressed ones do not."""
    rows = []
    for compression in (None, "zstd"):
        with tempfile.TemporaryDirectory() as root:
            model = Path(root, "model")
            tifffile.imwrite(model, np.ones((64, 64), "u2"), compression=compression)
            paths = [Path(root, str(count), "scan") for count in counts]
            for path, count in zip(paths, counts, strict=True):
                path.mkdir(parents=True)
                for index in range(count):
                    (path / f"p_{index}.tif").hardlink_to(model)
            calls = [partial(fastel.load, path, angles="0:180") for path in paths]
            times = turns(calls, rounds)[0] / counts
        for count, each in zip(counts, times.T, strict=True):
            seconds = float(np.median(each)) * count
            rows.append((compression or "none", count, seconds, ratio(each, times[:, 0])))
    table(("TIFF compression", "frames", "open (s)", "time a frame, against the first"), rows)
