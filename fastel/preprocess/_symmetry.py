"""The point about which some rows are odd and others even."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel.preprocess._frames import bin_pixels

_COARSE_BINS = 160
_ROUGH_BINS = 48  # on which a first search narrows the places down
_NEIGHBOURS = 5  # frequencies over which a power is averaged
_CHANCE = 4.5  # a score that pure noise does not reach, in its standard deviations


@dataclass(frozen=True)
class Symmetry:
    """Rows that are odd and even about the axis, at frequencies below each row's `limit`."""

    odd: Array
    even: Array
    limit: Array  # in radians per bin
    full_turn: bool

    def search(self, near: float | None = None) -> tuple[float, float]:
        """Try every place on a coarse detector, or those `near` one.

        Return the best, and its score over chance.
        """
        return self._search(self._factor(), near)

    def rough_place(self) -> tuple[float, float]:
        """As `search`, on a detector so coarse that it is quick, but blind to fine detail."""
        return self._search(self._factor(_ROUGH_BINS), None)

    def _search(self, factor: int, near: float | None) -> tuple[float, float]:
        odd, even = (bin_pixels(rows, factor) for rows in (self.odd, self.even))
        bins = odd.shape[1]
        # Rows beyond three for each bin add to the time, and little to the evidence.
        odd, even, limit = (rows[: 3 * bins] for rows in (odd, even, self.limit * factor))
        coarse = replace(self, odd=odd, even=even, limit=limit)
        margin = 2.0 if self.full_turn else np.ceil(0.12 * bins)
        places = np.arange(margin, bins - margin - 0.75, 0.5 if self.full_turn else 1)
        if near is not None:
            distance = np.abs((places + 0.5) * factor - 0.5 - near)
            places = places[distance <= distance.min() + self._factor(_ROUGH_BINS)]
        if not len(places):
            return (self.odd.shape[1] - 1) / 2, 0.0
        scores = [coarse._score(place) for place in places]
        best = int(np.argmax(scores))
        return (places[best] + 0.5) * factor - 0.5, scores[best] / _CHANCE

    def refine(self, center: float) -> tuple[float, float]:
        """Take Newton steps to where the symmetry is best, a point that noise does not bias.

        Return it with its standard error.
        """
        from scipy.ndimage import uniform_filter1d

        reach, error = self._factor(), np.inf
        for _ in range(20):
            frequency, rows, broken, kept, gradient = self._spectra(center)
            # Each frequency counts by the share of its power that is signal, as in Wiener's filter.
            noise, total = (uniform_filter1d(part, _NEIGHBOURS) for part in (broken, kept))
            signal = np.maximum(1 - noise / (total + 1e-30), 0)
            weight = np.exp(-((frequency * reach / 1.5) ** 2)) * signal**2
            curvature = weight @ ((kept - broken) * frequency**2)
            if curvature <= 0:
                break
            variance = weight**2 @ (frequency**2 * kept * broken / np.maximum(2 * rows, 1))
            error = float(np.sqrt(variance) / curvature)
            step = float(np.clip(weight @ gradient / curvature, -reach, reach))
            center = float(np.clip(center + step, 2, self.odd.shape[1] - 3))
            if abs(step) < max(0.005, 0.1 * error):
                break
        return center, error

    def _factor(self, bins: int = _COARSE_BINS) -> int:
        return -(-self.odd.shape[1] // bins)

    def _score(self, center: float) -> float:
        """The evidence for symmetry about a place, in standard deviations of that of noise."""
        frequency, rows, broken, kept, _ = self._spectra(center)
        floor = 1e-8 * rows + 1e-30  # the data have a range of one
        weight = np.exp(-((frequency / 1.0) ** 2)) * (rows > 0) * (frequency > 0)
        evidence = weight @ (rows * np.log((kept + floor) / (broken + floor)))
        # In half a turn the two sets of rows share all but a few dimensions of their noise.
        variance = weight**2 @ (rows if self.full_turn else np.minimum(rows, 3))
        return float(evidence / np.sqrt(3 * variance + 1e-30))

    def _spectra(self, center: float) -> tuple[Array, Array, Array, Array, Array]:
        """For each frequency: the rows that count, the energy that breaks the symmetry about
        `center`, that which keeps it, and the latter's gradient along the detector.

        The window is symmetric about `center`, so that truncation leaves the symmetry intact.
        """
        from scipy.fft import rfft

        bins = self.odd.shape[1]
        half = min(center, bins - 1 - center) + 0.5
        t = np.arange(bins) - center
        first, last = np.flatnonzero(np.abs(t) < half)[[0, -1]]
        inside = slice(first, last + 1)
        window = np.sin(np.pi / 2 * np.minimum((1 - np.abs(t[inside]) / half) / 0.2, 1)) ** 2
        window = window.astype(self.odd.dtype)
        frequency = 2 * np.pi * np.fft.rfftfreq(len(window))
        frequency = frequency[frequency <= min(self.limit.max(), 3 / self._factor())]
        valid = frequency <= self.limit[:, None]
        phase = np.exp(-1j * frequency * t[inside][0]).astype(np.result_type(window, 1j))
        odd, even = (
            rfft((rows - (rows @ window)[:, None] / window.sum()) * window)[:, : len(phase)]
            * phase
            * valid
            for rows in (self.odd[:, inside], self.even[:, inside])
        )
        broken = (odd.real**2 + even.imag**2).sum(axis=0)
        kept = (odd.imag**2 + even.real**2).sum(axis=0)
        gradient = (odd.real * odd.imag - even.real * even.imag).sum(axis=0) * frequency
        return frequency, valid.sum(axis=0), broken, kept, gradient
