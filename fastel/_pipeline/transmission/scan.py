"""A transmission scan of any geometry, and the corrections of its frames."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import widest_gap
from fastel._geometry.planar import CircularScan
from fastel._io import MILLIMETRES, LazyFrames
from fastel._io.errors import NeedsOption, ScanError
from fastel._pipeline import messages
from fastel._pipeline.detector import Detector
from fastel._pipeline.messages import spans
from fastel._pipeline.request import Request, chosen
from fastel._pipeline.transmission.rows import Crop, read_rows
from fastel._pipeline.transmission.sinograms import Recipe, Sinograms
from fastel._runtime.threads import each
from fastel._spelling import option
from fastel.preprocess._air import FLICKER, Air, contrast_of, falls_below_zero, find_air, flicker
from fastel.preprocess._axis.estimate import UNSEEN, AxisEstimate
from fastel.preprocess._counts import has_few_photons, open_beam_photons, starved_share
from fastel.preprocess._frames import Beam, average, coarsely, thinned
from fastel.preprocess._hardening import Hardening
from fastel.preprocess._phase import decay_length
from fastel.preprocess._pixels import fill_missing
from fastel.preprocess._screening import (
    blank_views,
    by_angle,
    dark_views,
    guess_data,
    lit_darks,
    negative_share,
    saturation,
    shaded_flats,
)
from fastel.preprocess._spots import Spots

_RUN = 32  # views


@dataclass(frozen=True, eq=False)
class Transmission:
    """A scan, a sample of its slices, and all that has been decided from them so far."""

    request: Request
    detector: Detector
    data: str  # "intensity" or "attenuation"
    raw: Crop  # which holds the sample rows
    views: Array  # the stored indices of the usable ones, in order of angle
    recipe: Recipe
    rows: Array  # of the sample slices: (slices, rows binned into one)
    sample: Array  # their line integrals, as `look` gives them
    axis: AxisEstimate = UNSEEN
    shows_air: bool = False
    unsure_air: bool = False  # what was taken for air may be more of the object

    @classmethod
    def of(cls, request: Request) -> Transmission:
        """Look at a few rows, and set up and report the corrections that need no geometry."""
        scan, options, picked = request.scan, request.options, request.sample_rows()
        asked = request.rows()
        # The middle slice is checked at the end, and reading it now saves decoding frames again.
        held = np.union1d(picked, asked[len(asked) // 2])
        crop = Crop(scan.projections, request.views, held).hold()
        raw = replace(crop, rows=picked.ravel())[:, :]
        views = by_angle(request.angles, _written_views(request, raw))
        if not np.array_equal(views, request.views):
            raw = raw[np.searchsorted(request.views, views)]
        known = scan.flats is not None or scan.setup.open_beam is not None
        data = options.data or ("intensity" if known else _kind_of_data(request, raw))
        recipe = Recipe(mask=request.mask(), positions=scan.positions, binning=options.bin)
        if data == "intensity":
            recipe, views = _for_intensities(request, recipe, raw, views)
        self = cls(request, Detector.of(request), data, crop, views, recipe, picked, np.empty(0))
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
        return self.with_steps(
            paganin=_paganin_length(request, data),
            stripes=options.stripes,
            hardening=Hardening(given) if isinstance(given, tuple) else None,
            weighted=weighted,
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
    def arc(self) -> float:
        """How much of the circle they cover."""
        return 2 * np.pi - widest_gap(self.final_angles, 2 * np.pi)

    @property
    def starved(self) -> float:
        """The share of the rays that get no photons, in the slice of the sample that has most."""
        if self.recipe.beam is None:
            return 0.0
        photons = self.recipe.photons * self.rows.shape[1] * self.recipe.binning
        air = 0.0 if self.recipe.air is None else self.recipe.air.usual[self.views, None]
        return max(starved_share(one + air, photons) for one in self.sample)

    @property
    def signed(self) -> bool:
        """Whether the image must be free to fall below zero."""
        return self.unsure_air or self.recipe.exterior is not None or falls_below_zero(self.sample)

    @property
    def geometry(self) -> CircularScan:
        """That of the sample, once the axis is placed."""
        return self.detector.geometry(self.angles, self.axis.center)

    @property
    def final_geometry(self) -> CircularScan:
        """That of the views to reconstruct from."""
        return self.detector.geometry(self.final_angles, self.axis.center)

    def with_steps(self, **steps: Any) -> Transmission:
        """The same with other fields of the recipe. The sample stays as it is."""
        return replace(self, recipe=replace(self.recipe, **steps))

    def moved(self, **steps: Any) -> Transmission:
        """The same with corrections that move the data, so that the sample is taken anew."""
        scan = self.with_steps(**steps)
        return replace(scan, sample=scan.look(self.rows))

    def reversed(self) -> Transmission:
        """The same with its angles negated."""
        return replace(self, request=replace(self.request, angles=-self.request.angles))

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
        if plain.spots is not None and len(some) < len(self.views):  # or to show what is a spot
            gap = int(np.diff(views).max(initial=1))
            plain = replace(plain, spots=replace(plain.spots, reach=plain.spots.reach * gap))
        found = self._sinograms(rows, some, replace(plain, air=None)).read(0, len(rows))[0]
        return found if plain.air is None else found - plain.air.usual[some, None].astype("f4")

    def source(self, rows: Array, *, held: bool = False) -> Sinograms:
        """Some slices at `final_angles`. With `held` it is quicker, but not for other processes."""
        recipe = replace(self.recipe, center=self.axis.center, arc=self.arc)
        if recipe.spots is not None:
            reach = recipe.spots.reach * self.request.options.view_step
            recipe = replace(recipe, spots=replace(recipe.spots, reach=reach))
        source = self._sinograms(rows, self.final_views, recipe)
        return source if held else replace(source, raw=replace(source.raw, held=None))

    def _sinograms(self, rows: Array, views: Array, recipe: Recipe) -> Sinograms:
        raw = replace(self.raw, views=np.sort(views), rows=rows.ravel())
        files = self.request.scan.files
        return Sinograms(raw, views, rows.shape[1], self.detector.count, recipe, files)

    def _without_air(self) -> Transmission:
        """Remove the level of the air, or where there is none, the beam's flicker."""
        request, report = self.request, self.request.report
        if request.options.no_air:
            return self
        usual = np.zeros(len(request.angles))
        if (air := find_air(self.sample, request.scan.flats is not None)) is not None:
            each(air.remove, self.sample)
            usual[:] = level = float(np.median(air.usual))
            usual[self.views] = air.usual
            messages.AIR.tell(report, level=level)
            # So much absorption beside so faint an object may well be more of the object.
            unsure = request.scan.flats is not None and level > 2 * air.contrast
            scan = replace(self, shows_air=True, unsure_air=unsure)
            return scan.with_steps(air=replace(air, usual=usual))
        messages.NO_AIR.tell(report)
        if self.data != "intensity" or (levels := flicker(self.sample)) is None:
            return self
        self.sample[:] -= levels[:, None]
        usual[self.views] = levels
        messages.BEAM_JUMPS.tell(report, views=spans(self.views[np.abs(levels) > FLICKER]))
        return self.with_steps(air=Air(contrast_of(self.sample), usual, None))


