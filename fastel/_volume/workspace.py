"""The folder OUTPUT.partial: an unfinished run, its journal, and scratch copies of its input.

The copies transpose the input, so that no part of it is worked on twice. Projections are decoded
once, to be read by rows. Rows are corrected once, to be read by views.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import math
import shutil
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._io.write.output import is_litter, partial_folder, write_whole
from fastel._io.write.store import Header, VolumeStore
from fastel._runtime import pool
from fastel._runtime.threads import each
from fastel._spelling import option
from fastel._volume import plan
from fastel._volume.source import Frames, Json, Slicing, Source, differences

_FORMAT: dict[str, Json] = {"format": "fastel-unfinished", "format_version": 2}
# Large enough for long reads, small enough to leave the peak memory to the solver.
_BLOCK_BYTES = 2**26
_MAX_BLOCKS = 256


def checksum(image: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(image).data)


@dataclass(frozen=True)
class Outcome:
    """What an iterative solver said of a chunk."""

    alpha: float
    history: dict[str, list[float]]
    stop_reason: str


@dataclass(frozen=True)
class Entry:
    """A line of the journal: the slices from `start` on are stored."""

    start: int
    checksums: list[int]
    outcome: Outcome | None = None


@contextlib.contextmanager
def claimed(target: VolumeStore, job: Mapping[str, Json], overwrite: bool) -> Iterator[Workspace]:
    """Hold the partial folder of an output against other runs. It goes once it holds no run."""
    import filelock

    root = partial_folder(target.path)
    if root.exists() and not (root.is_dir() and all(map(_is_ours, root.iterdir()))):
        raise FileExistsError(f"{root} is in the way: fastel builds its output there")
    root.mkdir(exist_ok=True)
    lock = filelock.FileLock(root / "lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise OSError(f"another run is writing {root}") from None
    except (OSError, NotImplementedError):
        pass  # some cluster file systems have no locks
    try:
        yield Workspace(target, job, overwrite)
    finally:
        finished = not (root / "job.json").exists()
        lock.release()  # first, as Windows cannot delete an open file
        if finished:
            shutil.rmtree(root, ignore_errors=True)


class Workspace:
    """The files of one run, which `claimed` gives. A copy goes to each worker.

    A slice counts as done only if the journal has its checksum and the stored pixels match it.
    """

    def __init__(self, target: VolumeStore, job: Mapping[str, Json], overwrite: bool) -> None:
        self._root = partial_folder(target.path)
        text = json.dumps({**_FORMAT, **job}, indent=1, sort_keys=True).encode()
        # Named after the job, so that a late worker of an abandoned run cannot write into this one.
        self.folder = self._root / f"run-{hashlib.sha256(text).hexdigest()[:12]}"
        self.store = type(target)(self.folder / f"unfinished{target.path.suffix}")
        self.scratch = self.folder / "frames"
        self._journal = self.folder / "journal.jsonl"
        self._claim(text, overwrite)

    def _claim(self, text: bytes, overwrite: bool) -> None:
        record = self._root / "job.json"
        if record.exists() and not overwrite and (fault := _obstacle(_load(record), text)):
            raise ValueError(
                f"cannot resume the unfinished run in {self._root}: {fault}, or use "
                f"{option('overwrite', True)} to start afresh"
            )
        for stale in [*self._root.glob("*.tmp"), *self.scratch.rglob("*.tmp")]:
            stale.unlink()
        for other in self._root.glob("run-*"):
            if other != self.folder:
                shutil.rmtree(other)
        if _load(record) != json.loads(text):  # a disk that is still full should say so later
            write_whole(record, [text])
        self.scratch.mkdir(parents=True, exist_ok=True)

    def header(self) -> Header | None:
        """Return the header of the volume under way, or None if none has been laid out."""
        try:
            whole = self._bytes() >= json.loads((self.folder / "layout.json").read_bytes())["bytes"]
            return self.store.header() if whole else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _bytes(self) -> int:
        return 0 if self.store.is_folder else self.store.path.stat().st_size

    def lay_out(self, header: Header) -> None:
        """Start an empty volume."""
        (self.folder / "layout.json").unlink(missing_ok=True)
        for entry in self.folder.iterdir():
            if entry != self.scratch:
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        self.store.create(header)
        write_whole(self.folder / "layout.json", [json.dumps({"bytes": self._bytes()}).encode()])

    def record(self, entry: Entry) -> None:
        """Note that a chunk is stored."""
        with open(self._journal, "ab") as file:
            file.write(b"\n" + json.dumps(asdict(entry)).encode())  # a torn line spoils no other

    def entries(self) -> list[Entry]:
        """Return the journal's lines, but for those that are torn."""
        found = []
        for line in self._journal.read_bytes().splitlines() if self._journal.exists() else []:
            with contextlib.suppress(ValueError, TypeError, KeyError):
                fields = json.loads(line)
                outcome = fields["outcome"] and Outcome(**fields["outcome"])
                found.append(Entry(fields["start"], fields["checksums"], outcome))
        return found

    def missing(self, n_slices: int, step: int) -> Array:
        """Return whether each slice is still to do, having read back those that seem done."""
        expected = {
            index: value
            for entry in self.entries()
            for index, value in enumerate(entry.checksums, entry.start)
        }
        missing = np.ones(n_slices, bool)
        for start in range(0, n_slices, step):
            indices = range(start, min(start + step, n_slices))
            if any(index in expected for index in indices):
                for index, value in zip(indices, self._checksums(indices), strict=True):
                    missing[index] = value is None or value != expected.get(index)
        return missing

    def _checksums(self, indices: range) -> list[int | None]:
        try:
            stored = self.store.read(indices.start, indices.stop)
            return [checksum(image) for image in stored.reshape(len(indices), -1)]
        except Exception:  # each library has its own errors for a file cut short
            if len(indices) == 1:
                return [None]
            return [self._checksums(range(index, index + 1))[0] for index in indices]

    def remove(self) -> None:
        """Delete the run."""
        shutil.rmtree(self.folder, ignore_errors=True)
        (self._root / "job.json").unlink(missing_ok=True)


