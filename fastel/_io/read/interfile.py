"""Interfile 3.3, with the dialects of STIR and SIMIND: SPECT projections, and maps."""

from __future__ import annotations

import itertools
import math
import os
import re
from pathlib import Path, PureWindowsPath
from typing import TypeVar

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError
from fastel._io.read.camera import HeadViews, Ranges, assemble, evenly_spaced_heads
from fastel._io.read.found import AttenuationMap, Choices, Format, Found
from fastel._io.read.series import entries
from fastel._io.read.text import Keys, mentions, plain, read_text, squeezed

T = TypeVar("T")

_BLOCK = 2048  # bytes in a "data starting block"
_NUMBER_FORMATS = {
    "unsignedinteger": "u",
    "signedinteger": "i",
    "float": "f",
    "shortfloat": "f",
    "longfloat": "f",
}
_SIZES = {"u": (1, 2, 4, 8), "i": (1, 2, 4, 8), "f": (4, 8)}
_BYTE_ORDERS = {"bigendian": ">", "littleendian": "<"}
_DIRECTIONS = {"cw": -1, "clockwise": -1, "ccw": 1, "cc": 1, "counterclockwise": 1}
_SLOPES = ("image scaling factor [1]", "data rescale slope", "NUD/rescale slope")
_COMMENTED = re.compile(r"^\s*;[#\s]*(?=radius|energy window|non-uniform orbit file)", re.I)


