"""A bounded store of factors on the host.

A compiled program can hold only arrays, so it holds a handle to the factors, and the matrix too.
If the factors have left the store by the time they are needed, they are computed again.
"""

import functools
import hashlib
import itertools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from implicit_jax._linear.host_batch import each_member, sharing

HANDLE_SHAPE = (4,)

# The newest calls' factors stay whatever their size, up to `_CALL_BYTES` each. Older ones stay
# while they are few and small.
_NEWEST_CALLS = 3
_CALL_BYTES = 2**30
_OLDER_CALLS = 128
_OLDER_BYTES = 2**25


class Factored(Protocol):
    """The factors of one matrix. The weights are as in `Decomposition`."""

    row_weights: np.ndarray
    column_weights: np.ndarray
    bytes: int

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        """Solve for each row of `b`."""


Make = Callable[..., Factored]


class Store:
    """SciPy frees SuperLU's memory only on the thread that allocated it. Hence `own_thread`."""

    def __init__(self, *, own_thread: bool) -> None:
        self._own_thread, self._lock = own_thread, threading.Lock()
        self._calls: OrderedDict[Hashable, _Kept] = OrderedDict()
        self._bytes = 0

    def factor(self, make: Make, *arrays: np.ndarray) -> Sequence[Any]:
        """Factor each member of a batch by `make(*arrays)`. Return handles and weights."""
        call, numbers = os.urandom(12), itertools.count()

        def factor_one(*own: np.ndarray) -> list[Any]:
            factors, number = make(*own), next(numbers)
            self._keep(call, number, factors)
            handle = np.frombuffer(call + np.uint32(number).tobytes(), np.uint32)
            return [handle, factors.row_weights, factors.column_weights]

        return self._run(each_member, factor_one, *arrays)

    def solve(
        self, make: Make, transpose: bool, b: np.ndarray, *state: np.ndarray
    ) -> list[np.ndarray]:
        """Solve for each member of a batch. `state` is the handles, then the arrays for `make`."""

        def solve_one(member: list[np.ndarray], sides: np.ndarray) -> np.ndarray:
            handle, *own = member
            # A handle of zeros stands for factors that were put off. Their values name them.
            call = handle[:3].tobytes() if handle.any() else (make, *map(_digest, own))
            number = int(handle[3])
            factors = self._calls[call].members.get(number) if call in self._calls else None
            if factors is None:
                factors = make(*own)
                self._keep(call, number, factors)
            return factors.solve(sides, transpose)

        return [self._run(sharing, solve_one, b, state)]

    def _run(self, fn: Callable[..., Any], *args: Any) -> Any:
        def locked() -> Any:
            with self._lock, np.errstate(all="ignore"):
                return fn(*args)

        return _worker(os.getpid()).submit(locked).result() if self._own_thread else locked()

    def _keep(self, call: Hashable, number: int, factors: Factored) -> None:
        """Add to the factors of a call, which becomes the newest, and drop older ones."""
        kept = self._calls.setdefault(call, _Kept({}))
        if kept.bytes < _CALL_BYTES:
            kept.members[number] = factors
            kept.bytes += factors.bytes
            self._bytes += factors.bytes
        self._calls.move_to_end(call)
        newest = itertools.islice(reversed(self._calls.values()), _NEWEST_CALLS)
        allowed = _OLDER_BYTES + sum(each.bytes for each in newest)
        while len(self._calls) > _NEWEST_CALLS + _OLDER_CALLS or self._bytes > allowed:
            self._bytes -= self._calls.popitem(last=False)[1].bytes


@dataclass
class _Kept:
    members: dict[int, Factored]
    bytes: int = 0


def _digest(array: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array).data).digest()


@functools.cache
def _worker(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "implicit_jax_superlu")


def line_weights(lines: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The reciprocal of the largest entry in each row or column; zero if one is not finite."""
    largest = np.zeros(count, values.dtype)
    np.maximum.at(largest, lines, np.abs(values))
    return weights_for(largest)


def weights_for(sizes: np.ndarray) -> np.ndarray:
    """`1 / sizes`: zero for a size that is not finite, and one for no size at all."""
    return np.fmax(1 / np.where(sizes <= np.finfo(sizes.dtype).tiny, 1, sizes), 0)
