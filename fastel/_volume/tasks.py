"""The units of work. Each is picklable, and reads and writes for itself wherever it runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._solvers.driver import Result
from fastel._volume.formats import Header
from fastel._volume.memory import release_freed
from fastel._volume.methods import Keywords, Method, image_of
from fastel._volume.plan import Chunk
from fastel._volume.source import Source, Stack
from fastel._volume.staging import Copy, Excerpt
from fastel._volume.workspace import Entry, Outcome, Workspace, checksum

Data = tuple[Stack, Array | None]


@dataclass(frozen=True)
class Calibrate:
    """Choose the settings that all chunks of some length share."""

    source: Source
    method: Method

    def __call__(self, length: int) -> Keywords:
        return self.method.calibrate(self.source.read, length)


@dataclass(frozen=True)
class Solve:
    """Read, solve and store a chunk, and return its entry for the journal.

    With a `header` the chunk is the whole volume, which is laid out once alpha is known.
    """

    source: Source | Copy
    method: Method
    work: Workspace
    header: Header | None = None

    def __call__(self, chunk: Chunk) -> Entry:
        return self.store(chunk, self.solve(chunk, self.read(chunk)))

    def read(self, chunk: Chunk) -> Data:
        release_freed()
        rows = self.method.rows(chunk.solved)
        if isinstance(self.source, Copy):
            return Excerpt(self.source, rows), None
        return self.source.read(rows.start, rows.stop)

    def solve(self, chunk: Chunk, data: Data) -> Result | Array:
        slices = chunk.solved
        try:
            return self.method.solve(*data, slices)
        except ValueError as error:
            if self.header is not None:
                raise
            raise ValueError(f"in slices {slices.start} to {slices[-1]}: {error}") from error

    def store(self, chunk: Chunk, result: Result | Array) -> Entry:
        if self.header is not None:
            given = self.header["parameters"]
            used = {key: getattr(result, key) for key in ("alpha", "penalty") if key in given}
            self.work.lay_out(self.header | {"parameters": self.method.recorded(used)})
        image = image_of(result)[chunk.inner].astype(self.method.A.dtype, copy=False)
        self.work.store.write(chunk.kept.start, image)
        outcome = None
        if isinstance(result, Result) and self.method.n_slices // 2 in chunk.kept:
            history = {name: np.asarray(values).tolist() for name, values in result.history.items()}
            outcome = Outcome(float(result.alpha), history, result.stop_reason)
        return Entry(chunk.kept.start, list(map(checksum, image)), outcome)
