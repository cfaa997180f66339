"""From a file, a folder or a pattern of names to the reader of its scan."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

from fastel._io.errors import ScanError, listed, option
from fastel._io.formats import FORMATS, format_of
from fastel._io.formats.folder import read_folder
from fastel._io.found import Choices, Format, Found
from fastel._io.images import NAMES
from fastel._io.series import entries, is_image, matching

PathLike = str | os.PathLike[str]


def open_any(path: Path, choices: Choices = Choices()) -> Found:  # noqa: B008
    """Open a file, a folder or a pattern of names."""
    found = _open(path, choices)
    applies = {
        "dataset": (choices.dataset, found.catalogue, "named datasets"),
        "window": (choices.window, found.setup.windows, "energy windows"),
        "sort_by": (choices.sort_by, found.numbering, "files whose order is open"),
    }
    for name, (given, present, what) in applies.items():
        if given is not None and not present:
            raise ScanError(f"{path} has no {what}, so {option(name)} does not apply")
    return found


def _open(path: Path, choices: Choices) -> Found:
    if path.is_dir():
        files, folders = entries(path)
        headers = _headers(files)
        if not headers and not any(map(is_image, files)):
            headers = _headers(file for folder in folders for file in _files_if_allowed(folder))
        return _by_headers(path, headers, choices) if headers else read_folder(path, choices)
    if not path.exists():
        files = matching(path)
        if not files:
            raise FileNotFoundError(f"{path} does not exist")
        if len(files) > 1:
            return _by_pattern(path, files, choices)
        path = files[0]
    if not path.is_file():
        raise ScanError(f"{path} is a pipe or a device, but a scan must be a file or a folder")
    if not path.stat().st_size:
        raise ScanError(f"{path} is empty")
    kind = format_of(path)
    if kind is None:
        names = ", ".join(kind.name for kind in FORMATS if kind.name)
        raise ScanError(f"{path} is not in a format that fastel reads ({names})")
    return kind.read(path, choices)


def _files_if_allowed(folder: Path) -> list[Path]:
    try:
        return entries(folder)[0]
    except OSError:
        return []


def _headers(files: Iterable[Path]) -> dict[Path, Format]:
    """Those of the files that describe a scan."""
    headers = {}
    for file in sorted(file for file in files if not is_image(file)):
        try:
            kind = format_of(file)
        except OSError:  # a file that may have nothing to do with the scan
            continue
        if kind and kind.is_header and kind.is_header(file):
            headers[file] = kind
    # A vendor's reconstruction leaves a copy of the header behind.
    originals = {
        p: kind for p, kind in headers.items() if not re.search("_rec(on)?$", p.stem, re.I)
    }
    return originals or headers


def _by_headers(path: Path, headers: dict[Path, Format], choices: Choices) -> Found:
    (first, kind), *others = headers.items()
    if not others:
        return kind.read(first, choices)
    if kind.read_several and all(other is kind for _, other in others):
        return kind.read_several(list(headers), choices)
    names = listed(os.path.relpath(header, path) for header in headers)
    raise ScanError(f"{path} holds several scans: name the header of one ({names})")


def _by_pattern(pattern: Path, files: list[Path], choices: Choices) -> Found:
    """A header beside the images counts if the pattern names just its frames."""
    if not all(map(is_image, files)):
        if headers := _headers(files):
            return _by_headers(pattern.parent, headers, choices)
        raise ScanError(f"{pattern} names several files, and not all are images ({NAMES})")
    notes = []
    for header, kind in _headers(entries(pattern.parent)[0]).items():
        try:
            found = kind.read(header, choices)
        except ScanError as error:
            notes.append(f"{header.name} is not used: {error}")
            continue
        if set(found.data.verify()) == set(files):
            return found
    found = read_folder(pattern, choices)
    found.notes += notes
    return found
