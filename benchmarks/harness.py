"""Checking and timing the contenders of one row."""

import gc
import json
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

OURS = "implicit_jax"

_ROUNDS = 15
_SECONDS_EACH = 3.0
_BURST_SECONDS = 0.05
_COLD_ROUNDS = 3


class Target(NamedTuple):
    """The fastest correct contender that matches `peers`, over ours, should reach `ratio`."""

    label: str
    peers: str
    ratio: float


BEST_PEER = r"custom_root|JAXopt|Optimistix"


@dataclass
class Race:
    """Functions of the same `arguments`, and the independent answer that they should give.

    Attributes:
        host: The contenders to call as they are, without `jit`.
        cold: Whether a first call is what counts. Each is then timed in a fresh process.
        tolerance: The relative error within which an answer is correct.
        max_gigabytes: A limit on our peak memory: that of the whole process, if ours runs cold.
        max_kernels: A limit on the fused kernels that XLA compiles for ours.
        finish: For a contender that is timed on part of the job, the rest of it.
    """

    contenders: dict[str, Callable[..., Any]]
    arguments: tuple[Any, ...]
    reference: Callable[[], Any]
    targets: list[Target] = field(default_factory=list)
    host: tuple[str, ...] = ()
    cold: tuple[str, ...] = ()
    tolerance: float = 1e-8
    max_gigabytes: float | None = None
    max_kernels: int | None = None
    finish: dict[str, Callable[[Any], Any]] = field(default_factory=dict)


def run(row: str, race: Race) -> dict[str, Any]:
    """Measure every contender, and judge the targets."""
    expected = race.reference()
    results, ready = {}, {}
    for name in race.contenders:
        _progress(f"{row}: {name}")
        if name not in race.cold:
            results[name], ready[name] = first_call(race, name, expected)
    _interleave(results, {name: call for name, call in ready.items() if call})
    _interleave_cold(row, race, results)
    verdicts = [_judge(target, results, race.tolerance) for target in race.targets]
    if race.max_gigabytes is not None:
        used = results[OURS].get("process_bytes", results[OURS].get("bytes", np.inf)) / 1e9
        label = f"under {race.max_gigabytes:g} GB"
        verdicts.append(
            {"label": label, "found": f"{used:.2f} GB", "met": used < race.max_gigabytes}
        )
    if race.max_kernels is not None:
        count, label = results[OURS].get("kernels", np.inf), f"at most {race.max_kernels} kernels"
        verdicts.append(
            {"label": label, "found": f"{count} kernels", "met": count <= race.max_kernels}
        )
    return {"row": row, "results": results, "verdicts": verdicts, "tolerance": race.tolerance}


def first_call(
    race: Race, name: str, expected: Any
) -> tuple[dict[str, Any], Callable[[], Any] | None]:
    """Compile one contender, run it once, and check its answer."""
    fn, planned, start = race.contenders[name], 0, time.perf_counter()
    try:
        if name not in race.host:
            fn = jax.jit(fn).lower(*race.arguments).compile()
            memory = fn.memory_analysis()
            planned = memory.temp_size_in_bytes + memory.output_size_in_bytes
        compiled = time.perf_counter()
        earlier_peak, resident = _status("VmHWM"), _reset_peak()
        answer = jax.block_until_ready(fn(*race.arguments))
    except Exception as error:
        # An error from a callback is quoted inside JAX's own, near the end.
        lines = f"{type(error).__name__}: {error}".splitlines()
        reason = next((line for line in reversed(lines) if "Error: " in line), lines[0])
        return {"failure": reason[:120]}, None
    result = {
        "compile": compiled - start,
        "first": time.perf_counter() - compiled,
        "bytes": max(planned, _status("VmHWM") - resident),
        "earlier_peak": earlier_peak,
        "error": relative_error(race.finish.get(name, np.asarray)(answer), expected),
    }
    if race.max_kernels is not None:
        result["kernels"] = kernel_count(fn)
    return result, lambda: jax.block_until_ready(fn(*race.arguments))


