"""A bounded store of factors on the host.

A compiled program can hold only arrays, so it holds a handle to the factors, and the matrix too.
If the factors have left the store by the time they are needed, they are computed again.
"""

import functools
import hashlib
import itertools
import os
import queue
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicit_jax._linear.host.backend import HostFactors
from implicit_jax._linear.host.batch import each_member, sharing
from implicit_jax._linear.host.guard import Maker

HANDLE_SHAPE = (4,)

# The newest calls keep up to `_CALL_BYTES` of factors each. Older calls share `_OLDER_BYTES`.
_NEWEST_CALLS = 3
_CALL_BYTES = 2**30
_OLDER_CALLS = 128
_OLDER_BYTES = 2**25


class Store:
    """With `own_thread`, all factors are made, used and freed on one worker thread."""

    def __init__(self, *, own_thread: bool) -> None:
        self._own_thread, self._lock = own_thread, threading.Lock()
        self._calls: OrderedDict[Hashable, _Kept] = OrderedDict()
        self._bytes = 0

    def factor(self, make: Maker, *arrays: np.ndarray) -> Sequence[Any]:
        """Factor each member of a batch by `make(*arrays)`. Return handles, kinds and weights."""
        call, numbers = os.urandom(12), itertools.count()

        def factor_one(*own: np.ndarray) -> list[Any]:
            factors, number = make(*own), next(numbers)
            self._keep(call, number, factors)
            handle = np.frombuffer(call + np.uint32(number).tobytes(), np.uint32)
            return [handle, np.int8(factors.kind), factors.row_weights, factors.column_weights]

        return self._run(each_member, factor_one, *arrays)

    def solve(
        self, make: Maker, transpose: bool, rtol: float, b: np.ndarray, *data: np.ndarray
    ) -> list[np.ndarray]:
        """Solve for each member of a batch. `data` is the handles, then the arrays for `make`."""

        def solve_one(member: list[np.ndarray], sides: np.ndarray) -> np.ndarray:
            handle, *own = member
            # A zero handle means that `shortcuts/dominant.py` postponed the factoring, so look
            # the factors up by a hash of the matrix.
            call = handle[:3].tobytes() if handle.any() else (make, *map(_digest, own))
            number = int(handle[3])
            factors = self._calls[call].members.get(number) if call in self._calls else None
            if factors is None:
                factors = make(*own)
                self._keep(call, number, factors)
            return make.solve(factors, sides, transpose, rtol)

        return [self._run(sharing, solve_one, b, data)]

    def _run(self, fn: Callable[..., Any], *args: Any) -> Any:
        def locked() -> Any:
            with self._lock, np.errstate(all="ignore"):
                return fn(*args)

        if not self._own_thread or (jobs := _worker(os.getpid())) is None:
            return locked()
        result: Future[Any] = Future()
        jobs.put((locked, result))
        return result.result()

    def _keep(self, call: Hashable, number: int, factors: HostFactors) -> None:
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
    members: dict[int, HostFactors]
    bytes: int = 0


def _digest(array: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array).data).digest()


@functools.cache
def _worker(process: int) -> queue.SimpleQueue[Any] | None:
    """The queue of a daemon thread. An executor would refuse work once the main thread has ended."""
    jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def serve(job: Callable[[], Any], result: Future[Any]) -> None:
        try:
            result.set_result(job())
        except BaseException as error:
            result.set_exception(error)

    def work() -> None:
        while True:
            serve(*jobs.get())

    try:
        threading.Thread(target=work, name="implicit_jax_host", daemon=True).start()
    except RuntimeError:  # Some versions of Python start no thread after the main one has ended.
        return None
    return jobs
