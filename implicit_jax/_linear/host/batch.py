"""Looping over the members of a `vmap` on the host. All axes but the last are batch axes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def each_member(fn: Callable[..., Sequence[Any]], *arrays: np.ndarray) -> Sequence[Any]:
    """Stack the results of `fn` over the batch."""
    batch = _batch_shape(arrays)
    if not batch:
        return fn(*arrays)
    stacks: list[np.ndarray] = []
    for member in np.ndindex(batch):
        results = list(map(np.asarray, fn(*_pick(arrays, member))))
        stacks = stacks or [np.empty(batch + each.shape, each.dtype) for each in results]
        for stack, result in zip(stacks, results, strict=True):
            stack[member] = result
    return stacks


def sharing(
    solve: Callable[[list[np.ndarray], np.ndarray], np.ndarray],
    b: np.ndarray,
    arrays: Sequence[np.ndarray],
) -> np.ndarray:
    """Call `solve` once for each matrix in a batch, with all its right-hand sides as rows."""
    if b.ndim == 1:
        return solve(list(arrays), b[None])[0]
    matrices = _batch_shape(arrays)
    shape = (*np.broadcast_shapes(matrices, b.shape[:-1]), b.shape[-1])
    b, x = np.broadcast_to(b, shape), np.empty(shape, b.dtype)
    for member in np.ndindex(matrices):
        own = tuple(slice(None) if n == 1 else k for k, n in zip(member, matrices, strict=True))
        x[own] = solve(_pick(arrays, member), b[own].reshape(-1, shape[-1])).reshape(b[own].shape)
    return x


def _batch_shape(arrays: Sequence[np.ndarray]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(array.shape[:-1] for array in arrays))


def _pick(arrays: Sequence[np.ndarray], member: tuple[int, ...]) -> list[np.ndarray]:
    return [array[tuple(np.minimum(member, np.subtract(array.shape[:-1], 1)))] for array in arrays]
