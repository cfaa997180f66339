"""Angle lists as editors and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError

_VALUE = re.compile(
    r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(°|deg(?:rees?)?|rad(?:ians?)?)?", re.I
)
_HEADING = re.compile(r"angle|theta|tilt|rot|omega|deg|(?<![a-z])rad(ian|\b)|winkel|°", re.I)
# A spreadsheet's #N/A or #DIV/0! is a bad value, and no comment.
_COMMENT = r"#(?!N/A|[A-Z/0]+[!?])|//|^\s*%|^```"
_VALUE_LIKE = re.compile(r"[(~<>]*[-+]?(\.?\d|(nan|inf(inity)?|n/?a)$)|#", re.I)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Line = tuple[int, str]


def named_unit(text: str) -> str | None:
    """The unit that a heading, attribute or variable's name states, if it states just one."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    degrees = re.search(r"(?<![a-z])(deg(rees?|s)?(?![a-z]))|°", words)
    radians = re.search(r"(?<![a-z])rad(ians?|s)?(?![a-z])", words)
    return None if bool(degrees) == bool(radians) else "degrees" if degrees else "radians"


def read_angle_text(path: Path) -> tuple[Array, str | None]:
    """Return the angles of a text file as written, and the unit if the file states one."""
    head, body = _split_header(path, _decode(path))
    separator = _separator(path, head, body)
    rows = [_fields(text, separator) for _, text in body]
    heading = " ".join(head)
    if len(rows) == 1 or (separator != ";" and "[" in body[0][1] and "]" not in body[0][1]):
        cells = [(n, cell) for (n, _), row in zip(body, rows, strict=True) for cell in row if cell]
        if len(cells) > 1 and _HEADING.search(cells[0][1]) and not _is_number(cells[0][1]):
            heading += " " + cells.pop(0)[1]
    else:
        width = max(map(len, rows))
        rows = [row + [""] * (width - len(row)) for row in rows]
        titles = [row for row in (_fields(line, separator) for line in head) if len(row) == width]
        names = [" ".join(pair) for pair in zip(*titles[-2:], strict=True)]  # names, then units
        column = _column(path, names, rows, body)
        if len(names) == width > 1 and named_unit(names[column]):
            heading = names[column]
        cells = [(n, row[column]) for (n, _), row in zip(body, rows, strict=True)]
    matches = []
    for number, cell in cells:
        match = _VALUE.fullmatch(cell)
        if match is None:
            raise ScanError(f"line {number} of {path}: {cell[:40]!r} is not an angle")
        matches.append(match)
    units = {named_unit(match[2]) for match in matches if match[2]}
    if len(units) > 1:
        raise ScanError(f"{path} mixes degrees and radians")
    values = np.array([float(match[1].replace(",", ".")) for match in matches])
    return values, units.pop() if units else named_unit(heading)


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw.count(0) > len(raw) // 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")  # digits are the same in every code page
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise ScanError(f"{path} is not a text file of angles")
    text = unicodedata.normalize("NFKC", text.replace("\u00ba", "°"))
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", re.sub("[\u2212\u2013]", "-", text))


def _is_number(cell: str) -> bool:
    return _VALUE.fullmatch(cell) is not None


