"""Settings for the whole suite: float64, four CPU devices, and seeded property tests."""

from collections import Counter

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


def pytest_addoption(parser):
    parser.addoption(
        "--cases",
        choices=("sample", "rest", "all"),
        default="sample",
        help="which cases of the tests marked `sampled` to run; the sample is every third",
    )


def pytest_collection_modifyitems(config, items):
    """Keep the default run under ten minutes. CI runs the rest too."""
    seen, rest = Counter(), set()
    for item in items:
        name = item.nodeid.partition("[")[0]
        if item.get_closest_marker("sampled") and seen[name] % 3:
            rest.add(item)
        seen[name] += 1
    wanted = config.getoption("--cases")
    if wanted != "all":
        skipped = [item for item in items if (item in rest) != (wanted == "rest")]
        config.hook.pytest_deselected(items=skipped)
        items[:] = [item for item in items if (item in rest) == (wanted == "rest")]