def _written_views(request: Request, raw: Array) -> Array:
    """The chosen views that are not blank."""
    blank = blank_views(raw)
    if blank.all():
        frames = request.scan.projections
        if not np.nan_to_num(frames[:: -(-len(frames) // 4)]).any():
            raise ScanError("the projections hold nothing but zeros or NaN")
        return request.views
    if blank.mean() > 0.1:
        names = spans(request.views[blank])
        raise ScanError(
            f"{blank.sum()} of {len(raw)} projections are blank, so the scan is incomplete: "
            f"to use the rest, give {option('skip_views', names)}"
        )
    return request.views[~leave_out(request, request.views, blank, "blank views")]


def leave_out(request: Request, views: Array, bad: Array, what: str) -> Array:
    """Which of the views to leave out, and say so: the `bad` ones, unless the user named them."""
    named = request.options.views is not None
    if bad.any():
        message = messages.VIEWS_KEPT if named else messages.VIEWS_LEFT_OUT
        message.tell(request.report, count=bad.sum(), what=what, views=spans(views[bad]))
    return bad & (not named)


def _kind_of_data(request: Request, raw: Array) -> str:
    if (data := guess_data(raw)) is None:
        raise NeedsOption(
            f"the values could be intensities or line integrals: say which with "
            f"{option('data', 'intensity')} or {option('data', 'attenuation')}, "
            f"or give {option('flats')}"
        )
    messages.DATA.tell(request.report, data=data)
    return data


def _for_intensities(
    request: Request, recipe: Recipe, raw: Array, views: Array
) -> tuple[Recipe, Array]:
    """Add what photons need, and keep the views that saw them."""
    beam, rows = _measure_beam(request, raw), request.sample_rows().ravel()
    if piled := saturation(raw):
        messages.SATURATED.tell(request.report, ceiling=piled[0], share=piled[1])
    dark = dark_views(beam.levels(raw, views, rows))
    if request.options.views is not None:  # blank ones were kept, and have been told of
        dark &= ~blank_views(raw)
    kept = ~leave_out(request, views, dark, messages.DARK_VIEWS)
    lit = np.flatnonzero(~dark)
    # Runs of neighbouring views, spread over the scan, show the noise.
    lit = lit[np.arange(len(lit)) % max(_RUN, len(lit) // 4) < _RUN]
    passed = beam.transmitted(raw[lit], views[lit], rows)
    photons, spots = open_beam_photons(passed.swapaxes(0, 1)), None
    passed = fill_missing(passed.swapaxes(0, 1)).swapaxes(0, 1)
    if not request.options.no_zingers and len(views) > 1:
        step = np.median(np.abs(np.diff(np.unwrap(request.angles[views]))))
        spots = Spots.of(passed, photons, float(step))
        if spots.shown:
            messages.SPOTS.tell(request.report, share=spots.clear(passed) / passed.size)
            photons = open_beam_photons(passed.swapaxes(0, 1))
    if has_few_photons(passed.swapaxes(0, 1), photons):
        messages.LOW_COUNTS.tell(request.report, photons=photons)
    return replace(recipe, beam=beam, photons=photons, spots=spots), views[kept]


def _measure_beam(request: Request, raw: Array) -> Beam:
    """Average the sound flats and darks. `raw` holds the sample rows of the projections."""
    scan, options, report = request.scan, request.options, request.report
    darks, dark_profiles = _chosen_frames(request, scan.darks, "darks")
    flats, flat_profiles = _chosen_frames(request, scan.flats, "flats")
    sample = thinned(raw)
    brightest = float(np.percentile(sample[np.isfinite(sample)], 99.5))
    dark, floor = np.zeros(scan.projections.shape[1:]), np.zeros(1, flat_profiles.dtype)
    if scan.darks is not None and len(darks):
        bad = lit_darks(dark_profiles.mean(axis=1), brightest) & (not options.given("use_darks"))
        if bad.any():
            messages.BAD_DARKS.tell(report, frames=spans(darks[bad]))
        dark = average(scan.darks.select(darks[~bad]))
        floor = np.median(dark_profiles[~bad], axis=0)
    if scan.flats is not None and len(flats):
        taken = np.zeros(len(flats)) if scan.flat_views is None else scan.flat_views[flats]
        bad = shaded_flats(flat_profiles - floor, taken) & (not options.given("use_flats"))
        if bad.any():
            messages.BAD_FLATS.tell(report, frames=spans(flats[bad]))
        frames, taken = scan.flats.select(flats[~bad]), taken[~bad]
        times = np.unique(taken)
        beams = np.stack(each(lambda time: average(frames.select(taken == time)) - dark, times))
    else:
        level = scan.setup.open_beam
        if level is None:
            fractions = 0 < brightest < 1.5 and not len(darks)
            level = 1.0 if fractions else brightest - float(np.median(dark))
            messages.NO_FLATS.tell(report, level=level)
        beams, times = np.full((1, *dark.shape), level), np.zeros(1)
    dead = np.asarray(~(beams > 0).all(axis=0))
    _check_intensities(request, sample, dark, beams, dead)
    if dead.any():
        messages.DEAD_PIXELS.tell(report, count=dead.sum(), total=dead.size)
    if len(times) > 1:
        messages.FLAT_GROUPS.tell(report, count=len(times))
    return Beam(dark.astype(np.float32), beams.astype(np.float32), times)


def _chosen_frames(request: Request, frames: LazyFrames | None, name: str) -> tuple[Array, Array]:
    """The indices of the flats or darks that the user chose, and a coarse profile of each."""
    use, skip = (getattr(request.options, f"{verb}_{name}") for verb in ("use", "skip"))
    if frames is None and (use or skip):
        raise ScanError(f"the scan has no {name} to choose from")
    if frames is None or not len(kept := chosen(len(frames), name, use, skip)):
        return np.empty(0), np.empty(0)
    sample = read_rows(frames.select(kept), request.sample_rows().ravel())
    return kept, np.nan_to_num(coarsely(_without_spots(sample)))


def _without_spots(frames: Array) -> Array:
    """Flats or darks without their highest values, so that a spot does not mark one as odd."""
    return np.minimum(frames, np.percentile(np.nan_to_num(frames), 90, axis=(1, 2), keepdims=True))


def _check_intensities(
    request: Request, sample: Array, dark: Array, beams: Array, dead: Array
) -> None:
    """Refuse, or warn of, values whose log would mean nothing."""
    if request.scan.flats is not None and dead.mean() > 0.9:
        raise ScanError("the flats are no brighter than the darks: they may be swapped or blank")
    negative = negative_share(sample - dark[request.sample_rows().ravel()])
    if negative <= 0.05 and np.nanmax(beams) > 0:
        return
    if request.scan.darks is not None and request.scan.flats is not None:
        messages.BELOW_DARKS.tell(request.report, share=negative)
        return
    raise ScanError(
        f"{negative:.0%} of the values are negative, so they cannot be intensities, as when a "
        f"mean has been subtracted: give the raw frames, or use the values as they are, with "
        f"{option('data', 'attenuation')}"
    )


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
