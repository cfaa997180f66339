"""DICOM NM: SPECT projections and attenuation maps. Only numbers leave this module, and no text."""

from __future__ import annotations

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading, require
from fastel._io.read.camera import HeadViews, Ranges, assemble, evenly_spaced_heads
from fastel._io.read.found import AttenuationMap, Choices, Format, Found
from fastel._io.read.maps import as_stored, in_image_order

if TYPE_CHECKING:
    from pydicom import Dataset

_SIEMENS_DIVISOR = 0x00331038  # of an attenuation map
# pydicom decodes lossless JPEG and JPEG-LS only with further packages, and imagecodecs is at hand.
_LOSSLESS_JPEG = ("1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70")
_JPEG_LS = ("1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.81")
_VECTORS = ("EnergyWindowVector", "DetectorVector", "RotationVector", "AngularViewVector")
_DIRECTIONS = {"CW": -1, "CC": 1, "CCW": 1}
_NOT_PARALLEL = ("PINH", "FANB", "CONE", "SLNT", "ASTG", "DIVG")
_GE_GEOMETRY, _GE_OFFSETS = 0x00551022, 0x0013101E  # three numbers a view; the last is radial


@contextmanager
def opened(path: Path, pixels: bool = True) -> Iterator[Dataset]:
    require("pydicom", "DICOM")
    import pydicom

    with reading(path, "DICOM", quote=False), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they quote the values that they complain of
        yield pydicom.dcmread(path, stop_before_pixels=not pixels)


def numbers_of(item: Dataset | None, keyword: str) -> Array:
    """The values of an element; none if it is absent or empty."""
    value = None if item is None else item.get(keyword)
    values = np.array([] if value is None or value == "" else value, float).ravel()
    if not np.isfinite(values).all():
        raise ValueError(keyword)
    return values


def number_of(item: Dataset | None, keyword: str, default: float) -> float:
    values = numbers_of(item, keyword)
    return float(values[0]) if len(values) else default


def item_of(file: Dataset, sequence: str, number: int) -> Dataset | None:
    items = file.get(sequence) or []
    return items[number - 1] if 0 < number <= len(items) else None


def is_projections(file: Dataset) -> bool:
    kinds = list(file.get("ImageType") or [])
    return file.get("Modality") == "NM" and kinds[2:3] in (["TOMO"], ["GATED TOMO"])


def frames_of(file: Dataset) -> Array:
    """All frames, in the values that the file means."""
    syntax = file.file_meta.TransferSyntaxUID
    count = int(number_of(file, "NumberOfFrames", 1))
    if syntax in _LOSSLESS_JPEG + _JPEG_LS:
        import imagecodecs
        from pydicom.encaps import generate_frames

        decode = imagecodecs.jpegls_decode if syntax in _JPEG_LS else imagecodecs.ljpeg_decode
        values = np.stack(
            [decode(f) for f in generate_frames(file.PixelData, number_of_frames=count)]
        )
        if file.PixelRepresentation:
            values = values.view(f"i{values.itemsize}")
    else:
        values = file.pixel_array
    values = values.reshape(count, file.Rows, file.Columns)
    slope, intercept = number_of(file, "RescaleSlope", 1), number_of(file, "RescaleIntercept", 0)
    return values if (slope, intercept) == (1, 0) else (values * slope + intercept).astype("f4")


def pixel_of(path: Path, file: Dataset) -> tuple[float, float] | None:
    """Between rows first, then between columns."""
    spacing = numbers_of(file, "PixelSpacing")
    if len(spacing) not in (0, 2) or (spacing <= 0).any():
        raise ScanError(f"PixelSpacing in {path} must be two positive lengths")
    return (float(spacing[0]), float(spacing[1])) if len(spacing) else None


def _read_map(path: Path) -> AttenuationMap:
    with opened(path) as file:
        if file.get("Modality") == "CT":
            raise ScanError(f"{path} is a CT in Hounsfield units: export the attenuation map")
        if is_projections(file):
            raise ScanError(f"{path} holds projections, not an attenuation map")
        values, pixel = frames_of(file), pixel_of(path, file)
        if _SIEMENS_DIVISOR in file and "RescaleSlope" not in file:
            raw = file[_SIEMENS_DIVISOR].value
            values = values / (
                np.frombuffer(raw, "<f4")[0] if isinstance(raw, bytes) else float(raw)
            )
        if len(order := numbers_of(file, "SliceVector")) == len(values):
            values = values[np.argsort(order)]
        apart = number_of(file, "SpacingBetweenSlices", 0) or number_of(file, "SliceThickness", 0)
        detector = item_of(file, "DetectorInformationSequence", 1)
        cosines = max(
            (numbers_of(at, "ImageOrientationPatient") for at in (detector, file)), key=len
        )
    if pixel is None or len(cosines) != 6:
        return as_stored(path, values, pixel and (abs(apart) or pixel[1], *pixel))
    across, down = cosines[:3], cosines[3:]
    # Slices stack along the normal, or against it if their spacing is negative.
    steps = np.array(
        [np.cross(across, down) * (apart or pixel[1]), down * pixel[0], across * pixel[1]]
    )
    return in_image_order(path, values, steps)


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


def _sweeps(path: Path, file: Dataset, notes: list[str]) -> Iterator[HeadViews]:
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
        yield HeadViews(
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
    sweeps: list[HeadViews] = []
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


DICOM = Format(
    "DICOM NM",
    lambda path, start: start[128:132] == b"DICM",
    lambda path, choices: _read_several([path], choices),
    is_header=_is_header,
    read_several=_read_several,
    read_map=_read_map,
)
