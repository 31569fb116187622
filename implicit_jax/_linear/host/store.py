"""A bounded store of factors on the host.

A compiled program can hold only arrays, so it holds a handle to the factors, and the matrix too.
If the factors have left the store by the time they are needed, they are computed again.
"""

import atexit
import contextlib
import functools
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

from implicit_jax._base.keys import content_key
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
        make.forget_errors()
        call, numbers = os.urandom(12), itertools.count()

        def factor_one(*own: np.ndarray) -> list[Any]:
            factors, number = make(*own), next(numbers)
            self._keep(call, number, factors)
            handle = np.frombuffer(call + np.uint32(number).tobytes(), np.uint32)
            return [handle, np.int8(factors.kind), factors.row_weights, factors.column_weights]

        return self._run(each_member, factor_one, *arrays)

    def solve(
        self, make: Maker, transpose: bool, b: np.ndarray, rtols: np.ndarray, *data: np.ndarray
    ) -> list[np.ndarray]:
        """Solve for each member of a batch. `data` is the handles, then the arrays for `make`."""
        rtol = float(np.min(rtols, where=rtols > 0, initial=0.5))

        def solve_one(member: list[np.ndarray], sides: np.ndarray) -> np.ndarray:
            handle, *own = member
            # A zero handle means that `shortcuts/dominant.py` postponed the factoring, so look
            # the factors up by a hash of the matrix.
            call = handle[:3].tobytes() if handle.any() else (make, *map(content_key, own))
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

        return _worker(os.getpid()).run(locked) if self._own_thread else locked()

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


class _Worker:
    """One thread for all jobs. An executor would refuse them once the main thread has ended."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="implicit_jax_host", daemon=True)
        # Some versions of Python start no thread after the main one has ended.
        with contextlib.suppress(RuntimeError):
            self._thread.start()
            # If Python itself ends the thread, SciPy's clean-up fails, and so does the exit.
            atexit.register(self._stop)

    def run(self, job: Callable[[], Any]) -> Any:
        if not self._thread.is_alive():
            return job()
        result: Future[Any] = Future()
        self._jobs.put((job, result))
        return result.result()

    def _work(self) -> None:
        while self._serve(*self._jobs.get()):
            pass

    def _serve(self, job: Callable[[], Any] | None, result: Future[Any]) -> bool:
        try:
            result.set_result(job and job())
        except BaseException as error:
            result.set_exception(error)
        return job is not None

    def _stop(self) -> None:
        self._jobs.put((None, Future()))
        self._thread.join()


@functools.cache
def _worker(process: int) -> _Worker:
    return _Worker()
