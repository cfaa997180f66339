"""The Dask graph behind a lazy image."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from fastel._checks import Array
from fastel._projectors import Setup
from fastel._solvers.driver import Result
from fastel._tuning import sample_indices
from fastel._volume import plan
from fastel._volume.cluster import fair_share
from fastel._volume.methods import Keywords, Method, image_of, is_per_slice
from fastel._volume.slabs import method_for

_DATA = ""  # the data's key among the keywords' arrays


def lazy_result(name: str, data: da.Array, A: Setup, options: Keywords) -> Result | da.Array:
    """Return what the method `name` would, with a Dask array as its image. Nothing is computed."""
    if np.isnan(data.shape).any():
        raise ValueError("the Dask array's shape is unknown: call its compute_chunk_sizes() first")
    if data.dtype.kind not in "biuf":
        raise TypeError(f"the sinogram must be an array of real numbers, not of {data.dtype}")
    stack = data[None] if data.ndim == 2 else data
    method = method_for(name, A, stack.shape, options)
    # Arrays with a value for each slice are cut up with the data. Other lazy ones are given whole.
    arrays = {_DATA: stack} | {
        key: da.asanyarray(value)
        for key, value in options.items()
        if is_per_slice(value) and value.shape[0] == len(method.span(key, range(method.n_slices)))
    }
    lazy = {k: v for k, v in options.items() if isinstance(v, da.Array) and k not in arrays}
    bare = method.replace(dict.fromkeys([*arrays, *lazy][1:]))
    chunks = _chunks(method, stack)
    sample = sample_indices(len(stack)) if name == "reconstruct" and len(chunks) > 1 else []
    taken = {key: array[sample] for key, array in arrays.items()} if sample else {}
    shared = dask.delayed(functools.partial(_calibrate, bare, sample))(lazy, taken)

    blocks = [
        _blocks(array, [method.span(key, chunk.solved) for chunk in chunks])
        for key, array in arrays.items()
    ]
    solved = [
        dask.delayed(functools.partial(_solve, list(arrays), chunk.solved), nout=2)(shared, *parts)
        for chunk, *parts in zip(chunks, *blocks, strict=True)
    ]
    images = [
        da.from_delayed(image, (len(chunk.solved), *method.A.image_shape[-2:]), method.A.dtype)
        for chunk, (image, _) in zip(chunks, solved, strict=True)
    ]
    image = da.concatenate([one[c.inner] for one, c in zip(images, chunks, strict=True)])
    if (len(method.A.image_shape) if method.system.whole else data.ndim) == 2:
        image = image[0]
    if name == "fbp":
        return image
    alpha = method.settings().get("alpha", 0.0)
    if isinstance(alpha, str):
        found = shared.options["alpha"] if sample else solved[0][1]
        alpha = da.from_delayed(dask.delayed(np.asarray)(found), (), float)
    return Result(image, alpha, {}, "lazy", None, None)  # type: ignore[arg-type]


def _chunks(method: Method, stack: da.Array) -> list[plan.Chunk]:
    """Keep the caller's chunks if they hold whole sinograms and need no overlap."""
    if stack.numblocks[1:] == (1, 1) and not (method.halo or method.system.whole):
        stops = np.cumsum(stack.chunks[0]).tolist()
        parts = map(range, [0, *stops], stops)
        return [plan.Chunk(part, part) for part in parts if part]
    return plan.chunks(np.ones(method.n_slices, bool), method.longest, method.halo)


def _blocks(array: da.Array, spans: list[range]) -> list[Delayed]:
    if [0, *(span.stop for span in spans)] == [*(span.start for span in spans), len(array)]:
        array = array.rechunk((tuple(map(len, spans)), -1, -1))
    else:
        array = da.concatenate([array[span.start : span.stop].rechunk(-1) for span in spans])
    return list(array.to_delayed(optimize_graph=False).ravel())


class _Sampled:
    """A stack of which only some slices have been computed."""

    ndim = 3

    def __init__(self, n_slices: int, indices: list[int], slices: Array) -> None:
        self._n_slices, self._slices = n_slices, dict(zip(indices, slices, strict=True))

    def __len__(self) -> int:
        return self._n_slices

    def __getitem__(self, index: int) -> Array:
        return self._slices[index]


def _calibrate(
    method: Method, sample: list[int], lazy: Keywords, taken: Mapping[str, Array]
) -> Method:
    """Return the method with the settings that all chunks share."""
    method = method.replace(lazy)
    if not sample:
        return method
    arrays = {key: _Sampled(method.n_slices, sample, array) for key, array in taken.items()}
    data = arrays.pop(_DATA)
    with fair_share():
        chosen = method.replace(arrays).calibrate(lambda index, _: (data[index][None], None), 1)
    return method.replace(chosen)


def _solve(
    keys: list[str], slices: range, method: Method, data: Array, *arrays: Array
) -> tuple[Array, float | None]:
    method = method.part(slices).replace(dict(zip(keys[1:], arrays, strict=True)))
    with fair_share():
        result = method.solve(data, None, range(len(slices)))
    return image_of(result), result.alpha if isinstance(result, Result) else None
