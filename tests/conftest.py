"""Settings for the whole suite: float64, four CPU devices, and seeded property tests."""

import os

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# The tests compile thousands of small programs and run each once, so compiling is the cost.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
_FLAGS = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):  # Later versions have only the slower code generator.
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(_FLAGS).strip()

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(params=["eager", "jit"])
def maybe_jit(request):
    """`jax.jit` in one run of the test, and nothing in the other."""
    return jax.jit if request.param == "jit" else lambda fn: fn


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests marked `slow` too")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Leave out the slow tests, except for the cases that their mark names with `but=`."""
    slow, named, found = set(), set(), set()
    for item in items:
        if mark := item.get_closest_marker("slow"):
            name, _, case = item.nodeid.removesuffix("]").partition("[")
            quick = mark.kwargs.get("but", ())
            named.update((name, each) for each in quick)
            found.add((name, case))
            if case not in quick:
                slow.add(item)
    if named - found and not any("[" in argument for argument in config.args):
        raise pytest.UsageError(f"slow(but=...) names cases that do not exist: {named - found}")
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if item not in slow]
