"""Which axis of a stored array holds the views, the rows and the columns."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection

import numpy as np

from fastel._checks import Array
from fastel._io.errors import ScanError, option
from fastel._io.frames import StoredArray
from fastel._io.read.found import Found

Order = tuple[int, int | None, int]
"""The stored axis of the views, the rows (None in a single sinogram) and the columns."""

_NAMES = {
    "views": r"views?|angles?|theta\w*",
    "rows": r"rows?|slices?|y",
    "columns": r"columns?|detectors?|x",
}


def parse_axes(text: str, ndim: int) -> Order | None:
    """The order that a text such as ``columns,views`` or ``theta:y:x`` states, if it is valid."""
    words = re.split(r"[\s,:]+", text.strip().lower())
    at = {name: i for i, w in enumerate(words) for name, p in _NAMES.items() if re.fullmatch(p, w)}
    if len(at) == len(words) == ndim and "views" in at and "columns" in at:
        return at["views"], at.get("rows"), at["columns"]
    return None


def spell(order: Order) -> str:
    """An order as the `axes` option takes it."""
    named = [(axis, name) for axis, name in zip(order, _NAMES, strict=True) if axis is not None]
    return ",".join(name for _, name in sorted(named))


def settle(found: Found, counts: Collection[int], strict: bool) -> tuple[Order, str]:
    """Choose the order from the possible numbers of views and the data, and give the reason.

    Where the data speak against the usual order but not clearly, `strict` asks for the option.
    """
    data, shape = found.data, found.data.shape
    usual: Order = (0, None, 1) if len(shape) == 2 else (0, 1, 2)
    declared = usual if found.keys is not None else parse_axes(data.axes, len(shape))
    if declared:
        return declared, ""
    orders: list[Order] = [usual, (1, None, 0)]
    if len(shape) == 3:
        every = itertools.permutations(range(3)) if found.any_order else [usual, (1, 0, 2)]
        orders = [(v, r, c) for v, r, c in every if shape[v] > 1 and shape[c] > 1] or [usual]
    orders = [order for order in orders if shape[order[0]] in counts] or orders
    flats = found.parts.get("flats")
    if flats is not None:
        if orders[0] == usual and len(shape) == 3 and not found.any_order:
            return usual, ""
        orders = [order for order in orders if frame_order(flats, data, order)] or orders
    by_sizes = orders[0], "" if orders[0] == usual else "from the sizes of the arrays"
    if len(orders) == 1:
        return by_sizes
    sample = _sample(data)
    scores = [_imbalance(sample, order) for order in orders]
    best = int(np.argmin(scores))
    chance = sample.shape[orders[best][2]] ** -0.5  # the score of pure noise
    first_chance = sample.shape[orders[0][2]] ** -0.5
    significant = scores[best] < 0.3 * chance or scores[0] > min(0.9, 2.5 * first_chance)
    if orders[best][0] == orders[0][0]:
        # Rows trade mass in a cone, and a thread's columns keep theirs. So frames are turned only
        # if whole rows make up most of the change; else the checks warn of an axis along the rows.
        significant = scores[0] > 0.5
    if best == 0 or scores[0] < 1.5 * scores[best] or not significant:
        return by_sizes
    if sorted(scores)[1] > 2.5 * scores[best] and (found.any_order or len(shape) == 2):
        return orders[best], "from the data"
    if strict and orders[best][0] != orders[0][0]:  # views that jitter also change whole rows
        raise ScanError(
            f"the axes of {data.name} {shape} could be {spell(orders[0])} or "
            f"{spell(orders[best])}: say which with {option('axes')}"
        )
    return orders[0], "assumed"


def frame_order(
    item: StoredArray, data: StoredArray, order: Order
) -> tuple[int | None, ...] | None:
    """The axes of flats or the like that go with the projections, or None if they do not fit."""
    frame = [axis for axis in range(len(data.shape)) if axis != order[0]]
    layouts = [list(range(len(data.shape))), frame, [order[0], *frame], [*frame, order[0]]]
    layouts += [[order[2]], [order[0], order[2]]]
    declared = parse_axes(item.axes, len(item.shape))
    candidates: list[tuple[int | None, ...]] = [declared] if declared else []
    for layout in (layout for layout in layouts if len(layout) == len(item.shape)):
        candidates.append(tuple(layout.index(a) if a in layout else None for a in order))
    if len(item.shape) == 3:
        candidates.append((0, 1, 2))

    def size(array: StoredArray, axis: int | None) -> int:
        return 1 if axis is None else array.shape[axis]

    fitting = (
        c for c in candidates if all(size(item, c[i]) == size(data, order[i]) for i in (1, 2))
    )
    return next(fitting, None)


def _sample(data: StoredArray) -> Array:
    limits = (512, 512) if len(data.shape) == 2 else (24, 64, 128)
    box = tuple(
        slice(None, None, -(-n // most)) for n, most in zip(data.shape, limits, strict=True)
    )
    return np.nan_to_num(data.read(box).astype(float), posinf=0, neginf=0)


def _imbalance(sample: Array, order: Order) -> float:
    """How far an order is from a sinogram's, where views differ but all have the same sum."""
    change = sample - sample.mean(axis=order[0], keepdims=True)
    total = np.mean(change**2)
    if total <= 1e-12 * np.mean(sample**2):  # no change at all says no more than noise does
        return float(sample.shape[order[2]] ** -0.5)
    return float(np.sqrt(np.mean(change.mean(axis=order[2]) ** 2) / total))
