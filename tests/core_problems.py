"""Problems with known answers, for the tests of the decorator and of newton."""

import contextlib
import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import implicit_jax as ij

# The first five derivatives of the root of `cubic` at x = 2, by series reversion.
CUBIC_DERIVATIVES = (0.25, -0.09375, 0.08203125, -0.10986328125, 0.19500732421875)
DIODE_RESISTORS = np.array([100.0, 10000.0])
DIODE_VOLTAGES = np.array([9.9080473450793, 0.71278185301235])
DIODE_JACOBIAN = np.array(
    [[0.0981022042076, 9.0789285724e-6], [2.75279889299e-4, -2.55476339441e-6]]
)
MIXING = np.array([[2.0, 1.0, 0.0], [-0.5, 3.0, 0.7], [0.3, -1.0, 1.5]])
POINT = np.array([0.4, -0.3, 0.9])

assert_close = functools.partial(np.testing.assert_allclose, rtol=1e-10, atol=1e-13)


def cubic(y, x):
    return y**3 + y - x


def bisect(fn, low=-10.0, high=10.0):
    """The root of an increasing function. AD through this gives zero."""

    def halve(state):
        count, low, high = state
        middle = (low + high) / 2
        above = fn(middle) > 0
        return count + 1, jnp.where(above, low, middle), jnp.where(above, middle, high)

    return lax.while_loop(lambda state: state[0] < 60, halve, (0, low, high))[1]


@jax.jit
def bisect_cubic(y0, x):
    return bisect(lambda y: cubic(y, x))


def cubic_root(**options):
    return functools.partial(ij.implicit_root(cubic, **options)(bisect_cubic), None)


def diode(v, resistors):
    current = (v[0] - v[1]) / resistors[1]
    return jnp.stack(
        [0.1 - v[0] / resistors[0] - current, current - 1e-15 * jnp.expm1(v[1] / 0.025875)]
    )


def coupled(y, a, b):
    """Unsymmetric and nonlinear in everything, with the root `coupled_exact`."""
    return (MIXING + b * np.eye(3)) @ jnp.sinh(y) - jnp.sin(a) * b


def coupled_exact(a, b):
    return jnp.arcsinh(jnp.linalg.solve(MIXING + b * np.eye(3), jnp.sin(a) * b))


def hidden(exact):
    """A solver that evaluates a closed form where AD cannot see it."""
    return lambda y0, *args, **kwargs: lax.stop_gradient(exact(*args, **kwargs))


def root_of(residual, exact, **options):
    """`exact`, with derivatives that come from `residual` alone."""
    return functools.partial(ij.implicit_root(residual, **options)(hidden(exact)), None)


def accept(residual, **options):
    """A decorated solver that returns its guess."""
    return ij.implicit_root(residual, **options)(lambda y0, *args, **kwargs: y0)


def richardson(matvec, b):
    """A linear solver for matrices with eigenvalues near 3. It cannot be transposed."""

    def improve(state):
        count, x = state
        return count + 1, jax.tree.map(lambda x, b, ax: x + 0.2 * (b - ax), x, b, matvec(x))

    return lax.while_loop(lambda state: state[0] < 200, improve, (0, b))[1]


@contextlib.contextmanager
def compilations():
    """A list that grows by one each time XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def checking_leaks():
    """`jax.checking_leaks`, whose many garbage collections skip what earlier tests have left."""
    gc.freeze()
    try:
        with jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()
