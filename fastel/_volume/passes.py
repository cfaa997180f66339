"""`reconstruct` on a volume of any size: one solve, whose arrays lie in the partial folder.

The image and the dual variable are changed in place. Any mixture of their old and new values is a
valid start, so a run that was killed at any moment goes on from what is there.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fastel import _checks
from fastel._checks import Array
from fastel._io.write.output import write_whole
from fastel._progress import passes, progress_bar
from fastel._projectors.protocol import Divisible
from fastel._runtime import pool
from fastel._runtime.threads import Item, Returned
from fastel._solvers.problem import Problem
from fastel._solvers.slabs import Place, Stored, cut
from fastel._tuning import padding, volume
from fastel._tuning.tuning import Settings
from fastel._volume import plan
from fastel._volume.dask import Local
from fastel._volume.methods import Keywords, Method, is_per_slice
from fastel._volume.source import Source
from fastel._volume.workspace import Copy, Entry, Excerpt, Outcome, Workspace, checksum

_CHOSEN = ("penalty", "alpha", "sharpness", "margin")
_KEPT = ("0-u", "0-y")  # all else follows from these


@dataclass(frozen=True)
class FileArray:
    """An array in a file. It is read and written, not mapped, so it takes none of the budget."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]

    def create(self) -> FileArray:
        """Make it of zeros, unless it is there."""
        with open(self.path, "ab") as file:
            file.truncate(math.prod(self.shape) * self.dtype.itemsize)
        return self

    def _part(self, key: slice) -> tuple[int, tuple[int, ...]]:
        wanted = range(self.shape[0])[key]
        offset = wanted.start * math.prod(self.shape[1:]) * self.dtype.itemsize
        return offset, (len(wanted), *self.shape[1:])

    def __getitem__(self, key: slice) -> Array:
        offset, shape = self._part(key)
        out = pool.empty(shape, self.dtype)
        with open(self.path, "rb") as file:
            file.seek(offset)
            if file.readinto(out.reshape(-1).data) != out.nbytes:
                raise OSError(f"the scratch file {self.path} has been cut short")
        return out

    def __setitem__(self, key: slice, values: Array) -> None:
        with open(self.path, "r+b") as file:
            file.seek(self._part(key)[0])
            # What is broadcast would take room all at once.
            for part in [values] if values.flags.c_contiguous else values:
                file.write(np.ascontiguousarray(part, self.dtype).data)


