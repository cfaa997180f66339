"""From a loaded scan to a source of sinograms and a geometry.

Each decision is made once, from rows spread over the whole detector, so a slice is the same
however the volume is cut into chunks and whichever other slices are asked for.
"""

from __future__ import annotations

import numpy as np

from fastel import _checks
from fastel._io import Scan
from fastel._io.errors import NeedsOption, ScanError
from fastel._prepare.emission import prepare_emission
from fastel._prepare.request import Prepared, Request
from fastel._prepare.transmission import prepare_transmission

__all__ = ["Prepared", "Request", "prepare"]


def prepare(scan: Scan, request: Request) -> Prepared:
    """Decide how to correct a scan, and where its axis is."""
    if scan.angles is None:
        raise NeedsOption(
            "the scan holds no angles: give a range in degrees, such as --angles 0:180, or a file"
        )
    n_views, _, n_columns = scan.projections.shape
    _checks.integer("--bin", request.binning, maximum=max(1, n_columns // 2))
    if request.center is not None and not -0.5 <= request.center <= n_columns - 0.5:
        raise ScanError(f"--center {request.center:g} is off the detector of {n_columns} columns")
    views = np.arange(n_views)[:: request.view_step]
    if len(views) < 2:
        raise ScanError(f"a scan needs at least two views, but {len(views)} of {n_views} are used")
    if np.ptp(scan.angles[views]) == 0:
        raise ScanError("all views have the same angle: give the real ones with --angles")
    emission = request.data == "emission" or (request.data is None and scan._emission)
    if request.noise == "poisson" and not emission:
        if request.data is not None or scan.flats is not None:
            raise ScanError(
                "--noise poisson and --method mlem are for emission counts, but this scan is of "
                "transmission: for its photon noise use --noise transmission"
            )
        emission = True
    if emission and request.noise == "transmission":
        raise ScanError("--noise transmission does not apply to emission counts")
    prepare_kind = prepare_emission if emission else prepare_transmission
    return prepare_kind(scan, scan.angles, request, views)