def _split_header(path: Path, text: str) -> tuple[list[str], list[Line]]:
    """The lines above the values, and the numbered lines from there on, without comments."""
    head: list[str] = []
    lines: list[Line] = []
    for number, line in enumerate(text.splitlines(), 1):
        content, *comment = re.split(_COMMENT, line, maxsplit=1)
        if content.strip(" \t,;|\"'"):
            lines.append((number, content.rstrip()))
        elif comment and not lines:
            head.append(comment[0].strip())

    def pattern(line: str) -> list[bool]:
        cells = [cell.strip("\"'[]") for cell in re.split(r"[\s,;|]+", line)]
        return [bool(_VALUE_LIKE.match(cell)) for cell in cells if cell]

    # A title may hold numbers too, but not in the places where the values do.
    typical = pattern(lines[(len(lines) + 1) // 2 - (len(lines) == 1)][1]) if lines else []
    for at, (_, line) in enumerate(lines):
        own = pattern(line)
        if any(own) and (all(own) or own == typical):
            return head + [line for _, line in lines[:at]], lines[at:]
    raise ScanError(f"{path} holds no angles: no line of it is a number")


def _fields(line: str, separator: str) -> list[str]:
    line = re.sub(r"[\[\]]", "", line)
    if separator == " ":
        cells = re.sub(r"(?<=\d)\s+(?=°|deg|rad)", "", line).split()
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _separator(path: Path, head: list[str], body: list[Line]) -> str:
    """What parts the columns. The hard case is a comma, which may also mark decimals."""
    lines = [re.sub(r'"[^"]*"', "0.0", line).strip() for _, line in body]
    text = "\n".join(lines)
    for mark in ";\t|":
        if mark in text:
            return mark
    if "," not in text:
        return " "
    if "." in text or re.search(r",\D|,$|^,|,\d+,", text, re.M):
        return ","
    if any(len(line.split()) > 1 for line in lines):
        return " "
    pairs = [re.fullmatch(r"(-?\d+),(\d+)", line) for line in lines]
    if not all(pairs):
        named = any(re.search("[a-df-z]", re.sub("deg|rad", "", line), re.I) for line in lines)
        return "," if named and all("," in line for line in lines) else " "
    first, second = ([pair[at] for pair in pairs if pair] for at in (1, 2))
    if any(re.match(r"0\d", cell) for cell in second) or len(set(second)) == 1:
        return " "
    left, right = np.array(first, float), np.array(second, float)
    if not (_is_counter(right) or (left[0] >= 0 and (np.diff(left) == 1).all())):
        return " "
    decimals = np.array([line.replace(",", ".") for line in lines], float)
    if (head and "," in head[-1]) or (
        _is_even(left) and _is_even(right) and not _is_even(decimals)
    ):
        return ","
    raise ScanError(
        f"line {body[1][0]} of {path}: {lines[1]!r} may be one angle with a decimal comma, or two "
        f"columns; save the file with decimal points, or with semicolons between columns"
    )


def _is_counter(values: Array) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_even(values: Array) -> bool:
    steps = np.diff(values)
    return bool(np.ptp(steps) <= 0.02 * abs(steps[0]))


def _column(path: Path, names: list[str], rows: list[list[str]], body: list[Line]) -> int:
    """The column of angles: by its heading, or as the only one that is not a mere count."""
    columns = list(zip(*rows, strict=True))
    numeric = [
        at for at, cells in enumerate(columns) if 2 * sum(map(_is_number, cells)) > len(cells)
    ]
    for (number, line), row in zip(body, rows, strict=True):
        for at, cell in enumerate(row):
            if (
                cell
                and numeric
                and at not in numeric
                and 2 * sum(map(bool, columns[at])) <= len(rows)
            ):
                raise ScanError(f"line {number} of {path}: {line[:40]!r} is not like the others")
    headed = [at for at, name in enumerate(names) if _HEADING.search(name)]
    for candidates in (
        [at for at in headed if at in numeric] or headed,
        numeric,
        range(len(columns)),
    ):
        if len(candidates) == 1:
            return candidates[0]
    values = {
        at: np.array(
            [m[1].replace(",", ".") for m in map(_VALUE.fullmatch, columns[at]) if m], float
        )
        for at in numeric
    }
    varied = [at for at in numeric if np.ptp(values[at]) > 0]
    if len(varied) > 1 and _is_counter(values[varied[0]]):
        varied = varied[1:]
    if len(varied) != 1:
        raise ScanError(
            f"{path} has {len(numeric)} columns of numbers: put the heading 'angle' above the "
            f"right one, or keep only that column"
        )
    return varied[0]
