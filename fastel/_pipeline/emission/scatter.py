"""The scatter in a photopeak, from the energy windows beside it."""

from __future__ import annotations

import numpy as np

from fastel._io import LazyFrames, Window
from fastel._pipeline.report import Report
from fastel._spelling import option

_SMOOTHING = 2.0  # pixels: scatter has no finer detail, and narrow windows are noisy
_MOST = 0.8  # of the photopeak's counts


def scatter_of(windows: tuple[Window, ...], report: Report) -> LazyFrames | None:
    """The trapezium under the photopeak, whose sides are the counts per keV next to it.

    That is the triple energy window method (Ogawa et al., IEEE TMI 10 (1991) 408). A side that has
    no window counts as zero.
    """
    from scipy.ndimage import gaussian_filter

    if len(windows) < 2:
        return None
    peak, others = windows[0], [window for window in windows[1:] if len(window.ranges) == 1]
    parts, names = [], []
    for low, high in peak.ranges:
        for edge, facing in ((low, 1), (high, 0)):
            gaps = [abs(window.ranges[0][facing] - edge) for window in others]
            # One that lies farther off is another photopeak, or tells of other scatter.
            if gaps and min(gaps) < (high - low) / 2:
                side = others[int(np.argmin(gaps))]
                parts.append(side.counts[:].astype(np.float32) * ((high - low) / 2 / side.width))
                names.append("{:g} to {:g} keV".format(*side.ranges[0]))
    if not parts:
        report.assumed.append("no energy window is known to lie beside the photopeak")
        return None
    scatter = gaussian_filter(np.sum(parts, axis=0), _SMOOTHING, axes=(1, 2))
    report.mended.append(f"scatter is estimated from {' and '.join(names)}")
    if (share := scatter.sum() / max(peak.counts[:].sum(dtype=float), 1)) > _MOST:
        report.doubted.append(
            f"the side windows put the scatter at {share:.0%} of the counts: choose the "
            f"photopeak with {option('window')}, or give {option('no_scatter', True)}"
        )
    return LazyFrames.of(scatter)
