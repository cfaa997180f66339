"""Clocks, tables and the peers' calls that several comparisons share."""

import os
import time
from pathlib import Path

import numba
import numpy as np

_MATRICES = Path(__file__).parents[2] / ".asv" / "svmbir"
SVMBIR_SETTINGS = [(0, 30), (-2, 45), (-1, 45), (0, 45), (-2, 50), (-3, 50), (-2, 40), (0, 35)]
"""Pairs of sharpness and snr_db for the CT case. The first is its default."""
clock = "perf_counter"
"""The function of `time` by which `versions` times a call. ``--cpu-time`` changes it."""


def turns(calls, rounds, warm=True):
    """The times of calls, by round and call, and their results. ``warm`` adds an untimed round.

    The calls take turns, so that a slow spell of the machine does not fall on one alone.
    """
    results, times = [call() if warm else None for call in calls], np.empty((rounds, len(calls)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        results[index] = calls[index]()
        times[turn, index] = time.perf_counter() - start
    return times, results


def median_time(call, rounds=5):
    """Of warm calls."""
    return float(np.median(turns([call], rounds)[0]))


def ratio(theirs, ours):
    """The median of the rounds' ratios, with their range."""
    low, middle, high = np.quantile(np.divide(theirs, ours), [0, 0.5, 1])
    digits = 0 if middle >= 20 else 1 if middle >= 2 else 2
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def table(header, rows):
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def race_table(rows):
    """Rows of (case, peer, the peer's seconds in each round, ours), with the ratio."""
    table(
        ("case", "peer", "peer (s)", "fastel (s)", "ratio"),
        (
            (case, peer, float(np.median(theirs)), float(np.median(ours)), ratio(theirs, ours))
            for case, peer, theirs, ours in rows
        ),
    )


def half_turn(views):
    return np.linspace(0, np.pi, views, endpoint=False)


def astra_operator(A, library=None):
    """ASTRA's operator for one of our projectors with unit pixels."""
    if library is None:
        import astra as library
    geometry, kernel = A.geometry, {"siddon": "line"}.get(A.kernel, A.kernel)
    scan = (geometry.detector_spacing, geometry.n_detectors, geometry.angles)
    if hasattr(geometry, "source_origin"):
        scan = ("fanflat", *scan, geometry.source_origin, geometry.origin_detector)
        kernel += "_fanflat"
    else:
        scan = ("parallel", *scan)
    volume = library.create_vol_geom(*A.image_shape)
    return library.OpTomo(library.create_projector(kernel, library.create_proj_geom(*scan), volume))


def svmbir_images(sinograms, A, sharpness=0, snr_db=30, **options):
    """svmbir on a stack, in our layout. Its first call for a geometry builds a matrix on disk."""
    import svmbir

    rows, columns = A.image_shape
    volume = svmbir.recon(
        np.ascontiguousarray(np.transpose(sinograms, (1, 0, 2))),
        np.array(A.geometry.angles),
        num_rows=columns,
        num_cols=rows,
        sharpness=sharpness,
        snr_db=snr_db,
        num_threads=numba.config.NUMBA_NUM_THREADS,
        svmbir_lib_path=str(_MATRICES),
        verbose=0,
        **options,
    )
    return volume.transpose(0, 2, 1)


def real_data(name):
    """A file of the measured scans, or None without them."""
    folder = os.environ.get("FASTEL_TEST_DATA")
    return Path(folder, name) if folder else None
