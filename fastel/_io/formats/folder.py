"""Folders of images that no header describes: the projections, and what lies beside them."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fastel._io.errors import ScanError, option
from fastel._io.found import Choices, Found, Guess
from fastel._io.frames import LazyFrames
from fastel._io.images import NAMES, open_image
from fastel._io.numbering import Numbering, natural_order, pattern
from fastel._io.roles import Role, role_of, starts_with_darks_and_flats, words
from fastel._io.series import entries, is_image, matching, open_series

_ANGLE_FILE = re.compile(r".*(angle|theta).*\.(txt|csv|tsv|dat)|.*\.((raw)?tlt|ang)")
_LISTED = 6  # names that a message gives
_STRAYS = 4  # a series has at least this many frames for each single image beside it


@dataclass(frozen=True, eq=False)
class _Group:
    """Files of one folder whose names differ only in their numbers."""

    files: list[Path]

    @property
    def folder(self) -> Path:
        return self.files[0].parent

    @property
    def prefix(self) -> str:
        """The start that all the names share, up to their counter."""
        return os.path.commonprefix([file.stem for file in self.files]).rstrip("0123456789")

    @property
    def label(self) -> str:
        return re.sub(r"[-+]?\d+(\.\d+)?", "*", self.files[0].stem) + self.files[0].suffix

    def role(self, scan: _Group | None, home: Path) -> Role | None:
        """What its name, or else its subfolder's, says beyond the name of the `scan`."""
        name, known = self.files[0].stem, Counter[str]()
        if scan is not None:
            glued = scan.prefix.rstrip("0123456789_- ")  # as in samplebak_0001
            rest = name.removeprefix(glued)
            is_glued = rest[:1].isalpha() and role_of(words(rest))
            name, known = (rest, known) if is_glued else (name, words(scan.files[0].stem))
        own = role_of(words(name) - known)
        if self.folder in (home, scan and scan.folder):
            return own
        outer = role_of(words(self.folder.name) - words(scan.folder.name if scan else ""))
        return Role(own.name, own.plain or outer.plain) if own and outer else own or outer

    def is_scan(self, scan: _Group, home: Path) -> bool:
        """Whether it is a second scan. A sample may be called white_oak."""
        role = self.role(scan, home)
        as_long = 2 * len(self.files) > len(scan.files)
        return len(self.files) > 1 and (role is None or (not role.plain and as_long))


def _groups(files: list[Path]) -> list[_Group]:
    """The series among the images of one folder."""
    by_pattern = defaultdict(list)
    for file in filter(is_image, files):
        by_pattern[pattern(file)].append(file)
    return [_Group(sorted(by_pattern[key])) for key in sorted(by_pattern)]


def _below(folder: Path) -> Iterator[_Group]:
    """The series in a folder and its subfolders, apart from earlier outputs."""
    files, folders = entries(folder)
    yield from _groups(files)
    for inner in natural_order(folders):
        try:
            if not (inner / "fastel.json").exists():
                yield from _groups(entries(inner)[0])
        except OSError:
            continue


def _likeliest(groups: list[_Group], home: Path) -> _Group:
    """The series that is most like projections."""

    def rank(group: _Group) -> tuple[int, ...]:
        role = group.role(None, home)
        # Beside dark_chocolate_1, the name dark_chocolate_flat_1 says more.
        extends = any(
            group.role(other, home) for other in groups[:_LISTED] if _within(other, group)
        )
        return (
            not (role and role.plain) and not extends,
            len(group.files) > 1,
            group.folder == home and role is None,
            len(group.files),
        )

    return max(groups, key=rank)


def _within(shorter: _Group, longer: _Group) -> bool:
    same = shorter.folder == longer.folder and len(shorter.files) > 1
    return same and words(shorter.files[0].stem) < words(longer.files[0].stem)


