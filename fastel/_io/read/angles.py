"""A scan's angles: their unit, their column in a table, a range, and one for each view."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, option
from fastel._io.frames import LazyFrames
from fastel._io.read.found import PROJECTION, Found, Listed
from fastel._io.read.text import VALUE, Keys, TextTable, is_counter, is_number, read_text, squeezed

# Units


@dataclass(frozen=True)
class Unit:
    """A multiple of degrees or of radians."""

    name: str
    scale: float = 1.0


_UNITS = {
    r"deg(rees?|s)?|grad|grados?|degr[eé]s?|°": Unit("degrees"),
    r"rad(ians?|s)?": Unit("radians"),
    r"m(illi)?deg(rees?)?": Unit("degrees", 1e-3),
    r"m(illi)?rad(ians?)?": Unit("radians", 1e-3),
    "(u|\u03bc|micro)rad(ians?)?": Unit("radians", 1e-6),
    r"arcmin(utes?)?": Unit("degrees", 1 / 60),
    r"arcsec(onds?)?": Unit("degrees", 1 / 3600),
    r"gons?|gradians?": Unit("degrees", 0.9),
    r"turns?|revs?|revolutions?": Unit("degrees", 360.0),
}
# Temperatures and speeds, whose units begin as those of angles do.
_NOT_A_UNIT = re.compile(
    r"(°|deg(rees?)?)[ _]?(c(elsius)?|f|k)(?![a-z])|(°|deg\w*|rad\w*) ?(/|per) ?s", re.I
)


def words_of(text: str) -> list[str]:
    """The words of a heading or a variable's name, in lower case."""
    return re.findall(r"[^\W\d_]+|[°#]", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower())


def named_unit(text: str) -> Unit | None:
    """The unit that a heading, attribute or variable's name states, if it states just one."""
    words = words_of(_NOT_A_UNIT.sub(" ", text))
    units = {unit for names, unit in _UNITS.items() for word in words if re.fullmatch(names, word)}
    return units.pop() if len(units) == 1 else None


def same_angles(a: Array, b: Array, tolerance: float) -> bool:
    """Whether two lists hold the same angles, perhaps one in degrees and one in radians."""
    scales = (1, np.pi / 180, 180 / np.pi)
    return len(a) == len(b) and any(np.allclose(a * k, b, atol=tolerance) for k in scales)


# Text files

_ANGLE = re.compile(
    r"\w*(angles?|winkel|theta)|(angle|theta)\w*|tilts?|phi|omega|(sam|s)?rot|rotation|[aá]ngulo|angolo|[θφω]"
)
# Words that make a column something else, even beside one of the above.
_NOT_AN_ANGLE = re.compile(
    r"#|index|idx|id|n|no|nr|num|number|counter|count|step|increment|speed|velocity|rate|error|err|"
    r"offset|\w*time\w*|date|zeit|temp\w*|dose|exposure|current|charge|intensity|energy|monitor"
)
_DEGREES_BY_RULE = (".tlt", ".rawtlt", ".mdoc", ".ang")


def read_angle_text(path: Path, column: str | None = None) -> Listed:
    """The angles of a text file, in degrees or radians if it states a unit.

    `column` is a heading, or a number from 1.
    """
    text = read_text(path)
    if re.search(r"^\[ZValue *=", text, re.M):
        return _mdoc(path, text)
    table = TextTable.of(path, text)
    at = _likeliest(table) if column is None else _by_name(table, column)
    matches = []
    for (number, _), cell in zip(table.lines, table.column(at), strict=True):
        match = VALUE.fullmatch(cell)
        if match is None:
            raise ScanError(f"line {number} of {path}: {cell[:40]!r} is not an angle")
        matches.append(match)
    marked = {named_unit(match[2]) for match in matches if match[2]}
    if len(marked) > 1:
        raise ScanError(f"{path} mixes degrees and radians")
    name = table.names[at] if table.names else ""
    unit = next(iter(marked), None) or _unit(table, name)
    if unit is None and path.suffix.lower() in _DEGREES_BY_RULE:
        unit = Unit("degrees")
    origin = path.name
    if len(table.rows[0]) > 1:
        origin = f"column {repr(name[:40]) if name else at + 1} of {path.name}"
    return Listed(
        table.numbers(at) * (unit.scale if unit else 1), origin, unit.name if unit else None
    )


def _unit(table: TextTable, name: str) -> Unit | None:
    """The column's own unit, or else one that the title states and no other column claims."""
    others = [other for other in table.names if other != name and named_unit(other)]
    unit = named_unit(name) or (None if others else named_unit(table.title))
    if unit is None and re.search(
        r"[(\[] ?(steps?|counts?|cts|pulses|ticks|mm|ms|s) ?[)\]]", name, re.I
    ):
        raise ScanError(f"the column {name[:40]!r} of {table.path} is not in a unit of angles")
    return unit


