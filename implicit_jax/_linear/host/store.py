"""A bounded store of factors on the host.

A compiled program can hold only arrays, so it holds a handle to the factors, and the matrix too.
If the factors have left the store by the time they are needed, they are computed again.
"""

import itertools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend import backend

from implicit_jax._base.programs.keys import content_key
from implicit_jax._linear.host.backend import HostFactors
from implicit_jax._linear.host.batch import each_member, sharing
from implicit_jax._linear.host.guard import Maker
from implicit_jax._linear.host.worker import Worker, worker_for

HANDLE_SHAPE = (4,)

# The newest calls keep up to `_CALL_BYTES` of factors each. Older calls share `_OLDER_BYTES`.
_NEWEST_CALLS = 3
_CALL_BYTES = 2**30
_OLDER_CALLS = 128
_OLDER_BYTES = 2**25


@dataclass
class _Kept:
    """The factors of one call by member, each with its size. Only `worker` may free them."""

    worker: Worker
    members: dict[int, tuple[HostFactors, int]] = field(default_factory=dict)
    bytes: int = 0


class Store:
    """The lock guards only the records, since a back end may itself solve through the store."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls: OrderedDict[Hashable, _Kept] = OrderedDict()
        self._bytes = 0

    def factor(self, make: Maker, *arrays: np.ndarray) -> Sequence[Any]:
        """Factor each member of a batch by `make(*arrays)`. Return handles, kinds and weights."""
        make.forget_errors()
        call, numbers = os.urandom(12), itertools.count()

        def factor_one(*own: np.ndarray) -> list[Any]:
            factors, number = make(*own), next(numbers)
            self.keep(make.backend.thread, call, number, factors)
            handle = handle_of(call, number)
            return [handle, np.int8(factors.kind), factors.row_weights, factors.column_weights]

        return _run(make, lambda: each_member(factor_one, *arrays))

    def solve(
        self, make: Maker, transpose: bool, b: np.ndarray, rtols: np.ndarray, *data: np.ndarray
    ) -> list[np.ndarray]:
        """Solve for each member of a batch. `data` is the handles, then the arrays for `make`."""
        rtol = float(np.min(rtols, where=rtols > 0, initial=0.5))

        def solve_one(member: list[np.ndarray], rhs: np.ndarray) -> np.ndarray:
            handle, *own = member
            # A zero handle means that `shortcuts/dominant.py` postponed the factoring, so look
            # the factors up by a hash of the matrix.
            call = handle[:3].tobytes() if handle.any() else (make, *map(content_key, own))
            number, kept = int(handle[3]), self._calls.get(call)
            factors, counted = (kept and kept.members.get(number)) or (make(*own), 0)
            x = make.solve(factors, rhs, transpose, rtol)
            if factors.bytes != counted:
                self.keep(make.backend.thread, call, number, factors)
            return x

        return [_run(make, lambda: sharing(solve_one, b, data))]

    def use(self, handle: np.ndarray, job: Callable[[HostFactors], Any]) -> Any:
        """`job(factors)` on their own thread, or `None` if they have left the store."""
        kept, number = self._calls.get(handle[:3].tobytes()), int(handle[3])

        @np.errstate(all="ignore")
        def run() -> Any:
            return job(kept.members[number][0]) if kept and number in kept.members else None

        return kept and kept.worker.run(run)

    def cache_clear(self) -> None:
        """Free all factors. `jax.clear_caches` calls this."""
        with self._lock:
            dropped, self._calls, self._bytes = self._calls, OrderedDict(), 0
        for kept in dropped.values():
            kept.worker.run(kept.members.clear)

    def keep(self, thread: Hashable, call: Hashable, number: int, factors: HostFactors) -> None:
        """Add or recount factors of a call, which becomes the newest, and drop older calls."""
        fresh, size, dropped = _Kept(worker_for(thread)), factors.bytes, []
        with self._lock:
            kept = self._calls.setdefault(call, fresh)
            if number in kept.members or kept.bytes < _CALL_BYTES:
                added = size - kept.members.get(number, (None, 0))[1]
                kept.members[number] = factors, size
                kept.bytes += added
                self._bytes += added
            self._calls.move_to_end(call)
            newest = itertools.islice(reversed(self._calls.values()), _NEWEST_CALLS)
            allowed = _OLDER_BYTES + sum(each.bytes for each in newest)
            while len(self._calls) > _NEWEST_CALLS + _OLDER_CALLS or self._bytes > allowed:
                dropped.append(self._calls.popitem(last=False))
                self._bytes -= dropped[-1][1].bytes
        for _, kept in dropped:
            kept.worker.post(kept.members.clear)


def handle_of(call: bytes, number: int) -> np.ndarray:
    return np.frombuffer(call + np.uint32(number).tobytes(), np.uint32)


def _run(make: Maker, job: Callable[[], Any]) -> Any:
    return worker_for(make.backend.thread).run(np.errstate(all="ignore")(job))


STORE = Store()
backend.register_backend_cache(STORE, "implicit_jax's factors on the host")
