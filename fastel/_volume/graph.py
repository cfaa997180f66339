"""The Dask graph behind a lazy image."""

from __future__ import annotations

import functools
from typing import Any

import dask
import dask.array as da
import numpy as np

from fastel._reconstruct import sample_indices
from fastel._solvers.driver import Result
from fastel._volume import plan
from fastel._volume.cluster import fair_share
from fastel._volume.methods import Method, image_of, is_per_slice


def lazy_result(name: str, data: Any, A: Any, options: dict[str, Any]) -> Any:
    """Return what the method `name` would, with a Dask array as its image. Nothing is computed."""
    if np.isnan(data.shape).any():
        raise ValueError("the Dask array's shape is unknown: call its compute_chunk_sizes() first")
    if data.dtype.kind not in "biuf":
        raise TypeError(f"the sinogram must be an array of real numbers, not of {data.dtype}")
    stack = data[None] if data.ndim == 2 else data
    method = Method.checked(name, A, stack.shape, options)
    # Arrays with a value for each slice are cut up with the data. Other lazy ones are given whole.
    arrays = {"": stack} | {
        key: da.asanyarray(value)
        for key, value in options.items()
        if is_per_slice(value) and value.shape[0] == len(stack)
    }
    lazy = {k: v for k, v in options.items() if isinstance(v, da.Array) and k not in arrays}
    bare = method.replace(dict.fromkeys([*arrays, *lazy][1:]))
    chunks = _chunks(method, stack)
    sample = sample_indices(len(stack)) if name == "reconstruct" and len(chunks) > 1 else []
    taken = {key: array[sample] for key, array in arrays.items()} if sample else {}
    shared = dask.delayed(functools.partial(_settle, bare, len(stack), sample))(lazy, taken)

    blocks = [_blocks(array, chunks) for array in arrays.values()]
    solve = dask.delayed(functools.partial(_solve, list(arrays)), nout=2)
    solved = [solve(shared, *parts) for parts in zip(*blocks, strict=True)]
    images = [
        da.from_delayed(image, (len(chunk.solved), *method.A.image_shape), method.A.dtype)
        for chunk, (image, _) in zip(chunks, solved, strict=True)
    ]
    image = da.concatenate([one[c.inner] for one, c in zip(images, chunks, strict=True)])
    image = image[0] if data.ndim == 2 else image
    if name == "fbp":
        return image
    alpha = method.settings().get("alpha", 0.0)
    if isinstance(alpha, str):
        found = shared.options["alpha"] if sample else solved[0][1]
        alpha = da.from_delayed(dask.delayed(np.asarray)(found), (), float)
    return Result(image, alpha, {}, "lazy", None, None)


def _chunks(method: Method, stack: Any) -> list[plan.Chunk]:
    """Keep the caller's chunks if they hold whole sinograms and need no overlap."""
    if stack.numblocks[1:] == (1, 1) and not method.halo:
        stops = np.cumsum(stack.chunks[0]).tolist()
        parts = map(range, [0, *stops], stops)
        return [plan.Chunk(part, part) for part in parts if part]
    return plan.chunks(np.ones(len(stack), bool), method.longest, method.halo)


def _blocks(array: Any, chunks: list[plan.Chunk]) -> list[Any]:
    if all(chunk.solved == chunk.kept for chunk in chunks):
        array = array.rechunk((tuple(map(len, chunks)), -1, -1))
    else:
        parts = (array[chunk.solved.start : chunk.solved.stop] for chunk in chunks)
        array = da.concatenate([part.rechunk(-1) for part in parts])
    return list(array.to_delayed(optimize_graph=False).ravel())


class _Sampled:
    """A stack of which only some slices have been computed."""

    ndim = 3

    def __init__(self, n_slices: int, indices: list[int], slices: np.ndarray) -> None:
        self._n_slices, self._slices = n_slices, dict(zip(indices, slices, strict=True))

    def __len__(self) -> int:
        return self._n_slices

    def __getitem__(self, index: int) -> np.ndarray:
        return self._slices[index]


def _settle(
    method: Method, n_slices: int, sample: list[int], lazy: dict[str, Any], taken: dict[str, Any]
) -> Method:
    """Return the method with the settings that all chunks share."""
    method = method.replace(lazy)
    if not sample:
        return method

    arrays = {key: _Sampled(n_slices, sample, array) for key, array in taken.items()}
    data = arrays.pop("")
    with fair_share():
        chosen = method.replace(arrays).calibrate(lambda index: (data[index], None), n_slices)
    return method.replace(chosen)


def _solve(keys: list[str], method: Method, data: Any, *arrays: Any) -> tuple[np.ndarray, Any]:
    method = method.replace(dict(zip(keys[1:], arrays, strict=True)))
    with fair_share():
        result = method.solve(data, None, range(len(data)))
    return image_of(result), getattr(result, "alpha", None)
