"""Folders of images that no header describes: the projections, and what lies beside them."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from fastel._io.errors import ScanError, listed, option
from fastel._io.frames import LazyFrames
from fastel._io.read.found import Choices, Found, Guess, assigned
from fastel._io.read.images import NAMES, open_image
from fastel._io.read.roles import Role, role_of, starts_with_darks_and_flats, words
from fastel._io.read.series import (
    Numbering,
    entries,
    is_image,
    matching,
    natural_order,
    open_series,
    pattern,
)

_WEIGHED = 32  # of a folder's groups, the largest this many may be the projections
_ANGLE_FILE = re.compile(r".*(angle|theta).*\.(txt|csv|tsv|dat)|.*\.((raw)?tlt|ang)")
_STRAYS = 4  # a series has at least this many frames for each single image beside it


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


def read_folder(path: Path, choices: Choices) -> Found:
    """Open a folder of projections, or the files that a pattern names."""
    home = path if path.is_dir() else path.parent
    groups = list(groups_below(home))
    candidates = groups if path.is_dir() else groups_of(matching(path))
    if not candidates:
        raise ScanError(f"{home} holds no images ({NAMES}), and no header of a scan")
    scan = likeliest(candidates, home)
    rest = [group for group in candidates if group is not scan]
    if rest and (role := scan.role(None, home)) and role.plain:
        raise ScanError(f"{path} holds only flats and darks: name the projections by a pattern")
    others = [g for g in rest if g.is_other_scan(scan, home) or g.role(scan, home) is None]
    numbering = Numbering.of(scan.files, choices.sort_by)
    first = [group for group in others if _leads(group, numbering.files[0])]
    others = [group for group in others if group not in first]
    files, notes = [group.files[0] for group in first] + numbering.files, numbering.notes()
    if path.is_dir():
        notes += _left_out(scan, others, home)
    elif others:  # the user's pattern asks for them
        parts = {scan: files} | {group: Numbering.of(group.files).files for group in others}
        joined = sorted(parts, key=lambda group: group.prefix.lower())
        files = [file for group in joined for file in parts[group]]
        notes.append(f"joined in this order: {listed(group.label for group in joined)}")
    found = Found(f"a series of {len(files)} images", open_series(files), notes=notes)
    found.numbering, found.uneven = numbering, numbering.gap()
    taken = set(files)
    beside = [Group(left) for g in groups if (left := [f for f in g.files if f not in taken])]
    _look_around(found, scan, beside, home)
    return found


def _leads(single: Group, second: Path) -> bool:
    """Whether a file without a number is the first of a split stack: scan, scan_1, scan_2."""
    file = single.files[0]
    stem = re.escape(file.stem.removesuffix(".ome"))
    number = re.fullmatch(rf"{stem}[\W_]*[xX]?(0*[12])\)?(\.ome)?", second.stem)
    if len(single.files) > 1 or file.parent != second.parent or not number:
        return False
    own, other = open_image(file), open_image(second)
    if (own.shape[-2:], own.dtype.name) != (other.shape[-2:], other.dtype.name):
        return False
    # Beside scan_0001, a single image is more likely a snapshot.
    return len(own.shape) == 3 or (len(other.shape) == 2 and len(number[1]) == 1)


def _left_out(scan: Group, others: list[Group], home: Path) -> list[str]:
    """Refuse a folder with several scans. Return a note on the single images beside the one."""
    here = [group for group in others if group.folder == scan.folder]
    if any(len(group.files) > 1 for group in here) or len(scan.files) < _STRAYS * len(here):
        raise ScanError(
            f"{scan.folder} holds several series of images "
            f"({listed(group.label for group in [scan, *here])}): name the projections by a "
            f"quoted pattern such as '{scan.folder / scan.label}', "
            f"and others with {option('flats')} and {option('darks')}"
        )
    elsewhere = [group.folder.name for group in others if len(group.files) > 1]
    if elsewhere and scan.folder != home:
        names = listed(dict.fromkeys([scan.folder.name, *elsewhere]))
        raise ScanError(f"{home} holds several scans: choose one of {names}")
    strays = listed(group.files[0].name for group in here)
    return [f"left out as no part of the series: {strays}"] if here else []


def _look_around(found: Found, scan: Group, beside: list[Group], home: Path) -> None:
    """Find flats, darks and angles: beside the projections, or else in the folder above."""
    places = list(dict.fromkeys([home, scan.folder]))
    found.guesses = _guesses(beside, scan, home)
    if "flats" not in found.guesses and scan.folder == home:
        above = _guesses(_above(scan), scan, home.parent)
        if "flats" in above:
            found.guesses, places = above | found.guesses, [home, home.parent]
    frames = LazyFrames(found.data, (0, 1, 2))
    if not (found.guesses or found.uneven) and starts_with_darks_and_flats(frames):
        found.uneven = "the series starts with darks and flats, and no log counts them"
    files = (file for place in places for file in entries(place)[0])
    lists = sorted(file for file in files if _ANGLE_FILE.fullmatch(file.name.lower()))
    if len({file.stem for file in lists}) == 1:  # .tlt is .rawtlt as refined by alignment
        lists = [file for file in lists if file.suffix.lower() == ".tlt"] or lists
    if len(lists) > 1:
        names = listed(file.name for file in lists)
        found.notes.append(f"several files may hold the angles, so none is taken unasked: {names}")
    elif lists:
        found.angles = lists[0]


def _above(scan: Group) -> list[Group]:
    """The groups in and below the folder above, unless it holds another scan."""
    parent, groups = scan.folder.parent, []
    try:
        for group in groups_below(parent, skip=scan.folder):
            if group.is_other_scan(scan, parent):
                return []
            groups.append(group)
    except OSError:
        return []
    return groups


def _guesses(groups: list[Group], scan: Group, home: Path) -> dict[str, Guess]:
    """The flats and darks by their names. Those named after the scan come first."""
    roles = {g: r for g in groups if (r := g.role(scan, home)) and not g.is_other_scan(scan, home)}
    by_name = {}
    for name in sorted({role.name for role in roles.values()}, reverse=True):
        plain = any(role.plain for role in roles.values() if role.name == name)
        fitting = [
            group for group, role in roles.items() if (role.name, role.plain) == (name, plain)
        ]
        files = [file for group in fitting for file in group.files]
        own = [file for file in files if scan.prefix and file.name.startswith(scan.prefix)]
        by_name[name] = Guess(natural_order(own or files), plain)
    return assigned(by_name)
