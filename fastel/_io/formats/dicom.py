"""DICOM NM: the projections of SPECT. Only numbers leave this module, and no text of the file."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._io.camera import Ranges, Sweep, assemble, evenly_spaced_heads
from fastel._io.dicom_file import (
    frames_of,
    is_projections,
    item_of,
    number_of,
    numbers_of,
    opened,
    pixel_of,
    read_map,
)
from fastel._io.errors import ScanError
from fastel._io.found import Choices, Format, Found

if TYPE_CHECKING:
    from pydicom import Dataset

_VECTORS = ("EnergyWindowVector", "DetectorVector", "RotationVector", "AngularViewVector")
_DIRECTIONS = {"CW": -1, "CC": 1, "CCW": 1}
_NOT_PARALLEL = ("PINH", "FANB", "CONE", "SLNT", "ASTG", "DIVG")
_GE_GEOMETRY, _GE_OFFSETS = 0x00551022, 0x0013101E  # three numbers a view; the last is radial


def _sorted_frames(
    path: Path, file: Dataset, notes: list[str]
) -> dict[tuple[int, int, int], dict[int, Array]]:
    """For each window, head and rotation, its frames by view. Gates are summed."""
    frames = frames_of(file)
    vectors = [
        numbers_of(file, keyword).astype(int)
        for keyword in (*_VECTORS, "TimeSlotVector", "RRIntervalVector")
    ]
    if any(len(vector) not in (0, len(frames)) for vector in vectors):
        raise ScanError(f"the vectors that index the frames of {path} do not have one entry each")
    counted = len(vectors[3]) > 0
    rows = np.array([v if len(v) else np.ones(len(frames), int) for v in vectors]).T.tolist()
    sweeps: defaultdict[tuple[int, int, int], dict[int, Array]] = defaultdict(dict)
    seen: Counter[tuple[int, ...]] = Counter()
    heads = max(row[1] for row in rows)
    for row, frame in zip(rows, frames, strict=True):
        window, head, rotation, view = row[:4]
        # A view that comes again is of a further head, which the export has merged into one.
        again = seen[tuple(row)]
        seen[tuple(row)] += 1
        head, view = (head + again * heads, view) if counted else (head, again + 1)
        views = sweeps[window, head, rotation]
        if view in views:
            notes.append("the gates are summed")
        views[view] = views[view] + frame.astype(np.float32) if view in views else frame
    return dict(sorted(sweeps.items()))


def _starts(path: Path, file: Dataset, heads: list[int], notes: list[str]) -> dict[int, float]:
    """Each head's angle at the start of the first rotation."""
    detectors = [item_of(file, "DetectorInformationSequence", head) for head in heads]
    rotations = [item_of(file, "RotationInformationSequence", head) for head in heads]
    first = item_of(file, "RotationInformationSequence", 1)
    sources = [detectors, [first] * len(heads)]
    if _one_item_a_head(file):
        sources.insert(1, rotations)
    for items in sources:
        starts = [number_of(item, "StartAngle", np.nan) for item in items]
        if np.isfinite(starts).all() and len(set(starts)) == len(heads):
            return dict(zip(heads, starts, strict=True))
    start = number_of(first, "StartAngle", number_of(detectors[0], "StartAngle", np.nan))
    if not np.isfinite(start):
        raise ScanError(f"{path} gives no StartAngle")
    # The direction of a frame's rows turns with its head.
    along = [numbers_of(item, "ImageOrientationPatient") for item in detectors]
    turns = np.rad2deg([np.arctan2(-v[1], v[0]) for v in along if len(v) == 6])
    if len(set(np.round(turns) % 360)) == len(heads):
        leads = turns - turns[0]
    else:
        leads = _sense(path, first) * evenly_spaced_heads(
            path, len(heads), number_of(first, "ScanArc", 0), notes
        )
    return dict(zip(heads, start + leads, strict=True))


def _one_item_a_head(file: Dataset) -> bool:
    """Some vendors give each head an item of rotation, though all share the one rotation."""
    return len(file.get("RotationInformationSequence") or []) > numbers_of(
        file, "RotationVector"
    ).max(initial=1)


def _sense(path: Path, rotation: Dataset | None) -> int:
    word = str(rotation.get("RotationDirection", "")).strip().upper() if rotation else ""
    if word not in _DIRECTIONS:
        raise ScanError(f"{path} gives no RotationDirection of CW or CC")
    return _DIRECTIONS[word]


def _window(file: Dataset, number: int) -> tuple[Ranges, bool]:
    """A window's ranges in keV, and whether its name marks it as scatter."""
    item = item_of(file, "EnergyWindowInformationSequence", number)
    if item is None:
        return (), False
    limits = [
        (number_of(part, "EnergyWindowLowerLimit", 0), number_of(part, "EnergyWindowUpperLimit", 0))
        for part in item.get("EnergyWindowRangeSequence") or []
    ]
    scatter = re.search(
        r"scat|(?<![a-z])sc(?![a-z])(?!.?4[47])", str(item.get("EnergyWindowName")), re.I
    )
    return tuple(sorted(pair for pair in limits if 0 <= pair[0] < pair[1])), bool(scatter)


