"""A first gradient stays quick to compile, and a second process need not compile it at all."""

import os
import subprocess
import sys

import jax
import pytest

from benchmarks import first_calls
from benchmarks.harness import kernel_count

# XLA fuses differently from version to version, and the targets are for this one.
_ALLOWANCE = 1 if jax.__version_info__[:2] == (0, 10) else 1.15
# The suite picks a quicker code generator, which fuses differently from the one that users get.
_DEFAULTS = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}


@pytest.mark.slow(but=["given-3", "newton-3"])
@pytest.mark.parametrize("name", first_calls.JOBS)
def test_a_gradient_keeps_to_its_kernels(name):
    job, most, _ = first_calls.JOBS[name]
    lowered = jax.jit(job(first_calls.by_newton)).lower(first_calls.PARAMETERS)
    assert 20 < kernel_count(lowered.compile(_DEFAULTS)) <= _ALLOWANCE * most


_CACHED = """
import sys, jax, implicit_jax as ij
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
solve = ij.implicit_root(lambda y, x: y**3 + y - x)(lambda y0, x: y0)
lowered, events = jax.jit(jax.grad(solve, 1)).lower(1.0, 2.0), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
slope = lowered.compile()
print(any(event.endswith("cache_hits") for event in events), slope(1.0, 2.0))
try:
    slope(3.0, 2.0).block_until_ready()
except Exception as error:
    print("not a root" in str(error))
"""


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older JAX caches no host call")
def test_the_persistent_cache_serves_a_second_process_and_a_failure_still_raises(tmp_path):
    def run():
        command = [sys.executable, "-c", _CACHED, os.fspath(tmp_path)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    assert run() == ["False", "0.25", "True"]
    assert run() == ["True", "0.25", "True"]
