"""A large dense Jacobian, factored and examined in one call of the host.

On a CPU the host has the same LAPACK as XLA, and its scaling, pivoting and checks need no
compiling. That halves the time to a first gradient. The solves stay inside XLA.
"""

import functools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from implicit_jax._base.host import host_call
from implicit_jax._linear.dense import DenseLU, dense_matrix
from implicit_jax._linear.host_batch import each_member
from implicit_jax._linear.host_store import weights_for
from implicit_jax._linear.lu import Pivoted
from implicit_jax._linear.method import Factors, Findings, Question
from implicit_jax._linear.operator import Operator

_CACHED_BYTES = 2**18
_MAX_KEPT_BYTES = 2**25
_kept = threading.local()


@dataclass(frozen=True)
class HostLU(DenseLU):
    """For a trusted Jacobian only: it gives no weights for checking a solve."""

    calls_host: ClassVar[bool] = True

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        space, columns = operator.domain, dense_matrix(operator).T
        line, number = (jax.ShapeDtypeStruct(shape, space.dtype) for shape in ((space.size,), ()))
        operands, results = [columns], [columns, *[line.update(dtype=np.int32)] * 2, line]
        measured = space.size
        if question is not None:
            operands += map(space.flatten, (operator.root, operator.residual()))
            results += [*[number] * 5, number.update(dtype=bool)]
            measured = sum(part.size for part in operator.root[: question.measured])
        lu, order, places, rows, *found = host_call(
            functools.partial(_factor_each, measured), results, *operands, vectorized=True
        )
        return Factors((Pivoted(lu.T, order, places), rows)), Findings(*found) if found else None


def _factor_each(measured: int, columns: np.ndarray, *vectors: np.ndarray) -> Sequence[Any]:
    flat = columns.reshape(*columns.shape[:-2], columns.shape[-1] ** 2)
    return each_member(functools.partial(_factor, measured, columns.shape[-1]), flat, *vectors)


@np.errstate(all="ignore")
def _factor(measured: int, size: int, flat: np.ndarray, *point: np.ndarray) -> list[Any]:
    """What `lu.decompose` does and, given a root and its residual, `DirectMethod.examine`."""
    matrix = flat.reshape(size, size).T
    factor, substitute, exchange = get_lapack_funcs(("getrf", "getrs", "laswp"), (matrix,))
    largest = functools.reduce(np.maximum, (each.max(axis=1) for _, each in _absolute(matrix)))
    rows = weights_for(largest)
    scaled = np.multiply(rows[:, None], matrix, out=_workspace(matrix))
    lu, swaps, _ = factor(scaled, overwrite_a=True)
    order = exchange(np.arange(size)[:, None], swaps)[:, 0].astype(np.int32)
    factors = [lu.T, order, np.argsort(order), rows]
    if not point:
        return factors

    root, residual = point
    v, step = (substitute(lu, swaps, b)[0] for b in (_scattered(size), rows * residual))
    u = np.abs(rows * substitute(lu, swaps, np.sign(v), trans=1)[0])
    shares = np.abs(v) / np.abs(v).sum()
    # NumPy has a BLAS of its own, whose threads would fight LAPACK's for the cores.
    multiply = get_blas_funcs("gemv", (matrix,))
    condition = np.sum(u * sum(multiply(1, each, shares[k]) for k, each in _absolute(matrix)))
    sizes = [np.abs(each).max(initial=0) for each in (root[:measured], residual, step[:measured])]
    figures = np.array([*sizes, condition, np.sqrt(np.sum(u**2) * np.sum(shares**2))])
    return [*factors, *np.where(np.isnan(figures), np.inf, figures), rows.all()]


def _absolute(matrix: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """`|A|`, in as many columns at a time as stay in the cache."""
    width = max(_CACHED_BYTES // matrix[:, 0].nbytes, 1)
    for start in range(0, len(matrix), width):
        columns = slice(start, start + width)
        yield columns, np.abs(matrix[:, columns])


def _workspace(like: np.ndarray) -> np.ndarray:
    """Memory that this thread uses again: the page faults of a new array can double the time."""
    if like.nbytes > _MAX_KEPT_BYTES:
        return np.empty_like(like, order="F")
    if len(getattr(_kept, "memory", ())) < like.nbytes:
        _kept.memory = np.empty(like.nbytes, np.uint8)
    return _kept.memory[: like.nbytes].view(like.dtype).reshape(like.shape).T


@functools.lru_cache(maxsize=8)
def _scattered(size: int) -> np.ndarray:
    centred = np.random.default_rng(0).uniform(-0.5, 0.5, size)
    return centred + np.copysign(0.75, centred)
