"""Every option of `reconstruct_scan`, in groups. Each field is also a flag of the command."""

# ruff: noqa: RUF009 (`_flag` and `_switch` return fields)

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import TypeVar

from numpy.typing import ArrayLike

from fastel import _methods, _penalties
from fastel._io.scan import MILLIMETRES, PathLike
from fastel._pipeline import values
from fastel._pipeline.values import (
    COUNT,
    FINITE,
    INDICES,
    NON_NEGATIVE,
    PATH,
    POSITIVE,
    SWITCH,
    Indices,
    choice,
    or_auto,
    passed_on,
)

T = TypeVar("T")


@dataclass(frozen=True)
class Flag:
    """How an option is checked, and shown in the command's help."""

    value: values.OptionValue
    metavar: str | None
    help: str


def _flag(default: T, value: values.OptionValue, metavar: str | None, help: str) -> T:
    return field(default=default, metadata={"flag": Flag(value, metavar, help)})


def _switch(help: str) -> bool:
    return _flag(False, SWITCH, None, help)


@dataclass(frozen=True, eq=False)
class Output:
    """output"""

    overwrite: bool = _switch("replace an existing output")
    preview: PathLike | None = _flag(
        None, PATH, "PNG", "also draw the middle slice, its FBP, its residual and the convergence"
    )
    quiet: bool = _flag(True, SWITCH, None, "print only warnings and errors")
    strict: bool = _switch("make any warning about the scan or the result an error")


@dataclass(frozen=True, eq=False)
class Solving:
    """method"""

    method: str = _flag(
        "auto", choice(*_methods.BY_WORD), None, "auto (default) is regularised and needs no tuning"
    )
    penalty: str | None = _flag(None, choice(*_penalties.NAMES, "auto"), None, "default: el")
    alpha: float | None = _flag(
        None, or_auto(NON_NEGATIVE), None, "the penalty's strength (default: from the data)"
    )
    sharpness: float | None = _flag(
        None, FINITE, None, "above 0 is sharper than the default, below 0 smoother"
    )
    axial: float | None = _flag(
        None, POSITIVE, "WEIGHT", "penalise across slices too; 1 is isotropic"
    )
    psf: float | None = _flag(None, POSITIVE, "FWHM", "emission: the detector's blur, in bins")
    allow_negative: bool = _switch("let the image fall below zero")
    iterations: int | None = _flag(None, COUNT, "N", "of cgls, lagged-diffusivity or mlem")
    subsets: int | None = _flag(None, COUNT, "N", "of mlem: ordered subsets (OSEM)")
    post_filter: float | None = _flag(
        None, POSITIVE, "FWHM", "of mlem: a Gaussian filter's width, in the unit of length"
    )
    filter: str | None = _flag(
        None, choice("ramp", "shepp-logan", "cosine", "hamming", "hann"), None, "of fbp"
    )
    kernel: str = _flag(
        "linear",
        choice("linear", "siddon", "strip"),
        None,
        "the projector's model (default: linear)",
    )


@dataclass(frozen=True, eq=False)
class Reading:
    """reading (needed only where the file does not tell)"""

    dataset: str | None = _flag(None, values.TEXT, "NAME", "the array that holds the projections")
    flats: PathLike | None = _flag(
        None, PATH, "PATH", "open-beam frames: a dataset, file, folder or pattern"
    )
    darks: PathLike | None = _flag(None, PATH, "PATH", "dark frames, likewise")
    angles: ArrayLike | PathLike | None = _flag(
        None,
        passed_on("text, a path or an array"),
        "SPEC",
        "a range in degrees such as 0:180, a dataset, a file, or FILE:COLUMN",
    )
    angle_unit: str | None = _flag(
        None, choice("degrees", "radians"), None, "the unit of the angles"
    )
    endpoint: bool | None = _flag(
        None, SWITCH, None, "whether the last view lies at the end of the range"
    )
    axes: str | None = _flag(
        None, values.TEXT, "ORDER", "as stored, such as columns,views or rows,views,columns"
    )
    window: int | None = _flag(
        None, COUNT, "N", "the energy window to reconstruct, from 1 (default: the photopeak)"
    )
    sort_by: int | None = _flag(
        None, COUNT, "N", "which number in the files' names gives their order, from 1"
    )
    vectors: ArrayLike | PathLike | None = _flag(
        None,
        passed_on("a path, a dataset's name or an array"),
        "FILE",
        "any orbit, as ASTRA's 12 numbers for each view; replaces the angles and distances",
    )