def _mdoc(path: Path, text: str) -> Listed:
    tilts = {}
    for section in re.split(r"^\[(?=ZValue)", text, flags=re.M)[1:]:
        keys = Keys(path, section.replace("]", "", 1).splitlines(), "=")
        tilts[keys.count("ZValue", least=0)] = keys.number("TiltAngle")
    if sorted(tilts) != list(range(len(tilts))):
        raise ScanError(f"the sections of {path} are not numbered from 0 without gaps")
    return Listed(np.array([tilts[at] for at in sorted(tilts)]), path.name, "degrees")


def _by_name(table: TextTable, column: str) -> int:
    width, wanted = len(table.rows[0]), squeezed(column)
    if column.isdecimal() and 0 < int(column) <= width:
        return int(column) - 1
    for plain in (squeezed, lambda name: squeezed(re.split(r"[(\[]", name)[0])):
        places = [at for at, name in enumerate(table.names) if plain(name) == wanted]
        if len(places) == 1:
            return places[0]
    names = ", ".join(table.names) or f"1 to {width}"
    raise ScanError(f"{table.path} has no column {column!r}; it has {names[:200]}")


def _rank(name: str) -> int:
    """2 for the name of an angle, 1 for only its unit, -1 for something else, and otherwise 0."""
    words = words_of(re.split(r"[(\[]", name)[0])
    if any(map(_NOT_AN_ANGLE.fullmatch, words)):
        return -1
    return 2 if any(map(_ANGLE.fullmatch, words)) else 1 if named_unit(name) else 0


def _likeliest(table: TextTable) -> int:
    """The column of angles: by its heading, or as the only one that is not a mere count."""
    width, count = len(table.rows[0]), len(table.rows)
    if width == 1:
        return 0
    numeric = [at for at in range(width) if 2 * sum(map(is_number, table.column(at))) > count]
    sparse = [at for at in range(width) if 2 * sum(map(bool, table.column(at))) <= count]
    ranks = [_rank(name) for name in table.names] or [0] * width
    if max(ranks) > 0:
        named = [at for at in range(width) if ranks[at] == max(ranks)]
        candidates = [at for at in named if at in numeric] or named[:1]
    else:
        _check_regular(table, numeric, sparse)
        candidates = [at for at in numeric if ranks[at] == 0]
    if len(candidates) > 1:
        candidates = [at for at in candidates if np.ptp(table.numbers(at)) > 0]
    if max(ranks) <= 0 and len(numeric) > 1 and candidates and candidates[0] == numeric[0]:
        candidates = candidates[is_counter(table.numbers(numeric[0])) :]
    columns = [table.numbers(at) for at in candidates]
    if columns and all(same_angles(columns[0], other, 1e-3) for other in columns[1:]):
        return candidates[0]
    raise ScanError(
        f"{table.path} has {len(numeric)} columns of numbers, and no one is plainly the angles: "
        f"add its heading or number to {option('angles')}, as in {table.path.name}:2"
    )


def _check_regular(table: TextTable, numeric: list[int], sparse: list[int]) -> None:
    """Without a heading, a stray cell or an empty column may be where the angles should be."""
    for (number, line), row in zip(table.lines, table.rows, strict=True):
        if numeric and any(row[at] for at in sparse):
            raise ScanError(f"line {number} of {table.path}: {line[:40]!r} is not like the others")
    if any(numeric[0] < at < numeric[-1] for at in sparse if numeric):
        raise ScanError(f"{table.path} has an empty column, which may be that of the angles")


# Ranges


def parse_range(text: str) -> tuple[float, float] | None:
    """``START:STOP`` as two numbers, or None if the text is no range."""
    if not re.fullmatch(r"[-+\d. e]*(:[-+\d. e]*)+", text):
        return None
    try:
        start, stop = map(float, text.split(":"))
    except ValueError:
        raise ScanError(
            f"a range of angles is START:STOP, such as 0:180, not {text!r}; "
            f"the number of views comes from the data"
        ) from None
    if start == stop:
        raise ScanError(f"the range of angles {text} is empty")
    return start, stop


def spread(
    start: float, stop: float, frames: LazyFrames, endpoint: bool | None
) -> tuple[Array, str]:
    """Spread the views over a range in degrees. Return radians, and a note on the last view."""
    count, span, reason = len(frames), abs(stop - start), "as asked"
    if endpoint is None and not (np.isclose(span, 180) or np.isclose(span, 360)):
        endpoint, reason = True, "assumed"
    if endpoint is None:
        endpoint, reason = _repeats_first(frames, mirrored=span < 270), "as the data show"
    if endpoint is None:  # 181 or 1801 views have a round step only with both ends
        endpoint, reason = count % 2 == 1, "assumed from the number of views"
    degrees = np.linspace(start, stop, count, endpoint=endpoint)
    side = "at" if endpoint else "one step before"
    return np.deg2rad(degrees), f"the last view is {side} {stop:g} degrees ({reason})"


