"""A failure on one of several devices is reported, and leaves none of them waiting.

Each case runs in a process of its own, since XLA aborts one whose devices wait too long.
"""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import warnings, jax, jax.numpy as jnp, numpy as np, implicit_jax as ij
jax.config.update("jax_num_cpu_devices", 4)
cubic = lambda y, x: y**3 + y - x
guess, newton = ij.implicit_root(cubic)(lambda y0, x: y0), ij.newton(lambda y, x: y**2 - x)
slopes = jax.vmap(jax.grad(lambda x: guess(1.0 + 0 * x, x)))
roots = jax.vmap(lambda x: newton(1.0, x))
mesh = jax.make_mesh((2, 2), ("a", "b"), (jax.sharding.AxisType.{axis_type},) * 2)
spec = jax.P(("a", "b"))
mapped = lambda fn: jax.shard_map(
    lambda x: jax.lax.psum(fn(x).sum(), ("a", "b")), mesh=mesh, in_specs=spec, out_specs=jax.P()
)

def uneven(x):
    steps = jax.lax.axis_index("a") + 1
    body = lambda now: (now[0] + 1, now[1] + slopes(x) / steps)
    return jax.lax.while_loop(lambda now: now[0] < steps, body, (0 * steps, 0 * x))[1]

program = {program}
for last in (2.0, -3.0, 2.0):
    x = jax.device_put(np.append(np.full(7, 2.0), last), jax.NamedSharding(mesh, spec))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            outcome = f"{{float(program(x)):.3f}}"
        except Exception as error:
            outcome = "raised" if "{words}" in str(error) else repr(error)
    print(outcome + " warned" * any("{words}" in str(each.message) for each in caught))
"""
CASES = {
    "jit": ("jax.jit(lambda x: slopes(x).sum())", "not a root", "2.000", "raised"),
    "newton": ("jax.jit(lambda x: roots(x).sum())", "did not converge", "11.314", "raised"),
    "shard_map": ("jax.jit(mapped(slopes))", "not a root", "2.000", "raised"),
    "eager shard_map": ("mapped(slopes)", "not a root", "2.000", "raised"),
    "mapped newton": ("jax.jit(mapped(roots))", "did not converge", "11.314", "raised"),
    "uneven loop": ("jax.jit(mapped(uneven))", "not a root", "2.000", "nan warned"),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "axis_type"), [("jit", "Explicit"), *((c, "Auto") for c in CASES)]
)
def test_a_failure_on_one_device_is_reported_and_the_program_runs_again(case, axis_type):
    program, words, value, outcome = CASES[case]
    code = PROGRAM.format(program=program, words=words, axis_type=axis_type)
    flags = os.environ["XLA_FLAGS"] + " --xla_cpu_collective_call_terminate_timeout_seconds=30"
    environment = {**os.environ, "XLA_FLAGS": flags}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment
    )
    assert done.stdout.splitlines() == [value, outcome, value], done.stderr[-2000:]
