"""The folder OUTPUT.partial, which holds an unfinished run and what is needed to resume it."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from fastel._checks import Array
from fastel._spelling import option
from fastel._volume.describe import Json, differences
from fastel._volume.formats import Header, Store
from fastel._volume.output import is_litter, partial_folder

_FORMAT: dict[str, Json] = {"format": "fastel-unfinished", "format_version": 2}


def write_whole(path: Path, pieces: Iterable[bytes | memoryview]) -> None:
    """Write a file that is either whole or absent, even after a power cut."""
    scratch = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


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
def claimed(target: Store, job: Mapping[str, Json], overwrite: bool) -> Iterator[Workspace]:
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

    def __init__(self, target: Store, job: Mapping[str, Json], overwrite: bool) -> None:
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