def kernel_count(compiled: Any) -> int:
    return compiled.as_text().count(" fusion(")


def cold_call(race: Race, name: str) -> dict[str, Any]:
    """A contender's first call in this process, after JAX itself has started up."""
    jax.jit(lambda a: jnp.linalg.solve(a, jnp.tanh(a)))(np.eye(2)).block_until_ready()
    # A full collection of what the imports left takes 0.1 s, and would fall on one side by chance.
    gc.collect()
    gc.freeze()
    result, call = first_call(race, name, None)
    if call is not None:
        result["process_bytes"] = max(result["earlier_peak"], _status("VmHWM"))
        result["error"] = relative_error(call(), race.reference())
        result["seconds"] = result["compile"] + result["first"]
    return result


def relative_error(answer: Any, expected: Any) -> float:
    if expected is None:
        return np.nan
    # A derivative of lower order is compared with the leading part of the reference.
    answer = np.asarray(answer)
    expected = np.asarray(expected)[: len(answer)] if answer.ndim else expected
    return float(np.abs(answer - expected).max() / np.abs(expected).max())


def worker(*arguments: str) -> Any:
    """Run `benchmarks.worker` in a fresh process, and return what it prints."""
    command = [sys.executable, "-m", "benchmarks.worker", *arguments]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, check=True, cwd=Path(__file__).parents[1]
    )
    return json.loads(done.stdout.splitlines()[-1])


def _interleave(results: dict[str, Any], calls: dict[str, Callable[[], Any]]) -> None:
    """Take turns, so that a slow spell of the machine falls on all contenders alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(_ROUNDS):
        for name, call in calls.items():
            turn_ends = time.perf_counter() + _BURST_SECONDS
            while sum(times[name]) < _SECONDS_EACH and (start := time.perf_counter()) < turn_ends:
                call()
                times[name].append(time.perf_counter() - start)
    for name, taken in times.items():
        results[name]["seconds"] = statistics.median(taken)


def _interleave_cold(row: str, race: Race, results: dict[str, Any]) -> None:
    runs: dict[str, list[Any]] = {name: [] for name in race.cold}
    for _ in range(_COLD_ROUNDS):
        for name, done in runs.items():
            if sum(each.get("seconds", np.inf) for each in done) < 5 * _SECONDS_EACH:
                done.append(worker(row, name))
    for name, done in runs.items():
        results[name] = sorted(done, key=lambda each: each.get("seconds", 0))[len(done) // 2]


def _judge(target: Target, results: dict[str, Any], tolerance: float) -> dict[str, Any]:
    correct = {name: r["seconds"] for name, r in results.items() if r.get("error", 1) <= tolerance}
    peers = [name for name in results if name != OURS and re.match(target.peers, name)]
    # A peer that is named alone counts even when it is wrong. The table shows its error.
    times = {
        n: results[n]["seconds"]
        for n in peers
        if n in correct or (len(peers) == 1 and "seconds" in results[n])
    }
    label = f"{target.ratio:.3g}× {target.label}"
    if OURS not in correct or not times:
        return {"label": label, "found": "no correct answers to compare", "met": False}
    best = min(times, key=times.get)
    ratio = times[best] / correct[OURS]
    return {"label": label, "found": f"{ratio:.3g}× {best}", "met": ratio >= target.ratio}


def _status(name: str) -> int:
    """A figure from Linux's account of this process, in bytes; zero on other systems."""
    path = Path("/proc/self/status")
    return 1024 * int(re.search(rf"{name}:\s+(\d+)", path.read_text())[1]) if path.exists() else 0


def _reset_peak() -> int:
    """Return the resident memory, from which the peak is now counted again."""
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return _status("VmHWM")
    return _status("VmRSS")


def _progress(text: str) -> None:
    print(f"  {text}", file=sys.stderr, flush=True)