def _repeats_first(frames: LazyFrames, mirrored: bool) -> bool | None:
    """Whether the last view is the first again, or a step short of it. None if unclear."""
    from scipy.ndimage import gaussian_filter1d, median_filter

    count, rows, columns = frames.shape
    if count < 12 or columns < 16:
        return None
    ends = np.nan_to_num(
        frames[[-3, -2, -1, 0, 1, 2], :: max(1, rows // 8)].astype(float), posinf=0, neginf=0
    )
    # Blur until a step's motion is small against the detail, so that change is linear in angle.
    blur = max(1.5, columns * (np.pi if mirrored else 2 * np.pi) / count / 3)
    ends = gaussian_filter1d(median_filter(ends, (1, 1, 3)), blur, order=1, mode="nearest")
    if mirrored:
        ends = _align_mirror(ends)
        if ends.shape[-1] < columns // 2:
            return None
    gap, near, far = ((ends[3 + lag] - ends[2 - lag]).ravel() for lag in range(3))
    if mirrored:  # what is left of a sideways shift says nothing about the angle
        slope = np.gradient(ends[2] + ends[3], axis=-1).ravel()
        gap, near, far = (
            v - slope * (v @ slope) / (slope @ slope + 1e-300) for v in (gap, near, far)
        )
    # The three differences span g, g + 2 and g + 4 steps, and their noise is independent.
    motion = (far - gap) / 4
    if near @ motion <= 0.8 * np.linalg.norm(near) * np.linalg.norm(motion):
        return None
    steps = (near @ gap) / (near @ motion)
    return True if abs(steps) < 0.4 else False if 0.6 < steps < 2.5 else None


def _align_mirror(ends: Array) -> Array:
    """Mirror the slopes of the first three views onto the last three, and keep the overlap."""
    columns = ends.shape[-1]
    # A convolution, written out because scipy.signal takes most of a second to import.
    last, first = np.fft.rfft(ends[2:4], 2 * columns)
    twice_center = int(np.argmin(np.fft.irfft((last * first).sum(axis=0))[:-1]))
    index = np.arange(max(0, twice_center - columns + 1), min(columns, twice_center + 1))
    return np.concatenate([ends[:3][..., index], -ends[3:][..., twice_center - index]])


# One angle for each view

_TURN = 2 * np.pi
_GOLDEN = np.pi * (np.sqrt(5) - 1) / 2


def in_radians(
    found: Found, listed: Listed, frames: LazyFrames, unit: str | None, endpoint: bool | None
) -> Array:
    """One angle for each projection."""
    values, count = listed.values, len(frames)
    if listed.is_range:
        start, stop = np.rad2deg(values) if unit == "radians" else values
        radians, note = spread(start, stop, frames, endpoint)
        found.notes.append(note)
        return radians
    if found.keys is not None and len(values) == len(found.keys):
        values = values[found.keys == PROJECTION]
    if not np.isfinite(values).all():
        raise ScanError(f"the angles in {listed.origin} hold NaN or infinity")
    if len(values) != count and not listed.certain:
        moving = without_rests(values)
        if len(moving) == count:
            extra = len(values) - count
            found.notes.append(f"left out {extra} repeated angles at the ends of {listed.origin}")
            values = moving
    if len(values) != count:
        raise ScanError(
            f"{listed.origin} has {len(values)} angles, but the scan {found.data.shape} has "
            f"{count} views{'; ' + found.uneven if found.uneven else ''}"
        )
    if unit is None and not listed.certain:
        unit, reason = _infer_unit(values, listed.unit, listed.origin)
        found.notes.append(f"angles from {listed.origin}, in {unit} ({reason})")
    return np.deg2rad(values) if (unit or listed.unit) == "degrees" else values.copy()


def _infer_unit(values: Array, stated: str | None, origin: str) -> tuple[str, str]:
    """Return the unit of the angles and the reason, or refuse if the values leave it open."""
    span = float(np.ptp(values))
    small = span <= 1.05 * _TURN
    if stated == "degrees" and small and span > 3 and len(values) > 8:
        conflict = "are marked as degrees, but look like radians"
    elif stated == "radians" and any(0.9 * arc < span <= arc for arc in (180.001, 360.001)):
        conflict = "" if _is_golden(values) else "are marked as radians, but look like degrees"
    elif stated is None and not small and span < 40 and not _is_golden(values):
        conflict = "could be a narrow arc in degrees or several turns in radians"
    else:
        conflict = ""
    if conflict:
        raise ScanError(
            f"the angles in {origin} run from {values.min():g} to {values.max():g} and {conflict}: "
            f"say which with {option('angle_unit')}"
        )
    if stated:
        return stated, "as marked"
    return "radians" if small or _is_golden(values) else "degrees", f"as they span {span:.4g}"


def _is_golden(values: Array) -> bool:
    """Whether these are golden angles in radians. Pi less the angle is too like 1.2 degrees."""
    step = abs(values[-1] - values[0]) / max(len(values) - 1, 1)
    return any(abs(step - known) < 2e-5 for known in (_GOLDEN, 2 * _GOLDEN, _TURN - 2 * _GOLDEN))


def without_rests(values: Array) -> Array:
    """Drop the entries logged while the stage stood still at either end, for flats and darks."""
    steps = np.abs(np.diff(values))
    if not (np.isfinite(steps).all() and steps.any()):
        return values
    moving = np.flatnonzero(steps > 0.02 * np.percentile(steps[steps > 0], 75))
    return values[moving[0] : moving[-1] + 2]