def _of_head(values: Array, place: int, heads: int, views: int) -> Array | None:
    """One head's share of a list that has one value, one for each view, or those of all heads."""
    if len(values) == heads * views:
        return values.reshape(heads, views)[place]
    return np.broadcast_to(values, views) if len(values) in (1, views) else None


def _radii(
    file: Dataset, items: list[Dataset | None], place: int, heads: int, views: int
) -> Array | None:
    listed = next(
        (v for item in items if len(v := numbers_of(item, "RadialPosition"))), np.zeros(0)
    )
    radii = _of_head(listed, place, heads, views)
    if (
        radii is not None
        and _GE_GEOMETRY in file
        and str(file.get("Manufacturer")).startswith("GE")
    ):
        inner = file[_GE_GEOMETRY].value
        element = inner[0].get(_GE_OFFSETS) if len(inner) and not isinstance(inner, bytes) else None
        if element is not None:
            raw = element.value
            triples = np.frombuffer(raw, "<f8") if isinstance(raw, bytes) else np.array(raw, float)
            offsets = _of_head(triples[2::3], place, heads, views)
            radii = radii if offsets is None else radii + offsets
    return radii if radii is not None and (radii > 0).all() else None


def _sweeps(path: Path, file: Dataset, notes: list[str]) -> Iterator[Sweep]:
    frames = _sorted_frames(path, file, notes)
    heads = sorted({head for _, head, _ in frames})
    starts, first = (
        _starts(path, file, heads, notes),
        item_of(file, "RotationInformationSequence", 1),
    )
    for (window, head, turn), views in frames.items():
        detector = item_of(file, "DetectorInformationSequence", head)
        shared = not _one_item_a_head(file)
        rotation = item_of(file, "RotationInformationSequence", turn if shared else head)
        if rotation is None:
            raise ScanError(f"{path} does not describe its rotation number {turn}")
        _check(path, detector, rotation, first, notes)
        count = int(number_of(rotation, "NumberOfFramesInRotation", len(views))) or len(views)
        step = (
            abs(number_of(rotation, "AngularStep", 0)) or number_of(rotation, "ScanArc", 0) / count
        )
        if not step > 0:
            raise ScanError(f"{path} gives neither AngularStep nor ScanArc")
        numbers = np.array(sorted(views)) - 1
        numbers -= numbers[0] // count * count  # the views may be numbered on from head to head
        later = (
            number_of(rotation, "StartAngle", 0) - number_of(first, "StartAngle", 0)
            if shared
            else 0
        )
        degrees = 180 + starts[head] + later + _sense(path, rotation) * step * numbers
        count = max(count, numbers[-1] + 1)
        radii = _radii(file, [detector, rotation], heads.index(head), len(heads), count)
        applied = "COR" in (file.get("CorrectedImage") or ())
        ranges, is_scatter = _window(file, window)
        yield Sweep(
            path,
            np.stack([views[view] for view in sorted(views)]),
            degrees,
            pixel_of(path, file),
            window,
            ranges,
            is_scatter,
            radii=None if radii is None else radii[numbers],
            offset=0.0 if applied else number_of(detector, "CenterOfRotationOffset", 0),
        )


def _check(
    path: Path, detector: Dataset | None, rotation: Dataset, first: Dataset | None, notes: list[str]
) -> None:
    """Refuse what a parallel-hole model of one bed position would get wrong."""
    if detector is not None and detector.get("CollimatorType") in _NOT_PARALLEL:
        raise ScanError(f"{path} was taken with a collimator whose holes are not parallel")
    for keyword, what in (("TableTraverse", "bed positions"), ("ActualFrameDuration", "durations")):
        if not np.isclose(number_of(rotation, keyword, 0), number_of(first, keyword, 0), rtol=0.01):
            raise ScanError(f"the rotations in {path} have different {what}: export one of them")
    if numbers_of(detector, "ImageOrientationPatient")[5:].sum() > 0:
        notes.append("the first row of a frame is nearest the feet, so the image may be mirrored")


def _read_several(paths: list[Path], choices: Choices) -> Found:
    notes: list[str] = []
    sweeps: list[Sweep] = []
    studies = set()
    for path in paths:
        with opened(path) as file:
            if not is_projections(file):
                raise ScanError(f"{path} is a DICOM image, but not the projections of a SPECT scan")
            studies.add(str(file.get("StudyInstanceUID")))
            sweeps += _sweeps(path, file, notes)
    if len(studies) > 1:
        raise ScanError(f"{paths[0].parent} holds several studies: name the files of one")
    return assemble("DICOM NM", sweeps, choices.window, notes)


def _is_header(path: Path) -> bool:
    try:
        with opened(path, pixels=False) as file:
            return is_projections(file)
    except ScanError:  # it may be any file of the study
        return False


FORMAT = Format(
    "DICOM NM",
    lambda path, start: start[128:132] == b"DICM",
    lambda path, choices: _read_several([path], choices),
    is_header=_is_header,
    read_several=_read_several,
    read_map=read_map,
)
