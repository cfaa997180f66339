"""Text files in any encoding, and headers of keys and values."""

from __future__ import annotations

import codecs
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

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


class Header:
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
    def of_ini(cls, path: Path, *sections: str) -> Header:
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
