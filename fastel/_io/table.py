"""Tables of numbers as programs, editors and spreadsheets save them."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError
from fastel._io.text import NUMBER

VALUE = re.compile(rf"({NUMBER})\s*(°|m?deg(?:rees?)?|m?rad(?:ians?)?)?", re.I)
# A spreadsheet's #N/A or #DIV/0! is a bad value, and the # of "Proj #" a word.
_COMMENT = re.compile(
    r"(?:^|(?<=[\d°.,;])|(?<=deg)|(?<=rad))\s?#(?!N/A|[A-Z/0]+[!?])|(?<!:)//|^%|^```"
)
_VALUE_LIKE = re.compile(r"[(~<>]*[-+]?(\.?\d|(nan|inf(inity)?|n/?a)$)|#\w", re.I)
# pandas heads unnamed columns with their numbers, and the index with nothing.
_PANDAS = re.compile(r'("")?([,;\t]\d)+')
_WIDEST = 1000  # columns

Line = tuple[int, str]


@dataclass(frozen=True)
class Table:
    """Cells of text, in rows of one width."""

    path: Path
    title: str  # all that stands above the values
    names: list[str]  # of the columns, with their units; empty if they have none
    rows: list[list[str]]
    lines: list[Line]  # where each row is in the file

    @classmethod
    def of(cls, path: Path, text: str) -> Table:
        """Find the values. A single row of them, or a printed array, is taken as a column."""
        head, body = _split_header(path, text)
        separator = _separator(path, [line for _, line in head], body)
        try:
            while head and _is_flawed_row(head[-1][1], separator):
                body.insert(0, head.pop())
            rows = [_fields(line, separator) for _, line in body]
            headings = [_fields(line, separator, heading=True) for _, line in head[-2:]]
        except csv.Error as error:
            raise ScanError(f"{path} is not a table ({error})") from None
        title = " ".join(line for _, line in head)
        printed = separator != ";" and "[" in body[0][1] and "]" not in body[0][1]
        if len(rows) == 1 or printed:
            cells = [(at, cell) for at, row in zip(body, rows, strict=True) for cell in row if cell]
            if len(cells) > 1 and not _VALUE_LIKE.match(cells[0][1]):
                title += " " + cells.pop(0)[1]
            if not cells:
                raise ScanError(f"{path} holds no angles: no line of it is a number")
            return cls(path, title, [], [[cell] for _, cell in cells], [at for at, _ in cells])
        if separator == " " and len(set(map(len, rows))) > 1:  # nothing shows which cell is missing
            usual = Counter(map(len, rows)).most_common(1)[0][0]
            number, line = next(at for at, row in zip(body, rows, strict=True) if len(row) != usual)
            raise ScanError(f"line {number} of {path}: {line[:40]!r} is not like the others")
        names = _names(headings, rows, exact=separator == " ")
        width = max(map(len, [names, *rows]))
        if width > _WIDEST:
            raise ScanError(f"{path} has {width} columns, and is not a table of angles")
        names = names and _padded(names, width)
        return cls(path, title, names, [_padded(row, width) for row in rows], body)

    def column(self, at: int) -> list[str]:
        """The cells of one column."""
        return [row[at] for row in self.rows]

    def numbers(self, at: int) -> Array:
        """Those cells of a column that are numbers."""
        matches = filter(None, map(VALUE.fullmatch, self.column(at)))
        return np.array([float(match[1].replace(",", ".")) for match in matches])


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit of angles."""
    return VALUE.fullmatch(cell) is not None


def is_counter(values: Array) -> bool:
    """Whether these are 0, 1, 2 ... or 1, 2, 3 ..."""
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _padded(row: list[str], width: int) -> list[str]:
    return row + [""] * (width - len(row))