def _obstacle(stored: Json, text: bytes) -> str | None:
    """Return why a stored job is not the one in `text`, and what to do about it."""
    if not isinstance(stored, dict):
        return "job.json is damaged. Restore it"
    if stored.get("format_version") != _FORMAT["format_version"]:
        return "another release of fastel started it. Finish it with that release"
    changes = differences(stored, json.loads(text))
    return f"{'; '.join(changes[:3])}. Repeat the first command" if changes else None


def _is_ours(entry: Path) -> bool:
    patterns = ("lock", "job.json", "run-" + "[0-9a-f]" * 12, "[0-9a-f]" * 32 + ".tmp")
    return is_litter(entry) or any(map(entry.match, patterns))


def _load(path: Path) -> Json:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


@dataclass(frozen=True)
class Corrected:
    """A source's sinograms as frames to copy."""

    source: Source
    dtype: np.dtype[np.floating]
    block: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def read(self, start: int, stop: int) -> Array:
        name = f"the detector rows {start} to {stop - 1}"
        return _checks.real_array(name, self.source.read(start, stop)[0], self.dtype)


@dataclass(frozen=True)
class Copy:
    """One file for each block of frames, in (rows, frames, columns) order.

    Some rows of all frames are then one contiguous read from each file.
    """

    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]

    def blocks(self) -> list[range]:
        """Return the frames of each complete file."""
        found = [range(*map(int, file.stem.split("-"))) for file in self.folder.glob("[0-9]*.raw")]
        return [b for b in found if self.file(b).stat().st_size == len(b) * self.frame_bytes]

    def file(self, block: range) -> Path:
        return self.folder / f"{block.start}-{block.stop}.raw"

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def missing(self) -> Array:
        """Return whether each frame is still to be copied."""
        missing = np.ones(self.shape[0], bool)
        for block in self.blocks():
            missing[block.start : block.stop] = False
        return missing

    def to_do(self, unit: int, cost: Callable[[int], int], budget: int, peak: int) -> list[range]:
        """Return the blocks to copy: multiples of ``unit`` frames whose ``cost`` fits the budget.

        They stay well below the ``peak`` memory of the rest of the run, unless that makes too many.
        """
        wanted = max(
            min(_BLOCK_BYTES, peak // 8) // (unit * self.frame_bytes),
            math.ceil(self.shape[0] / unit / _MAX_BLOCKS),
        )
        length = plan.longest_fitting(range(unit, unit * wanted + 1, unit), cost, budget)
        if length is None:
            raise ValueError(
                f"the input is stored in blocks of {unit} frames, and decoding one needs "
                f"a memory budget of {plan.show_bytes(plan.budget_for(cost(unit)))}"
            )
        return plan.runs(self.missing(), length)

    def store(self, frames: Frames, block: range) -> None:
        """Copy a block."""
        data = frames.read(block.start, block.stop)
        rows = (np.ascontiguousarray(row, self.dtype).data for row in data.swapaxes(0, 1))
        write_whole(self.file(block), rows)

    def __getitem__(self, key: Slicing) -> Array:
        return Excerpt(self, range(self.shape[0]))[key]


@dataclass(frozen=True)
class Excerpt:
    """Some frames of a complete copy, which are read only as far as they are sliced."""

    copy: Copy
    frames: range

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.frames), *self.copy.shape[1:]

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return self.copy.dtype

    @functools.cached_property
    def _blocks(self) -> list[range]:
        if self.copy.missing().any():
            raise OSError(f"a part of the scratch copy is missing from {self.copy.folder}")
        first, stop = self.frames.start, self.frames.stop
        return [block for block in self.copy.blocks() if block.start < stop and first < block.stop]

    def take(self, rows: Array, parts: int) -> list[Array]:
        """Return some rows of all frames, with the columns cut into equal parts."""
        (n_frames, n_rows, columns), first = self.shape, self.frames.start
        out = pool.empty((parts, n_frames, len(rows), columns // parts), self.dtype)

        def fetch(block: range) -> None:
            shape = n_rows, len(block), parts, columns // parts
            data = np.memmap(self.copy.file(block), self.dtype, "r", shape=shape)
            for index, row in enumerate(rows):
                out[:, block.start - first : block.stop - first, index] = data[row].swapaxes(0, 1)

        each(fetch, self._blocks)
        return list(out)

    def __getitem__(self, key: Slicing) -> Array:
        frames, rows = key if isinstance(key, tuple) else (key, slice(None))
        (n_frames, n_rows, columns), first = self.shape, self.frames.start
        start, stop, step = rows.indices(n_rows)
        out = np.empty((stop - start, n_frames, columns), self.dtype)
        for block in self._blocks:
            row = len(block) * columns
            skip = start * row * self.dtype.itemsize
            data = np.fromfile(self.copy.file(block), self.dtype, len(out) * row, offset=skip)
            low, high = max(block.start, first), min(block.stop, self.frames.stop)
            data = data.reshape(len(out), -1, columns)[:, low - block.start : high - block.start]
            out[:, low - first : high - first] = data
        return out.swapaxes(0, 1)[frames, ::step]
