"""JAX work inside a compiled host call finishes, in float64 under a thread-local `enable_x64`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("devices", "cores", "scenarios"),
    [(1, 1, ["dense", "nested", "training"]), (4, 2, ["loops", "queued", "sharded"])],
)
def test_jax_work_in_a_callback_finishes(devices, cores, scenarios):
    script = Path(__file__).with_name("jax_in_callback.py")
    done = subprocess.run(
        [sys.executable, script, str(devices), str(cores), *scenarios],
        env={**os.environ, "PYTHONPATH": str(script.parents[2]), "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.stdout.split() == scenarios, done.stderr