def _names(headings: list[list[str]], rows: list[list[str]], exact: bool) -> list[str]:
    """The names of the columns, joined with the units that may stand below them."""
    filled = max((at + 1 for row in rows for at, cell in enumerate(row) if cell), default=1)
    fitting = [
        row
        for row in headings
        if (len(row) == filled if exact else len(row) >= filled)
        and not all(map(is_number, filter(None, row)))
    ]
    joined = itertools.zip_longest(*fitting, fillvalue="")
    return [" ".join(filter(None, parts)) for parts in joined]


def _is_flawed_row(line: str, separator: str) -> bool:
    """Whether a line above the values is one of them, with a cell that is empty or odd."""
    numbers = [is_number(cell) for cell in _fields(line, separator)]
    if separator == " " or len(numbers) < 2 or line.startswith("#") or _PANDAS.fullmatch(line):
        return False
    return numbers[0] or sum(numbers) > 1


def _pattern(line: str) -> list[bool]:
    """Which words of a line are values."""
    cells = [cell.strip("\"'[]") for cell in re.split(r"[\s,;|]+", line)]
    return [bool(_VALUE_LIKE.match(cell)) for cell in cells if cell]


def _split_header(path: Path, text: str) -> tuple[list[Line], list[Line]]:
    """The lines above the values, and the numbered lines from there on, without comments."""
    comments: list[Line] = []
    lines: list[Line] = []
    for number, line in enumerate(text.splitlines(), 1):
        content, *comment = _COMMENT.split(re.sub(" +", " ", line).lstrip(" "), maxsplit=1)
        if content.strip(" \t,;|\"'") and not re.fullmatch(r"[-=|:+ ]{3,}", content):  # a rule
            lines.append((number, content.rstrip(" ")))
        elif comment:
            comments.append((number, "#" + comment[0].strip(" ")))
    patterns = [_pattern(line) for _, line in lines]
    # A title may hold numbers too, but not in the places where the values do.
    typical = patterns[(len(lines) + 1) // 2 - (len(lines) == 1)] if lines else []
    valued = [any(own) and (all(own) or own == typical) for own in patterns]
    if not any(valued):
        raise ScanError(f"{path} holds no angles: no line of it is a number")
    start = valued.index(True)
    # Settings above the table have their own headings, with one line of values under each.
    last = len(valued) - 1 - valued[::-1].index(True)
    while 0 < start < last and len(typical) > 1 and not any(patterns[start + 1]):
        start = valued.index(True, start + 1)
    if start + 1 < len(lines) and _PANDAS.fullmatch(lines[start][1]):
        start += lines[start + 1][1][0] not in ',;\t"'
    above = [at for at in sorted(comments + lines[:start]) if at[0] < lines[start][0]]
    return above, lines[start:]


def _fields(line: str, separator: str, heading: bool = False) -> list[str]:
    line = line.removeprefix("#") if heading else line
    if heading and separator in " :":  # a unit in brackets belongs to the word before it
        return re.findall(r"[^\s:]+(?: ?[(\[][^)\]]{0,40}[)\]]| #)?", line)
    line = line if heading else re.sub(r"[\[\]]", "", line)
    if separator == " ":
        cells = re.sub(r"(?<=\d)\s(?=°|m?deg|m?rad)", "", line).split()
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _separator(path: Path, head: list[str], body: list[Line]) -> str:
    """What parts the columns. The hard case is a comma, which may also mark decimals."""
    lines = [re.sub(r'"[^"]*"', "0.0", line).strip() for _, line in body]
    text = "\n".join(lines)
    if all(re.match(r"\d+ ?:\s", line) for line in lines):
        return ":"
    for mark in ";\t|":
        if mark in text:
            return mark
    if "," not in text:
        return "\t" if any("\t" in line for _, line in body) and " " not in text else " "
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
    if head and re.fullmatch(r"[^,]*,\S[^,]*", head[-1]):
        return ","
    left, right = np.array(first, float), np.array(second, float)
    if not (is_counter(right) or (left[0] >= 0 and (np.diff(left) == 1).all())):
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


def _is_even(values: Array) -> bool:
    steps = np.diff(values)
    return bool(np.ptp(steps) <= 0.02 * abs(steps[0]))
