"""The volume of a solve that works through it in slabs, in memory or on disk.

A projection is the sum of the slabs' own, and a step of the penalty needs only a few slices of each
neighbour. So one sweep back-projects, updates and projects each slab in turn, and the solution does
not depend on where the volume is cut, or on who works on which slab.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._penalties.fused import Relaxation, halo_of, relax
from fastel._projectors.protocol import Divisible, System
from fastel._runtime.threads import Item, Returned, each

_THICKEST = 256  # slices: a projector is no quicker on more
_SMALL = 2**21  # voxels, whose scratch is not worth saving
_SAMPLED = 1024  # voxels of each slice, by which a pass's change is judged

Slices = Callable[[range], Array]
"""Gives some slices of a volume."""


class Stored(Protocol):
    """An array of which some part of the first axis is read or written."""

    def __getitem__(self, key: slice, /) -> Array: ...

    def __setitem__(self, key: slice, values: Array, /) -> None: ...


class Place:
    """Where a solve keeps its arrays, and who works on them: here, in this process's memory."""

    def __init__(self) -> None:
        self.arrays: dict[str, Stored] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Stored:
        """Zeros, or what an earlier solve left under that name."""
        if name not in self.arrays:
            self.arrays[name] = np.zeros(shape, dtype)
        return self.arrays[name]

    def shared(self, name: str, values: Array) -> Stored:
        """Some values, where every worker can read them."""
        return values

    def forget(self, prefix: str) -> None:
        """Give up the arrays whose names start so."""
        self.arrays = {
            name: one for name, one in self.arrays.items() if not name.startswith(prefix)
        }

    def thickest(self, shape: tuple[int, ...]) -> int:
        """The most slices in a slab. Two halves need half the scratch of the whole."""
        return shape[0] if math.prod(shape) <= _SMALL else min(-(-shape[0] // 2), _THICKEST)

    def run(
        self,
        task: Callable[[Item], Returned],
        items: Sequence[Item],
        done: Callable[[Item, Returned], object],
    ) -> None:
        """Call ``done`` with each item and its result."""
        for item in items:
            done(item, task(item))


def cut(depth: int, thickest: int, thinnest: int = 2) -> list[range]:
    """Slabs of nearly equal thickness. They start on even slices, as groups of patches do."""
    count, pairs = max(min(-(-depth // thickest), depth // thinnest), 1), depth // 2
    edges = [2 * -(-pairs * index // count) for index in range(count)]
    return list(itertools.starmap(range, itertools.pairwise([*edges, depth])))


class Swept(NamedTuple):
    """What a sweep finds, in one slab or in all."""

    projection: Array
    norm: float
    """As `relax` gives it."""
    sample: Array
    """Some voxels of each slice."""
    repeated: bool
    """Whether a task ran twice, as after the death of a worker, which leaves ``z`` wrong."""


class SlabVolume:
    """The image ``u``, and the back-projection ``z`` of the dual variable."""

    def __init__(
        self, A: Divisible, place: Place, name: str, penalty: Penalty, mask: Slices | None
    ) -> None:
        shape, self._place = A.image_shape, place
        self.slabs = cut(shape[0], place.thickest(shape), halo_of(penalty))
        ends = (2 * len(self.slabs), 2, halo_of(penalty), *shape[1:])
        self._work = _Work(
            A,
            penalty,
            self.slabs,
            place.array(f"{name}-u", shape, A.dtype),
            place.array(f"{name}-z", shape, A.dtype),
            place.array(f"{name}-ends", ends if len(self.slabs) > 1 else (0,), A.dtype),
            place.array(f"{name}-marks", (len(self.slabs),), np.int64),
            None if mask is None else place.array(f"{name}-mask", shape, bool),
        )
        self._name, self._sweeps = name, 0
        self.u, self.stride = self._work.u, self._work.stride
        if mask is not None and self._work.mask is not None:
            for slab in self.slabs:
                self._work.mask[slab.start : slab.stop] = mask(slab) != 0

    def fill(self, values: Slices, bound: float) -> None:
        """Set ``u``, within the constraints."""
        for slab in self.slabs:
            self._work.keep(slab, np.maximum(values(slab), bound, dtype=self._work.A.dtype))

    def normal(self, views: Array, values: Array) -> Array:
        """``A A*`` of some views' values."""
        task = functools.partial(self._work.normal, views, self._shared(values))
        return self._sweep(task, views).projection

    def gather(self, views: Array, values: Array) -> None:
        """Add the back-projection of some views' values to ``z``."""
        task = functools.partial(self._work.gather, views, self._shared(values), self._next())
        if self._sweep(task, views[:0]).repeated:
            raise OSError("a worker died while the solve was being restored: repeat the command")

    def begin(self, views: Array) -> Swept:
        """Clear ``z``, and project ``u`` to some views."""
        return self._sweep(functools.partial(self._work.begin, views), views)

    def project(self, views: Array) -> Array:
        """``A u`` in some views."""
        return self._sweep(functools.partial(self._work.project, views), views).projection

    def step(self, back: Array, values: Array, onward: Array, step: Relaxation) -> Swept:
        """Add ``values`` in the views ``back`` to ``z``, update ``u``, and project it onward."""
        task = functools.partial(
            self._work.step, back, self._shared(values), onward, step, self._next()
        )
        return self._sweep(task, onward)

    def _next(self) -> int:
        self._sweeps += 1
        return self._sweeps

    def _shared(self, values: Array) -> Stored:
        """The values where every worker can read its rows."""
        return self._place.shared(f"{self._name}-rays", values)

    def _sweep(self, task: Callable[[int], Swept], views: Array) -> Swept:
        A, parts = self._work.A, {}
        projection = np.zeros((A.data_shape[0], len(views), A.data_shape[2]), A.dtype)

        def add(index: int, found: Swept) -> None:
            rows = self._work.rows[index]
            projection[rows.start : rows.stop] += found.projection
            parts[index] = found[1:]

        self._place.run(task, range(len(self.slabs)), add)
        norms, samples, repeated = zip(*(parts[index] for index in sorted(parts)), strict=True)
        return Swept(projection, sum(norms), np.concatenate(samples), any(repeated))


@dataclass
class _Work:
    """The tasks on one slab. Each may go to another process."""

    A: Divisible
    penalty: Penalty
    slabs: list[range]
    u: Stored
    z: Stored
    ends: Stored
    """Each slab's first and last slices, for even and odd sweeps: those of ``u`` are changing."""
    marks: Stored
    """The last sweep that has begun to change each slab's ``z``."""
    mask: Stored | None
    rows: list[range] = field(init=False)
    _systems: dict[tuple[int, bytes], System] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rows = [self.A.rows_of(slab) for slab in self.slabs]
        # With no factor in common with the width, it comes to every column.
        _, rows, columns = self.A.image_shape
        strides = itertools.count(max(rows * columns // _SAMPLED, 1))
        self.stride = next(stride for stride in strides if math.gcd(stride, columns) == 1)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_systems": {}}

    def keep(self, slab: range, u: Array) -> None:
        if self.mask is not None:
            u *= self.mask[slab.start : slab.stop]
        self.u[slab.start : slab.stop] = u

    def normal(self, views: Array, values: Stored, index: int) -> Swept:
        projection = self._system(index, views).forward(self._back(index, views, values))
        return Swept(projection, 0.0, np.empty(0), False)

    def gather(self, views: Array, values: Stored, sweep: int, index: int) -> Swept:
        own, dz = self._own(index), self._back(index, views, values)
        repeated = self._mark(index, sweep)
        self.z[own] = np.add(self.z[own], dz, out=dz)
        return Swept(np.empty((1, 0, 1)), 0.0, np.empty(0), repeated)

    def project(self, views: Array, index: int) -> Swept:
        return self._found(index, views, self.u[self._own(index)], 0.0, False)

    def begin(self, views: Array, index: int) -> Swept:
        u = self.u[self._own(index)]
        self.z[self._own(index)] = np.broadcast_to(u.dtype.type(0), u.shape)
        self._mark(index, 0)
        for sweep in (0, 1):
            self._leave_ends(index, sweep, u)
        return self._found(index, views, u, 0.0, False)

    def step(
        self,
        back: Array,
        values: Stored,
        onward: Array,
        step: Relaxation,
        sweep: int,
        index: int,
    ) -> Swept:
        own, new = self._own(index), self._back(index, back, values)
        u, z = each(lambda array: array[own], (self.u, self.z))
        below, above = (self._end(index + side, sweep, side < 0, u) for side in (-1, 1))
        norm = relax(self.penalty, step, u, (below, above), z, new)
        del u
        repeated = self._mark(index, sweep)
        each(
            lambda write: write(),
            (lambda: self.keep(self.slabs[index], new), lambda: self.z.__setitem__(own, z)),
        )
        self._leave_ends(index, sweep + 1, new)
        return self._found(index, onward, new, norm, repeated)

    def _own(self, index: int) -> slice:
        return slice(self.slabs[index].start, self.slabs[index].stop)

    def _system(self, index: int, views: Array) -> System:
        key = index, views.tobytes()
        if key not in self._systems:
            self._systems[key] = self.A.slab(self.slabs[index], self.rows[index]).subset(views)
        return self._systems[key]

    def _back(self, index: int, views: Array, values: Stored) -> Array:
        rows = self.rows[index]
        return self._system(index, views).adjoint(values[rows.start : rows.stop])

    def _found(self, index: int, views: Array, u: Array, norm: float, repeated: bool) -> Swept:
        sample = u.reshape(len(u), -1)[:, :: self.stride].copy()
        return Swept(self._system(index, views).forward(u), norm, sample, repeated)

    def _mark(self, index: int, sweep: int) -> bool:
        repeated = bool(self.marks[index : index + 1][0] == sweep)
        self.marks[index : index + 1] = np.array([sweep])
        return repeated

    def _leave_ends(self, index: int, sweep: int, u: Array) -> None:
        if len(self.slabs) > 1:
            at, halo = 2 * index + sweep % 2, halo_of(self.penalty)
            self.ends[at : at + 1] = np.array([[u[:halo], u[-halo:]]])

    def _end(self, index: int, sweep: int, last: bool, like: Array) -> Array:
        if not 0 <= index < len(self.slabs):
            return like[:0]
        at = 2 * index + sweep % 2
        return self.ends[at : at + 1][0, int(last)]


def refined(coarse: Stored, small: tuple[int, ...], large: tuple[int, ...], slices: range) -> Array:
    """Some slices of a volume with half the voxel and the same middle, by linear interpolation."""
    (z, dz), (y, dy), (x, dx) = map(_between, small, large)
    first = int(z[0, slices.start])
    planes = coarse[first : int(z[1, slices[-1]]) + 1]
    out = np.empty((len(slices), *large[1:]), planes.dtype)

    def blend(values: Array, pairs: Array, share: Array, axis: int) -> Array:
        low, high = values.take(pairs[0], axis), values.take(pairs[1], axis)
        return low + share.astype(values.dtype) * (high - low)

    def fill(index: int) -> None:
        plane = blend(planes, z[:, index] - first, dz[index], 0)
        out[index - slices.start] = blend(blend(plane, x, dx, 1), y, dy[:, None], 0)

    each(fill, slices)
    return out


def _between(few: int, many: int) -> tuple[Array, Array]:
    """The two coarse indices beside each fine one, and the second one's share."""
    places = np.clip((np.arange(many) - (many - 1) / 2) / 2 + (few - 1) / 2, 0, few - 1)
    return np.array([np.floor(places), np.ceil(places)], np.intp), places % 1