class _Interfile:
    """A header and its data file."""

    def __init__(self, path: Path) -> None:
        text = read_text(path, end=rb"\x1a|end\s*of\s*interfile")
        lines = re.sub(r"\\[ \t]*\r?\n(?![^\n]*:=)", "", text).splitlines()  # continued lines
        self.path, self.keys = path, _keys(path, lines)
        origin = self.keys.every("originating system") + self.keys.every("program name")
        self.is_simind = "simind" in "".join(origin).lower()
        if self.is_simind:  # which writes some keys only as comments
            self.keys = _keys(path, lines, or_else=[_COMMENTED.sub("", line) for line in lines])

    def is_image(self) -> bool:
        return (
            "number of projections" not in self.keys
            or self.keys.word("process status", "") == "reconstructed"
        )

    def choice(self, key: str, text: str, meanings: dict[str, T]) -> T:
        if squeezed(text) not in meanings:
            raise ScanError(f"{key!r} in {self.path} is {text[:40]!r}, which is not known")
        return meanings[squeezed(text)]

    def pixel(self) -> tuple[float, float] | None:
        width = self.keys.optional("scaling factor (mm/pixel) [1]")
        return (
            (self.keys.positive("scaling factor (mm/pixel) [2]", width), width) if width else None
        )

    def beside(self, name: str) -> Path:
        """A file that the header names, which may have moved along with it."""
        given = PureWindowsPath(name)
        folder = self.path.parent
        near = [
            file for file in entries(folder)[0] if plain(file.name).lower() == given.name.lower()
        ]
        for file in (folder / given.as_posix(), folder / given.name, *near):
            if os.path.isfile(file):
                return file
        raise FileNotFoundError(f"the file {given.name} that {self.path} names is missing")

    def frames(self) -> tuple[Path, Array]:
        """The data file, and all the frames in it."""
        keys = self.keys
        kind = self.choice("number format", keys.text("number format"), _NUMBER_FORMATS)
        size = keys.count("number of bytes per pixel")
        if size not in _SIZES[kind]:
            raise ScanError(f"{self.path} gives its numbers {size} bytes, which is not known")
        if keys.word("data compression", "none") != "none":
            raise ScanError(f"the data of {self.path} are compressed: unpack them first")
        key = "imagedata byte order"
        order = self.choice(key, keys.text(key, "BIGENDIAN"), _BYTE_ORDERS)
        offset = keys.count("data starting block", 0, least=0) * _BLOCK
        for key in ("data offset in bytes [1]", "data offset in bytes"):
            offset = keys.count(key, offset, least=0)
        file = self.beside(keys.text("name of data file"))
        shape = keys.count("matrix size [2]"), keys.count("matrix size [1]")
        count = max(0, file.stat().st_size - offset) // (size * math.prod(shape))
        if not count:
            raise ScanError(f"{file} is truncated: it does not hold one frame of {self.path.name}")
        values = np.fromfile(file, f"{order}{kind}{size}", count * math.prod(shape), offset=offset)
        slope = next((keys.positive(key) for key in _SLOPES if key in keys), 1.0)
        values = values.reshape(count, *shape).astype(values.dtype.newbyteorder("="))
        return file, values if slope == 1 else values * np.float32(slope)

    def each(self, key: str, count: int, default: str | None = None) -> list[str]:
        """A key's value for each head or window: given once, numbered, or repeated in turn."""
        numbered = itertools.takewhile(
            self.keys.__contains__, (f"{key} [{n + 1}]" for n in range(count))
        )
        values = [self.keys.text(name) for name in numbered] or self.keys.every(key)
        values = values or [self.keys.text(key, default)]
        if len(set(values)) == 1:
            return values[:1] * count
        if len(values) % count or values != values[:count] * (len(values) // count):
            raise ScanError(
                f"{self.path} has {len(values)} values of {key!r}, where {count} are due"
            )
        return values[:count]

    def numbers(self, key: str, count: int, default: str | None = None) -> list[float]:
        return [self.keys.parse(key, text) for text in self.each(key, count, default)]


def _keys(path: Path, lines: list[str], or_else: list[str] | None = None) -> Keys:
    # Where two lines have run together, the second value may be the patient's name.
    pairs = (":=".join(line.split(";")[0].split(":=")[:2]) for line in lines)
    keys = Keys(path, pairs, ":=")
    if or_else is None:
        return keys
    added = [line for line in or_else if line.partition(":=")[0] not in keys]
    return _keys(path, lines + added)


def _sweeps(file: _Interfile, notes: list[str]) -> tuple[Path, list[HeadViews]]:
    """The data are ordered by window, head and view."""
    keys, path = file.keys, file.path
    data, frames = file.frames()
    windows, heads = (
        keys.count("number of energy windows", 1),
        keys.count("number of detector heads", 1),
    )
    views = keys.count("number of projections")
    if len(frames) == windows * views and heads > 1:  # the views of all heads are counted together
        apart = len(set(keys.every("start angle"))) > 1 and views % heads == 0
        views, heads = (views // heads, heads) if apart else (views, 1)
    if len(frames) != windows * heads * views:
        raise ScanError(
            f"{data} holds {len(frames)} frames, but {path.name} describes "
            f"{windows * heads * views}"
        )
    key = "direction of rotation"
    senses = [file.choice(key, text, _DIRECTIONS) for text in file.each(key, heads, "CW")]
    arcs, starts = (
        file.numbers("extent of rotation", heads),
        file.numbers("start angle", heads, "0"),
    )
    if not min(arcs) > 0:
        raise ScanError(f"'extent of rotation' in {path} must be positive")
    if heads > 1 and len(set(starts)) == 1:
        starts = starts[0] + senses[0] * evenly_spaced_heads(path, heads, arcs[0], notes)
    # STIR counts as DICOM does, from the patient's back; SIMIND counts from the front.
    zero = 0 if file.is_simind else 180
    notes.append("Interfile's writers disagree on where 0 degrees is: the image may be turned")
    corrected = keys.word("centre of rotation", "corrected") == "corrected"
    offsets = [0.0] * heads if corrected else file.numbers("X_offset", heads, "0")
    radii, limits = _radii(file, heads, views, notes), _limits(file, windows)
    counts = frames.reshape(windows, heads, views, *frames.shape[1:])
    return data, [
        HeadViews(
            path,
            counts[window, head],
            zero + starts[head] + senses[head] * arcs[head] * np.arange(views) / views,
            file.pixel(),
            window,
            limits[window],
            radii=radii[head],
            offset=offsets[head],
        )
        for window in range(windows)
        for head in range(heads)
    ]


def _limits(file: _Interfile, windows: int) -> list[Ranges]:
    names = ("energy window lower level", "energy window upper level")
    pairs = list(zip(*(file.numbers(name, windows, "0") for name in names), strict=True))
    stated = len(set(pairs)) == windows
    return [(pair,) if stated and 0 <= pair[0] < pair[1] else () for pair in pairs]


def _radii(file: _Interfile, heads: int, views: int, notes: list[str]) -> list[Array | None]:
    """In mm, for each head. A list may stand under either key, and may cover all heads."""
    keys, scale = file.keys, 1.0
    key = "radii" if "radii" in keys or "radii [1]" in keys else "radius"
    texts = file.each(key, heads, "")
    if file.is_simind:
        version = re.search(r"\d+", keys.text("program version", ""))
        scale = 1.0 if version and int(version[0]) >= 8 else 10.0
        named = keys.text("non-uniform orbit file", "none")
        orbit = file.path.with_suffix(".cor") if named.lower() == "none" else file.beside(named)
        if orbit.is_file():  # in cm in every version
            rows = (line.split() for line in read_text(orbit).splitlines())
            texts, scale = [" ".join(row[0] for row in rows if row)] * heads, 10.0
            notes.append("radii from SIMIND's file of the orbit")
    radii: list[Array | None] = []
    for head, text in enumerate(texts):
        values = (
            np.array([keys.parse(key, cell) for cell in re.findall(r"[^\s,{}]+", text)]) * scale
        )
        if len(values) == heads * views:
            values = values.reshape(heads, views)[head]
        if len(values) not in (0, 1, views) or (values < 0).any():
            raise ScanError(f"{key!r} in {file.path} must be one length, or {views} of them")
        if len(values) == 1 and "non" in file.each("orbit", heads, "")[head].lower():
            notes.append("the orbit is not circular, but the header gives only one radius")
        radii.append(np.broadcast_to(values, views) if len(values) and values.all() else None)
    return radii


def _read_several(paths: list[Path], choices: Choices) -> Found:
    notes: list[str] = []
    sweeps: list[HeadViews] = []
    data: list[Path] = []
    for path in paths:
        file = _Interfile(path)
        kind = file.keys.word("type of data", "tomographic")
        if kind == "pet" or file.keys.word("imaging modality", "") in ("pt", "pet"):
            raise ScanError(f"{path} is PET Interfile, which fastel does not read: save it as .npz")
        if kind != "tomographic" or file.is_image():
            raise ScanError(f"{path} holds no SPECT projections, but an image or a gated study")
        own, more = _sweeps(file, notes)
        sweeps, data = sweeps + more, [*data, own]
    found = assemble("Interfile", sweeps, choices.window, notes)
    found.files += data
    return found


def _is_header(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    return mentions(start, "number of projections") and not mentions(start, "status:=reconstructed")


def _read_map(path: Path) -> AttenuationMap:
    file = _Interfile(path)
    keys = file.keys
    if not file.is_image():
        raise ScanError(f"{path} holds projections, not an attenuation map")
    data, values = file.frames()
    counted = ("matrix size [3]", "number of slices", "total number of images")
    slices = next((keys.count(key) for key in counted if key in keys), len(values))
    if slices != len(values):
        raise ScanError(f"{data} holds {len(values)} slices, but {path.name} describes {slices}")
    voxel = None
    if pixel := file.pixel():
        apart = keys.positive("slice thickness (pixels)", 1.0)
        apart = keys.positive("centre-centre slice separation (pixels)", apart)
        voxel = (keys.positive("scaling factor (mm/pixel) [3]", apart * pixel[1]), *pixel)
    per = re.search("cm|mm", keys.word("quantification units", ""))
    note = "Interfile does not tell how the map lies, so it is taken as stored"
    return AttenuationMap(values, voxel, per[0] if per else None, (path, data), (note,))


INTERFILE = Format(
    "Interfile",
    lambda path, start: mentions(start[:512], "interfile:="),
    lambda path, choices: _read_several([path], choices),
    is_header=_is_header,
    read_several=_read_several,
    read_map=_read_map,
)
