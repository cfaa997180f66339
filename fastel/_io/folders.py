"""Folders of images: their natural order, and the flats, darks and angles beside them."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, option
from fastel._io.found import Found
from fastel._io.images import SUFFIXES, open_series

_NUMBER = re.compile(r"((?:(?<![^_ ])-)?\d+(?:\.\d+)?)")
_ROLES = {
    "flats": r"(flat|white|bright)s?(fields?)?|ff|ob|openbeam|refs?",
    "darks": r"darks?(fields?)?|df|dc",
}
_ANGLE_FILE = r".*(angle|theta).*\.(txt|csv|tsv|dat)|.*\.(raw)?tlt"


def natural_order(paths: list[Path]) -> list[Path]:
    """Sort names as people do: 9 before 10, and tilt_-20 before tilt_-10."""

    def key(path: Path) -> list[float | str]:
        parts = _NUMBER.split(str(path.with_suffix("")).lower())
        return [float(part) if at % 2 else part for at, part in enumerate(parts)]

    return sorted(sorted(paths), key=key)


def images_in(folder: Path) -> list[Path]:
    """The images of a folder in natural order, without hidden files."""
    return natural_order([p for p in _visible(folder) if p.suffix.lower() in SUFFIXES])


def matching(pattern: Path) -> list[Path]:
    """The files that a pattern such as ``scan/proj_*.tif`` names, in natural order."""
    if not pattern.parent.is_dir():
        return []
    visible = set(_visible(pattern.parent))
    return natural_order([p for p in pattern.parent.glob(pattern.name) if p in visible])


def _visible(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if not path.name.startswith(".")]


def _words(path: Path) -> set[str]:
    return set(re.findall("[a-z]+", path.stem.lower()))


def _role(words: set[str]) -> str:
    roles = (role for role, names in _ROLES.items() if any(re.fullmatch(names, w) for w in words))
    return next(roles, "data")


def _sort_out(folder: Path, beside: bool = False) -> dict[str, list[Path]]:
    """The images of a folder, by what their names say. `beside`: the scan may be in a subfolder."""
    files = images_in(folder)
    # In dark_chocolate_001.tif and dark_chocolate_flat.tif, the shared words name the sample.
    shared = set.intersection(*map(_words, files)) if files else set()
    if beside and len({frozenset(_words(file)) for file in files}) == 1:
        shared = set()
    roles: dict[str, list[Path]] = {"data": [], "flats": [], "darks": []}
    for file in files:
        roles[_role(_words(file) - shared)].append(file)
    return roles


def _with_subfolders(folder: Path) -> tuple[dict[str, list[Path]], list[Path]]:
    """The images in and below a folder by role, and the subfolders that may hold projections."""
    roles: dict[str, list[Path]] = {"data": [], "flats": [], "darks": []}
    others = []
    for inner in natural_order([path for path in _visible(folder) if path.is_dir()]):
        try:
            files = images_in(inner)
        except OSError:
            continue
        if _role(_words(inner)) != "data":
            roles[_role(_words(inner))] += files
        elif len(files) > 1 and not (inner / "fastel.json").exists():  # that marks an output
            others.append(inner)
    here = _sort_out(folder, beside=bool(others))
    return {role: here[role] + roles[role] for role in roles}, others


def read_folder(path: Path) -> Found:
    """Open a folder of projections, or the files that a pattern names."""
    folder = path if path.is_dir() else path.parent
    roles, inner = _with_subfolders(folder)
    places = [folder]
    if not path.is_dir():
        roles["data"] = matching(path)
    elif len(inner) == 1 and len(_series(roles["data"])) == len(roles["data"]):
        roles["data"] = []  # single images beside the scan, such as an earlier result
        roles = {role: roles[role] + files for role, files in _sort_out(inner[0]).items()}
        places += inner
    elif not roles["data"]:
        hint = f"; choose one of {', '.join(p.name for p in inner[:6])}" if inner else ""
        raise ScanError(f"{folder} holds no TIFF or PNG projections{hint}")
    if len(places) == 1 and not roles["flats"]:
        places += _borrow(folder, roles)
    files = roles.pop("data")
    if not files:
        raise ScanError(f"{places[-1]} holds only flats and darks")
    files, strays = _main_series(files) if path.is_dir() else (files, [])
    found = Found(f"a series of {len(files)} images", open_series(files), gap=_gap(files))
    if strays:
        found.notes.append(f"left out as no part of the series: {', '.join(strays[:6])}")
    for role, frames in roles.items():
        frames = natural_order(list(set(frames) - set(files)))
        if frames:
            found.loose[role] = frames
    lists = [p for at in places for p in _visible(at) if re.fullmatch(_ANGLE_FILE, p.name.lower())]
    if len(lists) == 1:
        found.default_angles = lists[0]
    return found


def _borrow(folder: Path, roles: dict[str, list[Path]]) -> list[Path]:
    """Take flats and darks from the folder above, if it holds no other scan."""
    try:
        above, scans = _with_subfolders(folder.parent)
    except OSError:
        return []
    if scans != [folder] or not above["flats"]:
        return []
    roles["flats"], roles["darks"] = above["flats"], roles["darks"] or above["darks"]
    return [folder.parent]


def _series(files: list[Path]) -> dict[str, list[Path]]:
    """Group files whose names differ only in their numbers."""
    groups: dict[str, list[Path]] = {}
    for file in files:
        groups.setdefault(_NUMBER.sub("*", file.stem).lower(), []).append(file)
    return groups


def _main_series(files: list[Path]) -> tuple[list[Path], list[str]]:
    """The one series among the files, and the names of single images beside it."""
    groups = _series(files)
    main, *others = sorted(groups.values(), key=len, reverse=True)
    if others and (len(others[0]) > 1 or len(main) < 4 * len(others)):
        raise ScanError(
            f"{files[0].parent} holds several series of images ({', '.join(list(groups)[:6])}): "
            f"name the projections by a quoted pattern such as "
            f"'{files[0].parent / _NUMBER.sub('*', main[0].name)}', "
            f"and others with {option('flats')} and {option('darks')}"
        )
    return main, [other[0].name for other in others]


def _gap(files: list[Path]) -> str:
    """Describe the first hole in the files' numbering."""
    numbers = [_NUMBER.findall(file.stem) for file in files]
    if len(files) < 4 or len(set(map(len, numbers))) > 1:
        return ""
    for column in np.array(numbers, float).T:
        steps: Array = np.diff(column)
        if np.median(steps) == 1 and steps.min() == 1 and steps.max() > 1:
            at = int(np.argmax(steps > 1))
            return f"files are missing between {files[at].name} and {files[at + 1].name}"
    return ""
