"""The units of work. Each is picklable, and reads and writes for itself wherever it runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastel._volume.formats import Header
from fastel._volume.memory import release_freed
from fastel._volume.methods import Method, image_of
from fastel._volume.plan import Chunk
from fastel._volume.source import Source
from fastel._volume.workspace import Workspace, checksum


@dataclass(frozen=True)
class Calibrate:
    """Choose the settings that all chunks share."""

    source: Source
    method: Method

    def __call__(self, _: None) -> dict[str, Any]:
        return self.method.calibrate(self._read, self.source.shape[0])

    def _read(self, index: int) -> tuple[np.ndarray, np.ndarray | None]:
        sinograms, weights = self.source.read(index, index + 1)
        return sinograms[0], None if weights is None else weights[0]


@dataclass(frozen=True)
class Solve:
    """Solve and store a chunk, and return its entry for the journal.

    With a `header` the chunk is the whole volume, which is laid out once alpha is known.
    """

    source: Source
    method: Method
    work: Workspace
    header: Header | None = None

    def __call__(self, chunk: Chunk) -> dict[str, Any]:
        release_freed()
        solved, kept = chunk.solved, chunk.kept
        data = self.source.read(solved.start, solved.stop)
        try:
            result = self.method.solve(*data, solved)
        except ValueError as error:
            if self.header is not None:
                raise
            raise ValueError(f"in slices {solved.start} to {solved[-1]}: {error}") from error
        del data
        if self.header is not None:
            given = self.header["parameters"]
            used = {key: getattr(result, key) for key in ("alpha", "penalty") if key in given}
            self.work.lay_out(self.header | {"parameters": self.method.recorded(used)})
        image = image_of(result)[chunk.inner].astype(self.method.A.dtype, copy=False)
        self.work.store.write(kept.start, image)
        entry: dict[str, Any] = {"start": kept.start, "checksums": list(map(checksum, image))}
        if self.source.shape[0] // 2 in kept:
            entry["report"] = _report(result)
        return entry


def _report(result: Any) -> dict[str, Any]:
    if isinstance(result, np.ndarray):
        return {"alpha": None, "history": {}, "stop_reason": None}
    history = {name: np.asarray(values).tolist() for name, values in result.history.items()}
    alpha = None if result.alpha is None else float(result.alpha)
    return {"alpha": alpha, "history": history, "stop_reason": result.stop_reason}
