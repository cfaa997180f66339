"""Which array is which in files that hold several: DXchange, NXtomo, MATLAB and .npz."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fastel._io.errors import ScanError, option
from fastel._io.found import Found
from fastel._io.stored import Stored

_ROLES = {
    "flats": r"(data|images?)_?(white|flat)|(flat|white|bright)s?(_?(field|frame|image)s?|_ar)?",
    "darks": r"(data|images?)_?dark|darks?(_?(field|frame|image)s?|_ar)?",
    "mask": r"valid|mask",
    "background": r"delayeds?|randoms|background",
    "angles": r"(rot(ation)?|tilt|proj(ection)?)?_?(theta|angle|tilt)s?_?(rad|deg)?(ians|rees)?",
    "positions": r"(radial|positions?)(_\w+)?",
    "pixel_size": r"(x_|actual_)?pixel_?size(_x)?(_(mm|um|nm|cm))?",
}
_DATA = r"data|proj(ection)?s?|sino.*|prompts|counts|tomo"
_UNITS = {
    "m": r"m|met(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "um": "[u\u00b5\u03bc]m|microns?|micromet(er|re)s?",
    "nm": r"nm|nanomet(er|re)s?",
}


def leaf(name: str) -> str:
    """The last part of a dataset's name, in lower case."""
    return name.rsplit("/", 1)[-1].lower()


def length_unit(item: Stored) -> str | None:
    """The unit of a length, from its attribute or the end of its name."""
    text = item.unit.lower() or leaf(item.name).rsplit("_", 1)[-1]
    return next((unit for unit, names in _UNITS.items() if re.fullmatch(names, text)), None)


def lookup(catalogue: dict[str, Stored], name: str) -> Stored | None:
    """The dataset of this name, with or without its leading slash."""
    return catalogue.get(name) or catalogue.get("/" + name) or catalogue.get(name.lstrip("/"))


def listing(catalogue: dict[str, Stored]) -> str:
    """The largest arrays of a file, for a message."""
    items = sorted(catalogue.values(), key=lambda item: -int(np.prod(item.shape)))
    text = ", ".join(f"{item.name} {item.shape}" for item in items[:6])
    return text + (", ..." if len(items) > 6 else "") if items else "no numeric arrays"


def identify(
    path: Path, kind: str, catalogue: dict[str, Stored], dataset: str | None, entry: str = ""
) -> Found:
    """Pick the projections among a file's arrays, and the arrays that go with them."""
    data = _projections(path, catalogue, dataset, entry)
    found = Found(kind, data, catalogue=catalogue, any_order=kind != "HDF5")
    for role, pattern in _ROLES.items():
        images = role in ("flats", "darks", "mask", "background")
        item = _nearest(catalogue, data, pattern, images)
        if item is not None:
            found.parts[role] = item
    if kind == "HDF5" and data.name.startswith("/exchange"):
        found.format, found.default_angles = "DXchange", "0:180"  # the standard's default
    _read_keys(found)
    _read_pixel_size(found)
    return found


def _is_image(item: Stored) -> bool:
    return len(item.shape) in (2, 3) and sum(size > 1 for size in item.shape) >= 2


def _projections(path: Path, catalogue: dict[str, Stored], name: str | None, entry: str) -> Stored:
    if name is not None:
        item = lookup(catalogue, name)
        if item is None:
            _raise_broken(catalogue, lambda broken: f"/{name.strip('/')}/".startswith(broken + "/"))
            raise ScanError(f"{path} has no dataset {name!r}; it holds {listing(catalogue)}")
        return item
    if "/exchange/data" in catalogue:
        return catalogue["/exchange/data"]
    images = {
        name: item
        for name, item in catalogue.items()
        if _is_image(item) and not any(re.fullmatch(p, leaf(name)) for p in _ROLES.values())
    }
    # NeXus links one stack under several names; the detector's is the original.
    for pattern in (r".*/instrument/detector/data", r".*/data/data", rf"(.*/)?({_DATA})", ".*"):
        names = [name for name in images if re.fullmatch(pattern, name.lower())]
        names = [name for name in names if name.startswith(f"/{entry}/")] or names
        if len(names) == 1:
            return images[names[0]]
        if names:
            raise ScanError(
                f"{path} holds several arrays that could be the projections: name one with "
                f"{option('dataset')}: {listing({name: images[name] for name in names})}"
            )
        _raise_broken(catalogue, lambda broken: leaf(broken) == "data")
    _raise_broken(catalogue, lambda broken: True)
    raise ScanError(
        f"{path} has no dataset of projections (such as /exchange/data); "
        f"it holds {listing(catalogue)}"
    )


def _raise_broken(catalogue: dict[str, Stored], matters: Callable[[str], bool]) -> None:
    for name, item in catalogue.items():
        if hasattr(item, "fault") and matters(name):
            item.verify()


def _nearest(
    catalogue: dict[str, Stored], data: Stored, pattern: str, image: bool
) -> Stored | None:
    """The array of a matching name that lies closest to the projections in the file's tree."""
    home = data.name.split("/")[:-1]

    def rank(item: Stored) -> tuple[bool, int]:
        groups = item.name.split("/")[:-1]
        shared = next(
            (at for at, pair in enumerate(zip(home, groups, strict=False)) if pair[0] != pair[1]),
            min(len(home), len(groups)),
        )
        return shared > 1 and groups[-1] == "sample", shared  # NXtomo's own place comes first

    def fits(item: Stored) -> bool:
        if item is data or not re.fullmatch(pattern, leaf(item.name)):
            return False
        # Frames in another group belong to another scan, or to the detector's own set-up.
        return item.name.split("/")[:-1] == home if image else True

    items = [item for item in catalogue.values() if fits(item)]
    if len(home) > 1:  # stay within the entry, but for DXchange's description of the instrument
        items = [i for i in items if rank(i)[1] > 1 or i.name.startswith("/measurement/")]
    return max(items, key=rank, default=None)


def _read_keys(found: Found) -> None:
    """NXtomo keeps all frames in one stack, and `image_key` tells what each is."""
    for name in ("image_key_control", "image_key"):
        item = _nearest(found.catalogue, found.data, name, image=False)
        if item is None:
            continue
        item.verify()
        found.data.verify()
        keys = item.whole().ravel()
        if len(found.data.shape) != 3 or len(keys) != found.data.shape[0]:
            raise ScanError(
                f"{item.name} in {item.path} lists {len(keys)} frames, "
                f"but {found.data.name} has shape {found.data.shape}"
            )
        if not (keys == 0).any():
            raise ScanError(f"{item.name} in {item.path} marks no frame as a projection (key 0)")
        found.format, found.keys = "NXtomo", keys
        skipped = np.count_nonzero(~np.isin(keys, (0, 1, 2)))
        if skipped:
            found.notes.append(f"left out {skipped} alignment or invalid frames")
        return


def _read_pixel_size(found: Found) -> None:
    item = found.parts.pop("pixel_size", None)
    if item is None or hasattr(item, "fault") or 0 in item.shape:
        return
    size = float(item.whole().flat[0])
    if np.isfinite(size) and size > 0:
        found.pixel_size, found.unit = size, length_unit(item)
