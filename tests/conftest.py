"""Settings for the whole suite: float64, four CPU devices, and seeded property tests."""

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# The tests compile thousands of small programs and run each once, so compiling is the cost.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(params=["eager", "jit"])
def maybe_jit(request):
    """`jax.jit` in one run of the test, and nothing in the other."""
    return jax.jit if request.param == "jit" else lambda fn: fn
