"""Angles from text: the right column of a table, or SerialEM's .mdoc."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from fastel._io.angle_units import Unit, named_unit, same_angles, words_of
from fastel._io.errors import ScanError, option
from fastel._io.found import Listed
from fastel._io.table import VALUE, Table, is_counter, is_number
from fastel._io.text import Header, read_text, squeezed

_ANGLE = re.compile(
    r"\w*(angles?|winkel|theta)|(angle|theta)\w*|tilts?|phi|omega|(sam|s)?rot|rotation|[aá]ngulo|angolo|[θφω]"
)
# Words that make a column something else, even beside one of the above.
_OTHER = re.compile(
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
    table = Table.of(path, text)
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


def _unit(table: Table, name: str) -> Unit | None:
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
        keys = Header(path, section.replace("]", "", 1).splitlines(), "=")
        tilts[keys.count("ZValue", least=0)] = keys.number("TiltAngle")
    if sorted(tilts) != list(range(len(tilts))):
        raise ScanError(f"the sections of {path} are not numbered from 0 without gaps")
    return Listed(np.array([tilts[at] for at in sorted(tilts)]), path.name, "degrees")


def _by_name(table: Table, column: str) -> int:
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
    if any(map(_OTHER.fullmatch, words)):
        return -1
    return 2 if any(map(_ANGLE.fullmatch, words)) else 1 if named_unit(name) else 0


def _likeliest(table: Table) -> int:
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


def _check_regular(table: Table, numeric: list[int], sparse: list[int]) -> None:
    """Without a heading, a stray cell or an empty column may be where the angles should be."""
    for (number, line), row in zip(table.lines, table.rows, strict=True):
        if numeric and any(row[at] for at in sparse):
            raise ScanError(f"line {number} of {table.path}: {line[:40]!r} is not like the others")
    if any(numeric[0] < at < numeric[-1] for at in sparse if numeric):
        raise ScanError(f"{table.path} has an empty column, which may be that of the angles")
