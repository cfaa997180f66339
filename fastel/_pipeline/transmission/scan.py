"""Transmission scans of any geometry: intensities, or the line integrals made from them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from fastel import preprocess
from fastel._checks import Array
from fastel._io import MILLIMETRES
from fastel._io.errors import ScanError
from fastel._pipeline.detector import Detector, widest_gap
from fastel._pipeline.flags import Emission
from fastel._pipeline.report import spans
from fastel._pipeline.request import Request
from fastel._pipeline.transmission import views as inspect
from fastel._pipeline.transmission.beam import measure_beam
from fastel._pipeline.transmission.recipe import Hardening, Recipe
from fastel._pipeline.transmission.rows import Crop
from fastel._pipeline.transmission.sinograms import Sinograms
from fastel._runtime.threads import each
from fastel._spelling import option
from fastel.preprocess._air import Air, contrast_of
from fastel.preprocess._counts import local_noise, open_beam_photons
from fastel.preprocess._phase import decay_length
from fastel.preprocess._pixels import ZINGER_THRESHOLD, roughness

_GAP = 12  # degrees: the penalty bridges a narrower one
_FLICKER = 0.03  # of the beam: a smaller jump may be the object's
_FEW_PHOTONS = 50  # in the darkest tenth of the rays, below which the report tells of them


@dataclass(frozen=True, eq=False)
class Transmission:
    """The corrections that need no geometry, decided from the request's sample rows."""

    request: Request
    detector: Detector
    data: str  # "intensity" or "attenuation"
    raw: Crop  # which holds the sample rows
    views: Array  # the stored indices of the usable ones, in order of angle
    recipe: Recipe
    sample: Array  # the line integrals of the sample rows, as `look` gives them
    shows_air: bool = False
    unsure_air: bool = False  # what was taken for air may be more of the object

    @classmethod
    def of(cls, request: Request) -> Transmission:
        """Look at a few rows, set up the corrections for all, and report them."""
        scan, options, picked = request.scan, request.options, request.sample_rows()
        options.refuse((one.name for one in fields(Emission)), "emission scans")
        asked = request.rows()
        # The middle slice is checked at the end, and reading it now saves decoding frames again.
        held = np.union1d(picked, asked[len(asked) // 2])
        crop = Crop(scan.projections, request.views, held).hold()
        raw = replace(crop, rows=picked.ravel())[:, :]
        views = request.views[~inspect.blank_views(request, raw)]
        views = inspect.by_angle(request.angles, views)
        if not np.array_equal(views, request.views):
            raw = raw[np.searchsorted(request.views, views)]
        known = scan.flats is not None or scan.setup.open_beam is not None
        data = options.data or ("intensity" if known else inspect.guess_data(request, raw))
        recipe = Recipe(mask=request.mask(), positions=scan.positions, binning=options.bin)
        if data == "intensity":
            recipe, views = _for_intensities(request, recipe, raw, views)
        self = cls(request, Detector.of(request), data, crop, views, recipe, np.empty(0))
        if len(self.final_views) < 2:
            raise ScanError("fewer than two of the chosen views are usable")
        self = replace(self, sample=self.look(picked))._without_air()
        noise = options.noise_model
        weighted = noise == "transmission" or (noise is None and data == "intensity")
        if weighted and data != "intensity" and self.sample.max() > 30:
            raise ScanError(
                f"{option('noise', 'transmission')} needs intensities or their -log, "
                f"but the values reach {self.sample.max():.4g}, so they have been scaled"
            )
        given = options.beam_hardening
        return self.with_recipe(
            replace(
                self.recipe,
                paganin=_paganin_length(request, data),
                stripes=options.stripes,
                hardening=Hardening(given) if isinstance(given, tuple) else None,
                weighted=weighted,
            )
        )

    @property
    def angles(self) -> Array:
        """Those of all usable views."""
        return self.request.angles[self.views]

    @property
    def final_views(self) -> Array:
        """The views to reconstruct from."""
        return self.views[np.isin(self.views, self.request.thinned)]

    @property
    def final_angles(self) -> Array:
        """Their angles."""
        return self.request.angles[self.final_views]

    @property
    def signed(self) -> bool:
        """Whether the image must be free to fall below zero."""
        return self.unsure_air or self.recipe.exterior is not None or _falls_below_zero(self.sample)

    def gap(self) -> list[str]:
        """The doubt about the directions that leaving bad views out has lost, if there is one."""
        chosen = self.request.views
        angles = self.request.angles
        lost, before = np.rad2deg(
            [widest_gap(angles[some], np.pi) for some in (self.views, chosen)]
        )
        names = spans(np.setdiff1d(chosen, self.views))
        if lost < max(_GAP, 3 * before):
            return []
        return [
            f"without the dark, blocked or shuffled views {names} "
            f"the scan lacks {lost:.0f} degrees, so edges along those rays are blurred"
        ]

    def with_recipe(self, recipe: Recipe) -> Transmission:
        """The same with other corrections. The sample stays as it is."""
        return replace(self, recipe=recipe)

    def moved(self, recipe: Recipe) -> Transmission:
        """The same with corrections that move the data, so that the sample is taken anew."""
        scan = self.with_recipe(recipe)
        return replace(scan, sample=scan.look(self.request.sample_rows()))

    def strengths(self) -> Array:
        """How much each sample slice shows."""
        return self.sample[:, :: -(-len(self.views) // 64)].std(axis=(1, 2))

    def strongest(self, count: int) -> Array:
        """Up to so many of the sample slices that show the most."""
        strengths = self.strengths()
        best = np.argsort(-strengths)[:count]
        return self.sample[best[strengths[best] >= strengths[best[0]] / 2]]

    def without(self, unwanted: Array) -> Transmission:
        """The same without the views that a boolean array marks."""
        return replace(self, views=self.views[~unwanted], sample=self.sample[:, ~unwanted])

    def look(self, rows: Array, views: Array | None = None) -> Array:
        """The line integrals of some slices at `angles`, or at these indices into them.

        They are in their final place, but without the steps that only improve the image.
        """
        plain = replace(self.recipe, paganin=None, stripes=0, weighted=False)
        plain = replace(plain, hardening=None, exterior=None, rings=None)
        if views is None:
            return self._sinograms(rows, self.views, plain).read(0, len(rows))[0]
        some = self.views[views]  # perhaps too few to show the air
        found = self._sinograms(rows, some, replace(plain, air=None)).read(0, len(rows))[0]
        return found if plain.air is None else found - plain.air.usual[some, None].astype("f4")

    def source(self, rows: Array, center: float | None, *, held: bool = False) -> Sinograms:
        """Some slices at `final_angles`. With `held` it is quicker, but not for other processes."""
        source = self._sinograms(rows, self.final_views, replace(self.recipe, center=center))
        return source if held else replace(source, raw=replace(source.raw, held=None))

    def _sinograms(self, rows: Array, views: Array, recipe: Recipe) -> Sinograms:
        raw = replace(self.raw, views=np.sort(views), rows=rows.ravel())
        files = self.request.scan.files
        return Sinograms(raw, views, rows.shape[1], self.detector.count, recipe, files)

    def _without_air(self) -> Transmission:
        """Remove the level of the air, or where there is none, the beam's flicker."""
        request, report = self.request, self.request.report
        air = None if request.options.no_air else Air.of(self.sample)
        sample, unsure = self.sample, False
        if air is not None:
            if np.median(air.usual) > air.contrast:
                sample = sample.copy()
            each(air.remove, sample)
            # What leaves the rest of a view below zero was no air, but more of the object.
            if sample is not self.sample and _falls_below_zero(sample):
                air, sample = None, self.sample
        shown = air is not None
        if air is not None:
            level = float(np.median(air.usual))
            report.assumed.append(f"an air level of about {level:.3g} is removed view by view")
            # So much absorption beside so faint an object may well be more of the object.
            unsure = request.scan.flats is not None and level > 2 * air.contrast
            usual = np.full(len(request.angles), level)
            usual[self.views] = air.usual
            air = replace(air, usual=usual)
        elif not request.options.no_air:
            report.assumed.append("no air shows beside the object, so the level is left as it is")
            air = self._flicker()
        return replace(
            self,
            recipe=replace(self.recipe, air=air),
            sample=sample,
            shows_air=shown,
            unsure_air=unsure,
        )

    def _flicker(self) -> Air | None:
        """Without air, the beam shows only by sudden jumps of whole views. Remove those."""
        from scipy.ndimage import median_filter

        if self.data != "intensity" or len(self.views) < 16:
            return None
        steps = np.diff(self.sample, axis=1).mean(axis=(0, 2))
        jumps = steps - median_filter(steps, 7, mode="mirror")
        jumps[np.abs(jumps) < max(_FLICKER, 10 * np.median(np.abs(np.diff(steps))))] = 0
        if not jumps.any():
            return None
        levels = np.append(0, np.cumsum(jumps))
        levels -= np.median(levels)
        self.sample[:] -= levels[:, None]
        usual = np.zeros(len(self.request.angles))
        usual[self.views] = levels
        self.request.report.mended.append(
            f"the beam was dimmer or brighter in some views, whose level is mended: "
            f"{spans(self.views[np.abs(levels) > _FLICKER])}"
        )
        return Air(contrast_of(self.sample), usual, None)


def _for_intensities(
    request: Request, recipe: Recipe, raw: Array, views: Array
) -> tuple[Recipe, Array]:
    """Add what photons need, and keep the views that saw them."""
    beam, rows = measure_beam(request, raw), request.sample_rows().ravel()
    inspect.check_saturation(request, raw)
    dark = inspect.dark_views(request, beam.levels(raw, views, rows), views)
    lit = np.flatnonzero(~dark)
    # Runs of neighbouring views, spread over the scan, show the noise.
    lit = lit[np.arange(len(lit)) % max(32, len(lit) // 4) < 32]
    passed = beam.transmitted(raw[lit], views[lit], rows).swapaxes(0, 1)
    photons = open_beam_photons(passed)
    passed = preprocess.fill_missing(passed)
    if photons * np.percentile(local_noise(min(passed, key=np.mean))[0], 10) < _FEW_PHOTONS:
        request.report.mended.append(
            f"low counts, of about {photons:g} photons a ray in the open beam: zeros are taken "
            f"as measured, and the bias of the log is removed"
        )
    depth = None
    if not request.options.no_zingers:
        rough = max(roughness(np.sqrt(np.abs(one))) for one in passed)
        depth = ZINGER_THRESHOLD * max(rough, 0.5 / photons**0.5)
    return replace(recipe, beam=beam, photons=photons, zinger_depth=depth), views[~dark]


def _falls_below_zero(sample: Array) -> bool:
    """Whether line integrals are clearly negative, as those of a positive image never are."""
    _, views, bins = sample.shape
    some = sample[:, :: 1 + views // 400]
    blocks = preprocess.bin_pixels(some, max(1, bins // 64))
    blocks = preprocess.bin_pixels(blocks, max(1, some.shape[1] // 45), axis=1)
    noise = np.sqrt(max(np.median(local_noise(one)[1]) for one in blocks))
    # Air that is uneven by a twentieth of the object is common, and better cut away.
    below = blocks < -(4 * noise + 0.05 * np.ptp(blocks))
    return bool(below.mean(axis=(1, 2)).max() > 0.01)


def _paganin_length(request: Request, data: str) -> float | None:
    """The length of the phase retrieval's filter, in detector pixels."""
    scan, options = request.scan, request.options
    if options.paganin is None:
        return None
    if data != "intensity":
        raise ScanError(f"{option('paganin')} needs intensities, but the values are {data}")
    if scan.pixel_size is None or scan.unit is None:
        raise ScanError(f"{option('paganin')} needs {option('pixel_size')}, as the file has none")
    near, far = request.fan or (np.inf, None)
    if options.distance is not None:
        far = options.distance * MILLIMETRES[options.unit or "mm"] / MILLIMETRES[scan.unit]
    if options.energy is None or far is None:
        raise ScanError(f"{option('paganin')} needs {option('energy')} and {option('distance')}")
    # By Fresnel's scaling, a divergent beam acts as a parallel one with a shorter way to go.
    magnification, millimetres = 1 + far / near, MILLIMETRES[scan.unit]
    length = decay_length(options.paganin, options.energy, far * millimetres / magnification)
    return length * magnification / (scan.pixel_size * millimetres)