def read_folder(path: Path, choices: Choices) -> Found:
    """Open a folder of projections, or the files that a pattern names."""
    home = path if path.is_dir() else path.parent
    groups = list(_below(home))
    candidates = groups if path.is_dir() else _groups(matching(path))
    if not candidates:
        raise ScanError(f"{home} holds no images ({NAMES}), and no header of a scan")
    scan = _likeliest(candidates, home)
    rest = [group for group in candidates if group is not scan]
    if rest and (role := scan.role(None, home)) and role.plain:
        raise ScanError(f"{path} holds only flats and darks: name the projections by a pattern")
    unnamed = [g for g in rest if g.is_scan(scan, home) or g.role(scan, home) is None]
    numbering, notes = Numbering.of(scan.files, choices.sort_by), []
    first = [group for group in unnamed if _leads(group, numbering)]
    files = [group.files[0] for group in first] + numbering.files
    unnamed = [group for group in unnamed if group not in first]
    if path.is_dir():
        notes += _only_scan(scan, unnamed, home)
    elif unnamed:
        joined = sorted([_Group(files), *unnamed], key=lambda group: group.prefix.lower())
        files = [
            f for g in joined for f in (files if g.files is files else Numbering.of(g.files).files)
        ]
        notes.append(f"joined in this order: {', '.join(g.label for g in joined[:_LISTED])}")
    found = Found(f"a series of {len(files)} images", open_series(files), notes=notes)
    found.numbering, found.uneven = numbering, numbering.gap()
    if numbering.by is not None:
        notes.append(f"files sorted by number {numbering.by + 1} in their names")
    taken = set(files)
    beside = [_Group(left) for g in groups if (left := [f for f in g.files if f not in taken])]
    places = list(dict.fromkeys([home, scan.folder]))
    found.guesses = _guesses(beside, scan, home)
    if "flats" not in found.guesses and scan.folder == home:
        above = _guesses(_above(scan), scan, home.parent)
        if "flats" in above:
            found.guesses, places = above | found.guesses, [home, home.parent]
    if not (found.guesses or found.uneven) and starts_with_darks_and_flats(
        LazyFrames(found.data, (0, 1, 2))
    ):
        found.uneven = "the series starts with darks and flats, and no log counts them"
    found.angles = _angle_list(places, notes)
    return found


def _leads(single: _Group, series: Numbering) -> bool:
    """Whether a file without a number is the first of a split stack: scan, scan_1, scan_2."""
    file, second = single.files[0], series.files[0]
    stem = file.stem.removesuffix(".ome")
    number = re.fullmatch(rf"{re.escape(stem)}[\W_]*[xX]?(0*[12])\)?(\.ome)?", second.stem)
    if len(single.files) > 1 or file.parent != second.parent or not number:
        return False
    own, other = open_image(file), open_image(second)
    if (own.shape[-2:], own.dtype) != (other.shape[-2:], other.dtype):
        return False
    # Beside scan_0001, a single image is more likely a snapshot.
    return len(own.shape) == 3 or (len(other.shape) == 2 and len(number[1]) == 1)


def _only_scan(scan: _Group, others: list[_Group], home: Path) -> list[str]:
    """Refuse a folder with several scans. Return a note on the single images that are left out."""
    here = [group for group in others if group.folder == scan.folder]
    if any(len(g.files) > 1 for g in here) or len(scan.files) < _STRAYS * len(here):
        raise ScanError(
            f"{scan.folder} holds several series of images "
            f"({', '.join(group.label for group in [scan, *here][:_LISTED])}): name the projections "
            f"by a quoted pattern such as '{scan.folder / scan.label}', "
            f"and others with {option('flats')} and {option('darks')}"
        )
    elsewhere = [group.folder.name for group in others if len(group.files) > 1]
    if elsewhere and scan.folder != home:
        names = list(dict.fromkeys([scan.folder.name, *elsewhere]))
        raise ScanError(f"{home} holds several scans: choose one of {', '.join(names[:_LISTED])}")
    strays = ", ".join(group.files[0].name for group in here[:_LISTED])
    return [f"left out as no part of the series: {strays}"] if here else []


def _above(scan: _Group) -> list[_Group]:
    """The series in and below the folder above, unless it holds another scan."""
    parent, groups = scan.folder.parent, []
    try:
        for group in _below(parent):
            if group.folder != scan.folder:
                if group.is_scan(scan, parent):
                    return []
                groups.append(group)
    except OSError:
        return []
    return groups


def _guesses(groups: list[_Group], scan: _Group, home: Path) -> dict[str, Guess]:
    """The flats and darks by their names. Those named after the scan come first."""
    named = [(g, r) for g in groups if (r := g.role(scan, home)) and not g.is_scan(scan, home)]
    guesses = {}
    for name in ("flats", "darks", "either"):
        fitting = [(group, role) for group, role in named if role.name == name]
        plain = any(role.plain for _, role in fitting)
        files = [file for group, role in fitting if role.plain == plain for file in group.files]
        if not files:
            continue
        files = [
            file for file in files if scan.prefix and file.name.startswith(scan.prefix)
        ] or files
        free = (
            name
            if name != "either"
            else next((r for r in ("flats", "darks") if r not in guesses), "")
        )
        if free:
            guesses[free] = Guess(
                natural_order(files), plain and name != "either", name == "either"
            )
    return guesses


def _angle_list(places: list[Path], notes: list[str]) -> Path | None:
    files = [file for place in places for file in entries(place)[0]]
    lists = sorted(file for file in files if _ANGLE_FILE.fullmatch(file.name.lower()))
    refined = [file for file in lists if file.suffix.lower() == ".tlt"]
    if len(lists) > 1 and not (len(refined) == 1 and len({file.stem for file in lists}) == 1):
        names = ", ".join(file.name for file in lists[:_LISTED])
        notes.append(f"several files may hold the angles, so none is taken unasked: {names}")
        return None
    return next(iter(refined or lists), None)
