"""Threads that own factors. SciPy's SuperLU leaks any that another thread frees."""

import contextlib
import os
import queue
import threading
import weakref
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax

from implicit_jax._base.host import host_trace

_Job = Callable[[], Any]


class Worker:
    """Runs jobs in order on its own thread, which ends with it. With none, it uses the caller's.

    An executor would refuse jobs once the main thread has ended.
    """

    def __init__(self, *, threaded: bool) -> None:
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(
            target=_work, args=(self._jobs,), name="implicit_jax_host", daemon=True
        )
        if threaded:
            # Some versions of Python start no thread after the main one has ended.
            with contextlib.suppress(RuntimeError):
                self._thread.start()
                # Also at exit: if Python itself ends the thread, SciPy's clean-up fails.
                weakref.finalize(self, _stop, self._jobs, self._thread)

    def run(self, job: _Job) -> Any:
        """The result of `job`, which sees the JAX settings of the calling thread."""
        return self.post(_with_callers_settings(job)).result()

    def post(self, job: _Job) -> Future[Any]:
        """Start `job` without waiting for it."""
        result: Future[Any] = Future()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._jobs.put((job, result))
        else:
            _serve(job, result)
        return result


_workers: weakref.WeakValueDictionary[Hashable, Worker] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def worker_for(thread: Hashable | None) -> Worker:
    """The worker that `HostBackend.thread` names."""
    if thread is None:
        return _ANY_THREAD
    with _lock:
        worker = _workers.get(key := (os.getpid(), thread))
        if worker is None:
            worker = _workers[key] = Worker(threaded=True)
        return worker


def _with_callers_settings(job: _Job) -> _Job:
    x64, device = jax.enable_x64.value, jax.default_device.value
    trace = host_trace.on_numpy if host_trace.is_on_numpy() else contextlib.nullcontext

    def run() -> Any:
        with jax.enable_x64(x64), jax.default_device(device), trace():
            return job()

    return run


def _work(jobs: queue.SimpleQueue[Any]) -> None:
    while _serve(*jobs.get()):
        pass


def _serve(job: _Job | None, result: Future[Any]) -> bool:
    try:
        result.set_result(job and job())
    except BaseException as error:
        result.set_exception(error)
    return job is not None


def _stop(jobs: queue.SimpleQueue[Any], thread: threading.Thread) -> None:
    jobs.put((None, Future()))
    if thread is not threading.current_thread():
        thread.join()


_ANY_THREAD = Worker(threaded=False)
