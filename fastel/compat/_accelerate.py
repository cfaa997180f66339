"""Swapping fastel's functions into scikit-image and ASTRA, and back out."""

from __future__ import annotations

import contextlib
import functools
import importlib
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from fastel.compat import _stand_ins, _usage
from fastel.compat._stand_ins import RADON_FUNCTIONS
from fastel.compat._swaps import Swaps

_Global = tuple[ModuleType, str]


# scikit-image's time for each pixel and view, and the time in which fastel compiles its own.
_SECONDS = {"radon": (18e-9, 3.5), "iradon": (12e-9, 3.5), "iradon_sart": (70e-9, 4.0)}


def _pixel_views(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> float:
    """The size of a call."""
    if name != "radon":
        bins, views = (args[0] if args else kwargs["radon_image"]).shape
        if name == "iradon":
            given = dict(zip(("output_size", "", "", "circle"), args[2:], strict=False)) | kwargs
            bins = given.get("output_size") or bins / (1 if given.get("circle", True) else 2**0.5)
        return float(bins**2 * views)
    given = dict(zip(("image", "theta", "circle"), args, strict=False)) | kwargs
    shape, theta = given["image"].shape, given.get("theta")
    pixels = min(shape) ** 2 if given.get("circle", True) else 2 * max(shape) ** 2
    return float(pixels * (180 if theta is None else len(theta)))


def _when_it_pays(original: Callable[..., object], name: str) -> Callable[..., object]:
    """One of scikit-image's functions, which goes over to fastel's once the ledger says so."""
    from fastel.compat import _ledger

    each, compiling = _SECONDS[name]

    @functools.wraps(original)
    def function(*args: Any, **kwargs: Any) -> object:
        try:
            seconds = each * _pixel_views(name, args, kwargs)
        except (AttributeError, LookupError, TypeError, ValueError):  # for the callee to judge
            seconds = 0.0
        if not _ledger.takes(name, seconds, compiling):
            _usage.note(f"left {name} to scikit-image: {_ledger.TOO_SHORT}")
            return original(*args, **kwargs)
        result = getattr(importlib.import_module("fastel.compat.skimage"), name)(*args, **kwargs)
        _ledger.served(name)
        return result

    return function


def _swap_skimage(module: ModuleType, swaps: Swaps) -> None:
    if _usage.thrifty:  # the package takes its functions from this module, when they are asked for
        if module.__name__ != "skimage.transform":
            for name in RADON_FUNCTIONS:
                swaps.set(module, name, _when_it_pays(getattr(module, name), name))
        return
    ours = importlib.import_module("fastel.compat.skimage")
    holders = dict(_holders())
    if module.__name__ == "skimage.transform":
        # Registered first, so that it runs once the modules have their own functions back.
        chosen = {key for key, value in holders.items() if value is getattr(ours, key[1])}
        swaps.undo.callback(_hand_back, module, ours, chosen)
    for name in RADON_FUNCTIONS:
        swaps.set(module, name, getattr(ours, name))
    for (holder, name), value in holders.items():
        if getattr(value, "__module__", None) == module.__name__ and holder is not module:
            swaps.set(holder, name, getattr(ours, name))


def _holders() -> Iterator[tuple[_Global, object]]:
    """Every module global that is named after one of the functions, and its value."""
    for key, module in list(sys.modules.items()):
        if type(module) is ModuleType and not key.startswith("fastel."):
            for name in RADON_FUNCTIONS:
                if name in vars(module):
                    yield (module, name), vars(module)[name]


def _hand_back(transform: ModuleType, ours: ModuleType, chosen: set[_Global]) -> None:
    """Give scikit-image's functions to modules that imported them during the swap."""
    for (holder, name), value in _holders():
        if value is getattr(ours, name) and (holder, name) not in chosen:
            setattr(holder, name, getattr(transform, name))


def _swap_astra(module: ModuleType, swaps: Swaps) -> None:
    # Other packages go by this name too, and it may already be ours.
    if module.__name__ == "astra" and hasattr(module, "data2d"):
        from fastel.compat._takeover import Takeover

        Takeover(module, swaps).start()


def _reach_workers(spawn: ModuleType, swaps: Swaps) -> None:
    """Add to what a new interpreter unpickles before it imports the script."""
    prepare = spawn.get_preparation_data

    @functools.wraps(prepare)
    def with_swap(*args: object, **kwargs: object) -> dict[str, object]:
        return {**prepare(*args, **kwargs), "fastel": _Bootstrap()}

    swaps.set(spawn, "get_preparation_data", with_swap)


class _Bootstrap:
    """Starts the swap in the process that unpickles it."""

    def __reduce__(self) -> tuple[object, ...]:
        # The worker has not yet been given our path, without which it may not find fastel.
        settings = _usage.use_cuda, _usage.thrifty, _usage.journal, _usage.reporter
        return exec, (_JOIN, {"path": list(sys.path), "settings": settings})


_JOIN = """\
import sys
own, sys.path = sys.path, sys.path + path
try:
    from fastel.compat._accelerate import join
except ImportError:  # another Python, which can do without
    pass
else:
    join(*settings)
finally:
    sys.path = own
"""


def join(use_cuda: bool, thrifty: bool, journal: str | None, reporter: int) -> None:
    """Make the swap for the life of a worker."""
    _usage.use_cuda, _usage.thrifty = use_cuda, thrifty
    _usage.journal, _usage.reporter = journal, reporter
    start()


def start() -> Swaps | None:
    """Make the swap, unless it is already made."""
    if _usage.swapped:
        return None
    spawners = (
        "multiprocessing.spawn",
        "joblib.externals.loky.backend.spawn",
        "loky.backend.spawn",
    )
    swaps = Swaps(
        {
            "skimage.transform": _swap_skimage,
            "skimage.transform.radon_transform": _swap_skimage,
            "astra": _swap_astra,
            **dict.fromkeys(spawners, _reach_workers),
        },
        {"astra": _stand_ins.Astra(), "skimage": _stand_ins.Skimage()},
    )
    swaps.set(_usage, "swapped", True)
    swaps.start()
    return swaps


@contextlib.contextmanager
def accelerate(*, use_cuda: bool = False) -> Iterator[dict[str, int]]:
    """Make scikit-image's Radon functions and ASTRA's algorithms run on fastel.

    It covers names imported before the block as well as inside it, all threads, and workers that
    the block starts. Everything else in those libraries stays their own. At the end of the block,
    the swap is undone.

    Parameters
    ----------
    use_cuda : bool
        Let ``astra.use_cuda()`` be true without a GPU, for libraries that ask before they use
        ASTRA's CUDA names. ODL asks as it is imported.

    Yields
    ------
    dict
        Empty until the block ends; then the number of calls of each thing that ran on fastel in
        this process.

    Examples
    --------
    >>> import numpy as np, fastel.compat
    >>> with fastel.compat.accelerate() as calls:
    ...     from skimage.transform import radon
    ...     sinogram = radon(np.ones((8, 8)), circle=False)
    >>> calls
    {'skimage.transform.radon': 1}
    """
    before, report, outer = _usage.calls.copy(), dict[str, int](), _usage.use_cuda
    swaps = start()
    _usage.use_cuda = outer or use_cuda
    try:
        yield report
    finally:
        report.update(_usage.calls - before)
        _usage.use_cuda = outer
        if swaps:
            swaps.stop()
