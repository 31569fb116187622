"""SciPy's SuperLU on the host, and a bounded store of its factors.

A compiled program can hold only arrays, so it holds a handle to the factors, and the matrix too.
If the factors have left the store by the time they are needed, they are computed again.
"""

import functools
import itertools
import os
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from implicit_jax._linear.host_batch import each_member, sharing

HANDLE_SHAPE = (4,)

# The newest calls' factors stay whatever their size, up to `_CALL_BYTES` each. Older ones stay
# while they are few and small.
_NEWEST_CALLS = 3
_CALL_BYTES = 2**30
_OLDER_CALLS = 128
_OLDER_BYTES = 2**25

_STRONG_DIAGONAL = 1e-2
_BACKWARD_ERROR = 1e-13
# On meshes, narrow panels take a third less time than the default.
_PANELS = {"panel_size": 4, "relax": 1}

Build = Callable[..., scipy.sparse.csc_array]


class _Factors:
    """`RAC = LU` in float64, for the row and column weights `R` and `C`."""

    def __init__(self, matrix: scipy.sparse.csc_array) -> None:
        size, rows = matrix.shape[0], matrix.indices
        columns = np.repeat(np.arange(size), np.diff(matrix.indptr))
        self.row_weights = line_weights(rows, matrix.data, size)
        self.column_weights = np.ones(size)
        self.lu: Any = None
        self.bytes = 2**14 + 40 * size
        if not self.row_weights.all():
            return
        self.column_weights = line_weights(columns, matrix.data * self.row_weights[rows], size)
        values = matrix.data * self.row_weights[rows] * self.column_weights[columns]
        self.scaled = scipy.sparse.csc_array((values, rows, matrix.indptr), matrix.shape)
        # With a strong diagonal, a symmetric ordering fills in less. It stays good only if the
        # pivots stay on the diagonal, so `solve` watches its accuracy.
        self.cautious = np.abs(self.scaled.diagonal()).min() < _STRONG_DIAGONAL
        self._factor()

    def _factor(self) -> None:
        options = (
            {} if self.cautious else {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3}
        )
        try:
            self.lu = scipy.sparse.linalg.splu(self.scaled, **_PANELS, **options)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            self.lu = None
        else:
            self.bytes += 12 * (self.lu.nnz + self.scaled.nnz)

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        """Solve for each row of `b`. A singular matrix gives NaN."""
        if self.lu is None:
            return np.full(b.shape, np.nan)
        weights = (self.row_weights, self.column_weights)
        before, after = weights[::-1] if transpose else weights
        scaled_b, trans = (before * b).T, "T" if transpose else "N"
        x = self.lu.solve(scaled_b, trans)
        if not self.cautious:
            residual = (self.scaled.T if transpose else self.scaled) @ x - scaled_b
            if np.any(np.abs(residual).max(axis=0) > _BACKWARD_ERROR * np.abs(x).max(axis=0)):
                x -= self.lu.solve(residual, trans)
        return after * x.T


_store: OrderedDict[bytes, dict[int, _Factors]] = OrderedDict()


def factor(build: Build, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """Factor `build(*arrays)` for each member of a batch. Return handles and weights."""
    return _worker(os.getpid()).submit(_factor, build, arrays).result()


def solve(
    build: Build, transpose: bool, b: np.ndarray, handles: np.ndarray, *arrays: np.ndarray
) -> tuple[np.ndarray]:
    """Solve for each member of a batch, with all right-hand sides of one matrix at once."""
    return (_worker(os.getpid()).submit(_solve, build, transpose, b, handles, arrays).result(),)


@functools.cache
def _worker(process: int) -> ThreadPoolExecutor:
    """SciPy frees SuperLU's memory only on the thread that allocated it, so one thread does all."""
    return ThreadPoolExecutor(1, "implicit_jax_superlu")


@np.errstate(all="ignore")
def _factor(build: Build, arrays: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    call, numbers, room = os.urandom(12), itertools.count(), _CALL_BYTES
    kept = _open_call(call)

    def factor_one(*own: np.ndarray) -> list[Any]:
        nonlocal room
        factors, number = _Factors(build(*own)), next(numbers)
        if room > 0:
            kept[number] = factors
            room -= factors.bytes
        handle = [*np.frombuffer(call, np.uint32), number]
        return [handle, factors.row_weights, factors.column_weights]

    return tuple(each_member(factor_one, *arrays))


@np.errstate(all="ignore")
def _solve(
    build: Build,
    transpose: bool,
    b: np.ndarray,
    handles: np.ndarray,
    arrays: tuple[np.ndarray, ...],
) -> np.ndarray:
    def solve_one(member: list[np.ndarray], sides: np.ndarray) -> np.ndarray:
        handle, *own = member
        call, number = handle[:3].tobytes(), int(handle[3])
        factors = _store.get(call, {}).get(number)
        if factors is None:
            factors = _Factors(build(*own))
            # A handle of zeros stands for a branch that was not taken, and names no matrix.
            kept = _open_call(call) if any(call) else {}
            if sum(each.bytes for each in kept.values()) < _CALL_BYTES:
                kept[number] = factors
        return factors.solve(sides, transpose)

    return sharing(solve_one, b, (handles, *arrays))


def _open_call(call: bytes) -> dict[int, _Factors]:
    """The factors of one call, now the newest, after making room for them."""
    kept = _store.setdefault(call, {})
    _store.move_to_end(call)
    room = _OLDER_BYTES
    for age, older in enumerate(list(_store)[-_NEWEST_CALLS - 1 :: -1]):
        room -= sum(factors.bytes for factors in _store[older].values())
        if room < 0 or age >= _OLDER_CALLS:
            del _store[older]
    return kept


def line_weights(lines: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The reciprocal of the largest entry in each row or column; zero if one is not finite."""
    largest = np.zeros(count, values.dtype)
    np.maximum.at(largest, lines, np.abs(values))
    largest[np.isnan(largest)] = np.inf
    return 1 / np.where(largest > np.finfo(values.dtype).tiny, largest, 1)