@dataclass(frozen=True, eq=False)
class Measurement:
    """data"""

    data: str | None = _flag(
        None,
        choice("intensity", "attenuation", "emission"),
        None,
        "what the values are: transmitted intensity, its -log, or emitted counts",
    )
    noise: str | None = _flag(
        None,
        choice("gaussian", "transmission", "poisson"),
        None,
        "the same everywhere (default for attenuation), stronger where few photons pass "
        "(for intensity), or that of counts (for emission)",
    )


@dataclass(frozen=True, eq=False)
class Placement:
    """geometry"""

    center: float | None = _flag(
        None,
        or_auto(FINITE),
        "COLUMN",
        "the axis, from 0 at the first pixel's centre, before binning (default: found)",
    )
    pixel_size: float | None = _flag(None, POSITIVE, "LENGTH", "the width of a detector pixel")
    unit: str | None = _flag(
        None, choice(*MILLIMETRES), None, "of every length given (default: mm)"
    )
    source_origin: float | None = _flag(None, POSITIVE, "LENGTH", "fan or cone: source to axis")
    origin_detector: float | None = _flag(
        None, NON_NEGATIVE, "LENGTH", "fan or cone: axis to detector"
    )
    cone: bool | None = _flag(
        None, SWITCH, None, "a cone beam, not a fan in each row (default: as the header implies)"
    )
    center_row: float | None = _flag(
        None, or_auto(FINITE), "ROW", "cone beam: the mid-plane, before binning (default: found)"
    )
    roll: float | None = _flag(
        None,
        or_auto(FINITE),
        "DEGREES",
        "the tilt of the axis within the detector's plane; 0 for none (default: found)",
    )
    lamino_angle: float | None = _flag(
        None,
        values.number("between -90 and 90", lambda value: abs(value) < 90),
        "DEGREES",
        "laminography: the axis's lean towards the source; 0 is tomography (default: the header's)",
    )
    helical_pitch: float | None = _flag(
        None, FINITE, "LENGTH", "a helical scan: the travel along the axis in each turn"
    )
    tilt_axis: str | None = _flag(
        None, choice("y", "x"), None, "the direction of the axis in a frame (default: y, upright)"
    )
    rotation: str | None = _flag(
        None,
        choice("given", "reversed"),
        None,
        "fan, cone or SPECT: take the angles as given, or negated (default: checked by the data)",
    )
    size: int | None = _flag(None, COUNT, "PIXELS", "the image's side (default: the whole field)")


@dataclass(frozen=True, eq=False)
class Selection:
    """selection"""

    slices: slice | None = _flag(
        None, values.ROWS, "ROWS", "one detector row, or START:STOP[:STEP] as in Python"
    )
    views: Indices | None = _flag(
        None, INDICES, "LIST", "use just these views, good or bad, such as 0:900 for one turn"
    )
    skip_views: Indices | None = _flag(
        None, INDICES, "LIST", "leave these views out, such as 17,60:75"
    )
    view_step: int = _flag(1, COUNT, "N", "use every Nth view")
    use_flats: Indices | None = _flag(None, INDICES, "LIST", "use these flats only")
    skip_flats: Indices | None = _flag(None, INDICES, "LIST", "leave these flats out")
    use_darks: Indices | None = _flag(None, INDICES, "LIST", "use these darks only")
    skip_darks: Indices | None = _flag(None, INDICES, "LIST", "leave these darks out")
    bin: int = _flag(1, COUNT, "N", "merge N x N detector pixels")


