"""DICOM files: their elements, their pixels, and an image as an attenuation map."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, reading, require
from fastel._io.found import Map
from fastel._io.patient import as_stored, in_image_order

if TYPE_CHECKING:
    from pydicom import Dataset

_SIEMENS_DIVISOR = 0x00331038  # of an attenuation map
# pydicom decodes lossless JPEG and JPEG-LS only with further packages, and imagecodecs is at hand.
_LOSSLESS_JPEG = ("1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70")
_JPEG_LS = ("1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.81")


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


def read_map(path: Path) -> Map:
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
