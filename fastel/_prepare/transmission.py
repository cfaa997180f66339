"""Transmission scans: intensities, or the line integrals made from them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastel import preprocess
from fastel._checks import Array
from fastel._io import Scan
from fastel._io.errors import NeedsOption, ScanError
from fastel._prepare.detector import Detector
from fastel._prepare.request import Prepared, Request
from fastel._prepare.sinograms import Beam, Crop, Sinograms
from fastel._spelling import option
from fastel.preprocess._air import Air, air_widths, contrast_of
from fastel.preprocess._frames import average


def prepare_transmission(request: Request) -> Prepared:
    """Look at a few rows, and set up the corrections for all."""
    scan, options, angles, views = request.scan, request.options, request.angles, request.thinned
    notes, noise = request.report.assumed, options.noise_model
    rows, picked = request.rows(), request.sample_rows()
    raw = scan.projections[:, picked.ravel()]
    usable = np.intersect1d(_usable_views(scan, raw, request.report.mended), request.views)
    raw, views = raw[usable], np.intersect1d(views, usable)
    data = options.data or ("intensity" if scan.flats is not None else _guess_data(raw, notes))
    beam = _beam(scan, raw, notes) if data == "intensity" else None
    mask, detector = request.mask(), Detector.of(request)

    def source(of_rows: Array, of_views: Array) -> Sinograms:
        flat = of_rows.ravel()
        gaps = mask if mask is None or len(mask) == 1 else mask.select(of_views)
        return Sinograms(
            raw=Crop(scan.projections.select(of_views), flat),
            files=scan.files,
            n_bins=detector.count,
            order=_by_angle(angles[of_views]),
            beam=None if beam is None else beam.part(of_views, flat),
            mask=None if gaps is None else Crop(gaps, flat),
            positions=scan.positions,
            binning=(of_rows.shape[1], options.bin),
            zingers=not options.no_zingers and beam is not None,
        )

    probe, final = source(picked, usable).with_frames(raw), source(rows, views)
    sample, _ = probe.read(0, len(picked))
    air = Air.of(sample) if not options.no_air else None
    if air is not None:
        for one in sample:
            air.remove(one)
        notes.append(f"an air level of about {np.median(air.usual):.3g} is removed view by view")
        levels = np.zeros(len(angles))
        levels[usable[probe.order]] = air.usual
        air = replace(air, usual=levels[views[final.order]])
    elif not options.no_air:
        notes.append("no air shows beside the object, so the level is left as it is")
    center = detector.center(sample, angles[usable][probe.order])
    weighted = noise == "transmission" or (noise is None and beam is not None)
    if weighted and beam is None and sample.max() > 30:
        raise ScanError(
            f"{option('noise', 'transmission')} needs intensities or their -log, "
            f"but the values reach {sample.max():.4g}, so they have been scaled"
        )
    final = replace(final, air=air, stripes=options.stripes, center=center, weighted=weighted)
    return detector.prepared(final, angles[views][final.order], center, data, final.steps())


def _usable_views(scan: Scan, raw: Array, notes: list[str]) -> Array:
    """All but the frames that were dropped or never written, which hold only zeros."""
    blank = ~(np.isfinite(raw) & (raw != 0)).any(axis=(1, 2))
    if blank.all():
        if not np.nan_to_num(scan.projections[:: -(-len(raw) // 4)]).any():
            raise ScanError("the projections hold nothing but zeros or NaN")
        return np.arange(len(raw))
    if blank.mean() > 0.1:
        raise ScanError(
            f"{blank.sum()} of {len(raw)} projections are blank, the first being number "
            f"{blank.argmax()}: the scan is incomplete"
        )
    if blank.any():
        notes.append(f"left out {blank.sum()} blank views, the first being number {blank.argmax()}")
    return np.flatnonzero(~blank)


def _by_angle(angles: Array) -> Array:
    """Neighbouring views must be neighbours in angle, which in interlaced scans they are not."""
    steps = np.diff(angles)
    if ((steps >= 0).all() or (steps <= 0).all()) and np.ptp(angles) < 4 * np.pi:
        return np.arange(len(angles))
    return np.argsort(angles % (2 * np.pi), kind="stable")


def _guess_data(raw: Array, notes: list[str]) -> str:
    """Intensities are highest beside the object, and line integrals lowest."""
    stack = preprocess.fill_missing(raw.swapaxes(0, 1))
    one = max(stack, key=lambda one: contrast_of(one[None]))
    contrast = contrast_of(one[None])
    profile, edge = one.mean(axis=0), max(3, one.shape[1] // 32)
    ends = [np.median(profile[:edge]), np.median(profile[-edge:])]
    # With an offset axis the object covers one end, and only the other, flat one tells.
    flat = np.minimum(air_widths(one, contrast), air_widths(-one, contrast))
    level = np.mean([end for end, is_flat in zip(ends, flat, strict=True) if is_flat] or ends)
    excess = profile.mean() - level
    if level <= 0.01 * contrast and not stack.max() <= 0 < -excess:
        excess = np.inf  # no beam is that dark beside the object
    if not abs(excess) > (0.005 if flat.any() else 0.1) * contrast or (excess < 0 and level <= 0):
        raise NeedsOption(
            f"the values could be intensities or line integrals: say which with "
            f"{option('data', 'intensity')} or {option('data', 'attenuation')}, "
            f"or give {option('flats')}"
        )
    data = "attenuation" if excess > 0 else "intensity"
    notes.append(f"values taken as {data}, from their profile ({option('data')} overrides)")
    return data


def _beam(scan: Scan, raw: Array, notes: list[str]) -> Beam:
    dark = np.zeros(scan.projections.shape[1:]) if scan.darks is None else average(scan.darks)
    if scan.flats is None:
        brightest = float(np.percentile(raw[np.isfinite(raw)], 99.5))
        level = 1.0 if 0 < brightest < 1.5 and scan.darks is None else brightest - np.median(dark)
        if not level > 0:
            raise ScanError("the values are not positive, so they cannot be intensities")
        notes.append(f"no flats: the open beam is taken as {level:.5g}")
        flats, when = (dark + level)[None], np.zeros(1)
    else:
        taken = np.zeros(len(scan.flats)) if scan.flat_views is None else scan.flat_views
        when = np.unique(taken)
        flats = np.stack([average(scan.flats.select(taken == time)) for time in when])
    dead = ~(flats > dark).all(axis=0)
    if dead.mean() > 0.9:
        raise ScanError("the flats are no brighter than the darks: they may be swapped or blank")
    if dead.any():
        notes.append(f"dead pixels, filled from their neighbours: {dead.sum()} of {dead.size}")
    if len(when) > 1:
        notes.append(f"flats interpolated between {len(when)} groups")
    return Beam(flats.astype(np.float32), dark.astype(np.float32), when)