@dataclass(frozen=True, eq=False)
class Correction:
    """correction"""

    stripes: int | None = _flag(
        None,
        values.WHOLE,
        "WIDTH",
        "the widest rings to remove, in pixels; 0 for none (default: 1/16 of the detector)",
    )
    no_air: bool = _switch("keep the level of the air beside the object")
    no_zingers: bool = _switch("keep bright spots and other outlying rays")
    align: bool = _switch(
        "find and undo each view's shift and the axis's roll, as in a tilt series"
    )
    beam_hardening: tuple[float, ...] | str | None = _flag(
        None,
        or_auto(values.NUMBERS, "auto"),
        "auto|C1,C2,...",
        "for one material: found, or given as C1 p + C2 p^2 + ... of the line integral p",
    )
    paganin: float | None = _flag(
        None, POSITIVE, "DELTA/BETA", "retrieve the phase, for a material of this ratio"
    )
    energy: float | None = _flag(None, POSITIVE, "KEV", "for phase retrieval: the photons' energy")
    distance: float | None = _flag(
        None, POSITIVE, "LENGTH", "for phase retrieval: from the object to the detector"
    )


@dataclass(frozen=True, eq=False)
class Emission:
    """emission"""

    attenuation: ArrayLike | PathLike | None = _flag(
        None,
        values.MAP,
        "MAP",
        "a file with the coefficients, or one value per unit of length to fill the body's "
        "outline; 0 for none (default for SPECT: water)",
    )
    blur: tuple[float, ...] | None = _flag(
        None,
        values.NUMBERS,
        "SLOPE,INTERCEPT",
        "SPECT: the collimator's sigma by depth; 0,0 for none "
        "(default: a low-energy, high-resolution one)",
    )
    radius: tuple[float, ...] | None = _flag(
        None,
        values.NUMBERS,
        "LENGTH",
        "SPECT: from the axis to the collimator, one or for each view (default: the header's)",
    )
    reverse_bins: bool = _switch("SPECT: mirror each view, if the camera is on the wrong side")
    no_scatter: bool = _switch("SPECT: leave out the scatter that side windows show")


@dataclass(frozen=True, eq=False)
class Resources:
    """resources"""

    threads: int | None = _flag(None, COUNT, "N", "default: all cores that the job may use")
    memory: int | str | None = _flag(
        None,
        passed_on("text, or a number of bytes"),
        "SIZE",
        "the budget, such as 4GB; larger volumes go in chunks",
    )
    scheduler: object = _flag(
        None, passed_on("an address or a client"), "ADDRESS", "run on this dask.distributed cluster"
    )


SCAN_GROUPS = (Reading, Measurement, Placement, Selection, Correction, Emission)
"""The groups that say how a scan is read and corrected. A docstring is a heading in the help."""
GROUPS = (Output, Solving, *SCAN_GROUPS, Resources)


def names(*groups: type) -> tuple[str, ...]:
    """The options of some groups."""
    return tuple(one.name for group in groups for one in fields(group))


FLAT_FIELD = ("flats", "darks", "use_flats", "skip_flats", "use_darks", "skip_darks")
GENERAL = (
    {*names(Output, Solving, Reading, Measurement, Selection, Resources)}
    | {"center", "pixel_size", "unit", "tilt_axis", "size"}
) - {*FLAT_FIELD, "psf", "kernel"}
"""The options that every kind of scan takes. Each kind lists the others that it does."""
OFF: dict[str, ArrayLike] = {
    "stripes": 0, "no_air": True, "no_zingers": True, "attenuation": 0,
    "blur": (0, 0), "roll": 0, "rotation": "given", "cone": False,
    "lamino_angle": 0, "helical_pitch": 0,
}  # fmt: skip
"""The values that switch a step off. A kind of scan that has no such step obeys them as it is."""
