"""Text files in any encoding: headers of keys and values, and tables of numbers."""

from __future__ import annotations

import codecs
import csv
import itertools
import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError

NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
_LARGEST = 64_000_000  # bytes; a larger file is not a header or a table of angles
_EXTREME = 1e12  # no count, length or angle of an instrument is this large, or its inverse
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, end: bytes = b"\x1a") -> str:
    """The text of a file up to the mark of its `end`, made `plain`."""
    with path.open("rb") as file:
        raw = file.read(_LARGEST)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    start = raw[:256]
    if encoding == "utf-8-sig" and start.count(0) > len(start) // 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding == "utf-8-sig" and end and (mark := re.search(end, raw, re.I)):
        raw = raw[: mark.start()]
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")  # digits are the same in every code page
    text = text.rstrip("\x1a\0")
    if "\0" in text or len(raw) == _LARGEST:
        raise ScanError(f"{path} is not a text file")
    return plain(text)


def plain(text: str) -> str:
    """Text without typographic variants of digits, signs and spaces."""
    text = unicodedata.normalize("NFKC", text.replace("\u00ba", "°"))
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", re.sub("[\u2212\u2013]", "-", text))


def squeezed(text: str) -> str:
    """A key without what its writers vary: case, spaces, underscores and how micro is spelt."""
    return re.sub(r"[\s_!]+", "", text).lower().replace("\u03bc", "u")


def mentions(start: bytes, *phrases: str) -> bool:
    """Whether the first bytes of a file, in any encoding, hold all these phrases."""
    text = squeezed(re.sub(rb"[^\x20-\x7e]", b"", start).decode())
    return all(squeezed(phrase) in text for phrase in phrases)


class Keys:
    """Keys and their values. A key may repeat, which a dictionary or configparser would hide."""

    def __init__(self, path: Path, lines: Iterable[str], separator: str, whole: str = "") -> None:
        self.path = path
        lines = list(lines)
        # Beside decimal points anywhere in the `whole` file, a comma could as well part thousands.
        pointed = rf"(?m){separator}\s*[-+]?\d+\.\d+\s*$"
        self._has_points = re.search(pointed, whole or "\n".join(lines)) is not None
        self._values: defaultdict[str, list[str]] = defaultdict(list)
        for line in lines:
            key, _, value = line.partition(separator)
            if value.strip():
                self._values[squeezed(key)].append(value.strip().strip('"'))

    @classmethod
    def of_ini(cls, path: Path, *sections: str) -> Keys:
        """The keys in these sections of an INI file."""
        lines, inside, wanted = [], False, {f"[{squeezed(name)}]" for name in sections}
        every = read_text(path).splitlines()
        for line in every:
            if line.lstrip().startswith("["):
                inside = squeezed(line.split(";")[0]) in wanted
            elif inside:
                lines.append(line)
        return cls(path, lines, "=", "\n".join(every))

    def __contains__(self, key: str) -> bool:
        return squeezed(key) in self._values

    def every(self, key: str) -> list[str]:
        """All values of a key, in the file's order."""
        return self._values.get(squeezed(key), [])

    def text(self, key: str, default: str | None = None) -> str:
        """The one value of a key, which must be there unless it has a default."""
        values = self.every(key) or ([] if default is None else [default])
        if not values:
            raise ScanError(f"{self.path} lacks the key {key!r}")
        if len(set(map(squeezed, values))) > 1:
            raise ScanError(f"{self.path} gives {key!r} several values")
        return values[0]

    def word(self, key: str, default: str | None = None) -> str:
        """The value of a key that is one of several words, squeezed."""
        return squeezed(self.text(key, default))

    def parse(self, key: str, text: str) -> float:
        """The number that is a key's value, or a part of it."""
        value = math.nan
        if re.fullmatch(NUMBER, text) and not ("," in text and self._has_points):
            value = float(text.replace(",", "."))
        if not abs(value) < _EXTREME:
            raise ScanError(f"{key!r} in {self.path} is {text[:40]!r}, which is not a number")
        return value

    def number(self, key: str, default: float | None = None) -> float:
        """The number that a key has."""
        if default is not None and key not in self:
            return default
        return self.parse(key, self.text(key))

    def positive(self, key: str, default: float | None = None) -> float:
        """A length or the like."""
        value = self.number(key, default)
        if key in self and value < 1 / _EXTREME:
            raise ScanError(f"{key!r} in {self.path} is {value:g}, but must be positive")
        return value

    def optional(self, key: str) -> float | None:
        """A length or the like, which is absent or 0 where it is not known."""
        return self.positive(key) if self.number(key, 0.0) else None

    def count(self, key: str, default: int | None = None, least: int = 1) -> int:
        """A whole number."""
        value = self.number(key, default)
        if key in self and (value != int(value) or value < least):
            raise ScanError(f"{key!r} in {self.path} is {value:g}, which is not a count")
        return int(value)


VALUE = re.compile(rf"({NUMBER})\s*(°|m?deg(?:rees?)?|m?rad(?:ians?)?)?", re.I)
# A spreadsheet's #N/A or #DIV/0! is a bad value, and the # of "Proj #" a word.
_COMMENT = re.compile(
    r"(?:^|(?<=[\d°.,;])|(?<=deg)|(?<=rad))\s?#(?!N/A|[A-Z/0]+[!?])|(?<!:)//|^%|^```"
)
_VALUE_LIKE = re.compile(r"[(~<>]*[-+]?(\.?\d|(nan|inf(inity)?|n/?a)$)|#\w", re.I)
# pandas heads unnamed columns with their numbers, and the index with nothing.
_PANDAS = re.compile(r'("")?([,;\t]\d)+')
_WIDEST = 1000  # columns

NumberedLine = tuple[int, str]


@dataclass(frozen=True)
class TextTable:
    """Cells of text, in rows of one width."""

    path: Path
    title: str  # all that stands above the values
    names: list[str]  # of the columns, with their units; empty if they have none
    rows: list[list[str]]
    lines: list[NumberedLine]  # where each row is in the file

    @classmethod
    def of(cls, path: Path, text: str) -> TextTable:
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


def _split_header(path: Path, text: str) -> tuple[list[NumberedLine], list[NumberedLine]]:
    """The lines above the values, and the numbered lines from there on, without comments."""
    comments: list[NumberedLine] = []
    lines: list[NumberedLine] = []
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


def _separator(path: Path, head: list[str], body: list[NumberedLine]) -> str:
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
