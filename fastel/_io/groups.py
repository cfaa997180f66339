"""The images of a folder, grouped into series by their names."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from fastel._io.errors import ScanError
from fastel._io.images import open_image
from fastel._io.numbering import natural_order, pattern
from fastel._io.roles import Role, role_of, words
from fastel._io.series import entries, is_image

_WEIGHED = 32  # of a folder's groups, the largest this many may be the projections


@dataclass(frozen=True, eq=False)
class Group:
    """Files of one folder whose names differ only in their numbers."""

    files: list[Path]

    @property
    def folder(self) -> Path:
        """Where they lie."""
        return self.files[0].parent

    @cached_property
    def prefix(self) -> str:
        """The start that all the names share, up to their counter."""
        shared = os.path.commonprefix([file.stem for file in self.files])  # noqa: RUF071
        return shared.rstrip("0123456789")

    @property
    def label(self) -> str:
        """A pattern that names them."""
        return re.sub(r"[-+]?\d+(\.\d+)?", "*", self.files[0].stem) + self.files[0].suffix

    @cached_property
    def length(self) -> int:
        """The number of files, or of frames if there is one file."""
        if len(self.files) > 1:
            return len(self.files)
        try:
            shape = open_image(self.files[0]).shape
        except (ScanError, OSError, ImportError):
            return 2  # it may be a stack; the error comes if it is chosen
        return shape[0] if len(shape) > 2 else 1

    def role(self, scan: Group | None, home: Path) -> Role | None:
        """What its name, or else its subfolder's, says beyond the name of the `scan`."""
        name, known = self.files[0].stem, Counter[str]()
        if scan is not None:
            rest = name.removeprefix(scan.prefix.rstrip("0123456789_- "))
            glued = rest != name and rest[:1].isalpha() and role_of(words(rest))  # bonebak_1
            name, known = (rest, known) if glued else (name, words(scan.files[0].stem))
        own = _beyond(words(name), known)
        if self.folder in (home, scan and scan.folder):
            return own
        outer = _beyond(words(self.folder.name), words(scan.folder.name if scan else ""))
        return Role(own.name, own.plain or outer.plain) if own and outer else own or outer

    def is_other_scan(self, scan: Group, home: Path) -> bool:
        """Whether it is a second series of projections. A sample may be called white_oak."""
        role = self.role(scan, home)
        as_long = 2 * len(self.files) > scan.length
        return len(self.files) > 1 and (role is None or (not role.plain and as_long))


def _beyond(own: Counter[str], sample: Counter[str]) -> Role | None:
    """The role in a name, without the words that it has only because the sample's name does."""
    alone = role_of(own)
    return alone if alone and alone.plain and not sample <= own else role_of(own - sample)


def groups_of(files: list[Path]) -> list[Group]:
    """The groups among the images of one folder."""
    by_pattern = defaultdict(list)
    for file in filter(is_image, files):
        by_pattern[pattern(file)].append(file)
    return [Group(sorted(by_pattern[key], key=str)) for key in sorted(by_pattern)]


def groups_below(folder: Path, skip: Path | None = None) -> Iterator[Group]:
    """The groups in a folder and its subfolders, apart from earlier outputs."""
    files, folders = entries(folder)
    yield from groups_of(files)
    for inner in natural_order(folders):
        try:
            if inner != skip and not (inner / "fastel.json").exists():
                yield from groups_of(entries(inner)[0])
        except OSError:
            continue


def likeliest(groups: list[Group], home: Path) -> Group:
    """The group that is most like projections."""
    largest = sorted(groups, key=lambda group: -len(group.files))[:_WEIGHED]
    names = {group: words(group.prefix) for group in largest}

    def rank(group: Group) -> tuple[int, ...]:
        role = group.role(None, home)
        # Beside dark_chocolate_1, the name dark_chocolate_flat_1 is plain too.
        plain = (role and role.plain) or any(
            names[other] < names[group] and (beyond := group.role(other, home)) and beyond.plain
            for other in largest
        )
        count = len(group.files)
        numbered = "*" in pattern(group.files[0])
        return (
            not plain,
            group.length > 1,
            not role,
            count > 1,
            group.folder == home,
            count,
            numbered,
        )

    return max(largest, key=rank)
