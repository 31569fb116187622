"""JAX work inside a compiled host call finishes, in float64 under a thread-local `enable_x64`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCENARIOS = ["dense", "loops", "blocking"]


@pytest.mark.parametrize(("devices", "cores"), [(1, 1), (4, 2)])
def test_jax_work_in_a_callback_finishes(devices, cores):
    script = Path(__file__).with_name("jax_in_callback.py")
    done = subprocess.run(
        [sys.executable, script, str(devices), str(cores), *SCENARIOS],
        env={**os.environ, "PYTHONPATH": str(script.parents[2])},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.stdout.split() == SCENARIOS, done.stderr
