"""The folder OUTPUT.partial, which holds an unfinished run and what is needed to resume it."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from fastel._volume.describe import differences
from fastel._volume.formats import Header, Store
from fastel._volume.output import OVERWRITE, partial_folder

_FORMAT = {"format": "fastel-unfinished", "format_version": 1}


def write_whole(path: Path, pieces: Iterable[Any]) -> None:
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


def checksum(image: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(image).data)


class Workspace:
    """One run's hold on its partial folder.

    A slice counts as done only if the journal has its checksum and the stored pixels match it.
    """

    def __init__(self, target: Store, job: dict[str, Any], overwrite: bool) -> None:
        self._root = partial_folder(target.path)
        text = json.dumps(_FORMAT | job, indent=1, sort_keys=True).encode()
        # Named after the job, so that a late worker of an abandoned run cannot write into this one.
        self.folder = self._root / f"run-{hashlib.sha256(text).hexdigest()[:12]}"
        self.store = type(target)(self.folder / f"unfinished{target.path.suffix}")
        self.frames = self.folder / "frames"
        self._journal = self.folder / "journal.jsonl"
        self._lock = self._acquire()
        try:
            self._claim(text, overwrite)
        except BaseException:
            self.close()
            raise

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}  # it stays with the process that leads the run

    def _acquire(self) -> IO[bytes]:
        root = self._root
        if root.exists() and not (root.is_dir() and all(map(_is_ours, root.iterdir()))):
            raise FileExistsError(f"{root} is in the way: fastel builds its output there")
        root.mkdir(exist_ok=True)
        lock = open(root / "lock", "ab")  # noqa: SIM115
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):  # others: no locks on this disk
                    lock.close()
                    raise OSError(f"another run is writing {root}") from None
        return lock

    def _claim(self, text: bytes, overwrite: bool) -> None:
        record = self._root / "job.json"
        if record.exists() and not overwrite:
            stored = _load(record)
            changes = differences(stored, json.loads(text)) if stored else ["job.json is damaged"]
            if changes:
                raise ValueError(
                    f"cannot resume the unfinished run in {self._root}: {'; '.join(changes[:3])}. "
                    f"Repeat the first command, or use {OVERWRITE} to start afresh"
                )
        for stale in [*self._root.glob("*.tmp"), *self.frames.glob("*.tmp")]:
            stale.unlink()
        for other in self._root.glob("run-*"):
            if other != self.folder:
                shutil.rmtree(other)
        if _load(record) != json.loads(text):  # a disk that is still full should say so later
            write_whole(record, [text])
        self.frames.mkdir(parents=True, exist_ok=True)

    def header(self) -> Header | None:
        """Return the header of the volume under way, or None if none has been laid out."""
        try:
            whole = _load(self.folder / "layout.json") == self._layout()
            return self.store.header() if whole else None
        except (OSError, ValueError, KeyError):
            return None

    def _layout(self) -> dict[str, int]:
        return {"bytes": 0 if self.store.is_folder else self.store.path.stat().st_size}

    def lay_out(self, header: Header) -> None:
        """Start an empty volume."""
        (self.folder / "layout.json").unlink(missing_ok=True)
        for entry in self.folder.iterdir():
            if entry != self.frames:
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        self.store.create(header)
        write_whole(self.folder / "layout.json", [json.dumps(self._layout()).encode()])

    def record(self, entry: dict[str, Any]) -> None:
        """Note that a chunk is stored."""
        with open(self._journal, "ab") as file:
            file.write(b"\n" + json.dumps(entry).encode())  # a torn line spoils no other

    def entries(self) -> list[dict[str, Any]]:
        lines = self._journal.read_bytes().splitlines() if self._journal.exists() else []
        return [entry for entry in map(_parse, lines) if entry]

    def missing(self, n_slices: int, step: int) -> np.ndarray:
        """Return whether each slice is still to do, having read back those that seem done."""
        expected = {
            index: value
            for entry in self.entries()
            for index, value in enumerate(entry["checksums"], entry["start"])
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
        shutil.rmtree(self.folder, ignore_errors=True)
        (self._root / "job.json").unlink(missing_ok=True)
        self.close()
        shutil.rmtree(self._root, ignore_errors=True)

    def close(self) -> None:
        self._lock.close()


def _is_ours(entry: Path) -> bool:
    patterns = ("lock", "job.json", "run-" + "[0-9a-f]" * 12, "[0-9a-f]" * 32 + ".tmp", ".nfs*")
    return any(map(entry.match, (*patterns, ".DS_Store")))


def _parse(text: bytes) -> dict[str, Any] | None:
    try:
        value = json.loads(text)
    except ValueError:
        return None
    return value if isinstance(value, dict) else None


def _load(path: Path) -> dict[str, Any] | None:
    return _parse(path.read_bytes()) if path.exists() else None
