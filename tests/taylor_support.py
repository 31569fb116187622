"""Independent answers for the tests of higher derivatives."""

import jax
import jax.numpy as jnp
import numpy as np

import implicit_jax as ij
from implicit_jax._base.programs.jaxprs import all_equations


def run(fn, *args):
    """Call `fn` under `jit`. It runs once, so optimising it would take most of the time."""
    return jax.jit(fn, compiler_options={"xla_backend_optimization_level": 0})(*args)


def nested_jvp(f, x, order):
    """The derivatives of a function of a scalar, by JAX alone."""

    def one_more(lower):
        def rows(x):
            values, slopes = jax.jvp(lower, (x,), (jnp.ones_like(x),))
            return [*values, slopes[-1]]

        return rows

    def rows(x):
        return [f(x)]

    for _ in range(order):
        rows = one_more(rows)
    return jnp.stack(rows(x))


def assert_as_nested_jvp(f, x, order=3):
    ours, theirs = run(lambda x: (ij.derivatives(f, x, order=order), nested_jvp(f, x, order)), x)
    assert np.isfinite(theirs).all()
    for row, expected in zip(np.asarray(ours), np.asarray(theirs), strict=True):
        np.testing.assert_allclose(row, expected, rtol=0, atol=1e-11 * (1 + abs(expected).max()))


def program_size(f, x, order):
    program = jax.make_jaxpr(lambda x: ij.derivatives(f, x, order=order))(x)
    return sum(1 for _ in all_equations(program.jaxpr))