class Disk(Place):
    """Arrays in a folder that all workers share. ``resident`` ones go there only when saved."""

    def __init__(
        self, folder: Path, runner: Local, room: plan.SlabRoom, resident: bool, workers: int
    ) -> None:
        super().__init__()
        self._folder, self._runner, self._room = folder, runner, room
        self._resident, self._workers = resident, workers
        folder.mkdir(exist_ok=True)

    def _file(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> FileArray:
        path = self._folder / f"{name}.{'x'.join(map(str, shape))}.raw"
        return FileArray(path, shape, np.dtype(dtype))

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Stored:
        file = self._file(name, shape, dtype)
        if not self._resident:
            return file.create()
        if name not in self.arrays and name.startswith(_KEPT) and file.path.exists():
            self.arrays[name] = file.create()[:]
        return super().array(name, shape, dtype)

    def shared(self, name: str, values: Array) -> Stored:
        if not self._runner.remote:
            return values
        file = self._file(name, values.shape, values.dtype).create()
        file[:] = values
        return file

    def forget(self, prefix: str) -> None:
        super().forget(prefix)
        for path in self._folder.glob(f"{prefix}*.raw"):
            path.unlink()

    def save(self) -> None:
        """Write what a resumed run needs."""
        for name, values in self.arrays.items():
            if name.startswith(_KEPT) and isinstance(values, np.ndarray):
                self._file(name, values.shape, values.dtype).create()[:] = values

    def thickest(self, shape: tuple[int, ...]) -> int:
        most = super().thickest(shape)
        if self._resident:
            return most
        most = min(most, self._room.thickest(shape))
        # Each worker gets as many slabs as the others.
        count = self._workers * math.ceil(shape[0] / most / self._workers)
        return math.ceil(shape[0] / count)

    def run(
        self,
        task: Callable[[Item], Returned],
        items: Sequence[Item],
        done: Callable[[Item, Returned], object],
    ) -> None:
        self._runner.run(task, items, done)


@dataclass(frozen=True)
class Checked:
    """A source's rows as frames to copy: checked, with all that a ray has side by side."""

    source: Source
    method: Method
    names: tuple[str, ...]
    block: int = 1

    @classmethod
    def of(cls, source: Source, method: Method) -> Checked:
        given = {name for name, value in method.options.items() if value is not None}
        if "factors" in given or source.read(0, 1)[1] is not None:
            given.add("weights")
        names = [name for name in ("weights", "factors", "background") if name in given]
        return cls(source, method, ("data", *names))

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.source.shape[:2], self.source.shape[2] * len(self.names)

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return self.method.A.dtype

    def read(self, start: int, stop: int) -> Array:
        A, options = self.method.system, self.method.settings()
        assert isinstance(A, Divisible)
        sinograms, weights = self.source.read(start, stop)
        given: dict[str, Any] = {}
        for name in self.names[1:]:
            value = given[name] = options[name]
            if is_per_slice(value):
                given[name] = value[start:stop] if value.shape[0] > 1 else value[:]
        if weights is not None:
            given["weights"] = weights
        given["poisson"] = options["noise"] == "poisson"
        name, rows = (
            f"the detector rows {start} to {stop - 1}",
            A.slab(range(1), range(start, stop)),
        )
        found = Problem.of(name, sinograms, rows, ignore="weights", **given).by_ray
        ones = np.broadcast_to(self.dtype.type(1), sinograms.shape)
        return np.concatenate([found.get(name, ones) for name in self.names], axis=2)


class Passes:
    """Tunes and solves from the copy of a `Checked` source."""

    def __init__(
        self,
        method: Method,
        copy: Copy,
        names: tuple[str, ...],
        work: Workspace,
        runner: Local,
        budget: int | None,
        progress: bool,
    ) -> None:
        assert isinstance(method.system, Divisible)
        self._A, self._names, self._copy = method.system, names, Excerpt(copy, range(copy.shape[0]))
        self._work, self._runner, self._budget, self._progress = work, runner, budget, progress
        self._options: dict[str, Any] = dict(method.settings())
        self._mask, self._first = self._images("mask"), self._images("initial")
        if "weights" in names and not any(
            self._rays(np.array([view])).by_ray["weights"].any() for view in range(self._A.n_views)
        ):
            raise ValueError("all weights are zero, so there are no data to reconstruct from")

    def _images(self, name: str) -> padding.Images | None:
        """A mask or a first image, which is read only by slabs if it has slices."""
        value, shape = self._options[name], self._A.image_shape
        if value is None:
            return None
        if is_per_slice(value) and value.shape == shape:
            for index in range(shape[0]):
                _checks.real_array(name, value[index : index + 1])
            return value
        return _checks.broadcast(name, _checks.real_array(name, value), shape)

    def _rays(self, views: Array) -> Problem:
        taken = self._copy.take(views, len(self._names))
        arrays: dict[str, Any] = dict(zip(self._names, taken, strict=True))
        return Problem(
            self._A.subset(views),
            **arrays,
            poisson=self._options["noise"] == "poisson",
            robust=bool(self._options["robust"]),
            psf=float(self._options["psf"] or 0),
        )

    def _settings(self, chosen: Keywords) -> Settings:
        options: dict[str, Any] = self._options | dict(chosen)
        return Settings.of(self._A, *(options[name] for name in (*_CHOSEN, "nonnegative")))

    def _place(self, chosen: Keywords) -> Disk:
        room = plan.SlabRoom(self._A, self._options | dict(chosen), self._budget)
        resident = room.holds_all and not self._runner.remote
        return Disk(
            self._work.scratch / "state", self._runner, room, resident, self._runner.workers()
        )

    def calibrate(self) -> Keywords:
        """Return the settings that were left open."""
        given = self._settings({})
        with progress_bar(self._progress and given.alpha is None, "choosing alpha") as advance:
            found = volume.settle(given, self._A, self._rays, self._mask, self._place({}), advance)
        chosen = {name: getattr(found, name) for name in _CHOSEN}
        return {name: one for name, one in chosen.items() if one is not self._options[name]}

    def solve(self, chosen: Keywords, fresh: bool) -> int:
        """Solve and store the volume, and return how many passes had been made before."""
        A, options, place = self._A, self._options, self._place(chosen)
        solver = volume.solver_for(
            self._settings(chosen), A, self._rays, self._mask, options["tolerance"]
        )
        record = self._work.scratch / "state" / "passes.json"
        history: dict[str, list[float]] = {"misfit": [], "change": []}
        with contextlib.suppress(OSError, ValueError):
            if not fresh and any(record.parent.glob("0-u.*")):
                history = json.loads(record.read_bytes())
        if not (done := len(history["change"])):
            record.unlink(missing_ok=True)
        first = self._first
        initial = None if first is None else volume.on_grid(first, A, solver.A, "edge")
        with passes(self._progress) as forecast:
            steps = solver.steps(place, initial, done, forecast, max(history["change"], default=0))
            for step in itertools.islice(steps, max(options["iterations"] - done, 1)):
                history["misfit"].append(math.sqrt(max(step.misfit[0], 0)))
                history["change"].append(float(step.change[0]))
                if step.converged:
                    break
                place.save()
                write_whole(record, [json.dumps(history).encode()])
            del steps
        reason = "converged" if step.converged else "iterations"
        self._store(step.images, solver.A, place, Outcome(solver.alpha, history, reason))
        return done

    def _store(self, u: Stored, wide: Divisible, place: Disk, outcome: Outcome) -> None:
        (depth, *_), middle = self._A.image_shape, self._A.image_shape[0] // 2
        added = padding.borders(self._A, wide)[0]
        place.forget("0-z")
        for slab in cut(depth, place.thickest(wide.image_shape)):
            images = padding.crop_sides(u[slab.start + added : slab.stop + added], self._A, wide)
            self._work.store.write(slab.start, images)
            checksums = list(map(checksum, images))
            self._work.record(Entry(slab.start, checksums, outcome if middle in slab else None))
