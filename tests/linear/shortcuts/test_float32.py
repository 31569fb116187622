"""The matrix-free method of `Auto` starts in float32, and loses no digit by it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import assert_close, choice, planted, pull, push

from implicit_jax._linear.shortcuts.float32 import in_float32

N = 1100
V = np.random.default_rng(0).normal(size=N)
A = 3 * np.eye(N) - np.roll(np.eye(N), 1, axis=0) + 1 / N


def mean_field(y):
    return 3 * y - jnp.roll(y, 1) + y.mean()


def test_a_narrowed_map_is_the_same_map_in_float32():
    def linear(vector):
        return [A @ jnp.where(V > 0, mean_field(vector[0]) / 0.3, 0)]

    rough, single = in_float32(linear, [V]), [V.astype(np.float32)]
    assert_close(rough(single)[0], linear([V])[0], 1e-5)
    assert all(
        var.aval.dtype != np.float64
        for equation in jax.make_jaxpr(rough)(single).eqns
        for var in equation.outvars
    )
    assert in_float32(lambda vector: [jnp.fft.fft(vector[0]).real], [V]) is None


@pytest.mark.slow
def test_what_float32_cannot_hold_is_solved_in_float64():
    def residual(y, x, units, large):
        # In float32, the two large terms leave the rest two digits.
        return units * ((mean_field(y) + large * y) - large * y) - x

    assert "matrix-free" in choice(residual, V, V, 1.0, 1.0)

    def both_modes(units, large):
        def y_of(x):
            return planted(residual, root_tol=None)(0 * V, x, units, large)

        return push(y_of, units * V), units * pull(y_of, V)

    even = np.ones(N)
    units = np.stack([even, 1e60 * even, 1e-60 * even, np.logspace(-8, 8, N), even])
    tangents, cotangents = jax.jit(jax.vmap(both_modes))(units, np.array([0, 0, 0, 0, 1e5]))
    assert_close(tangents, np.tile(np.linalg.solve(A, V), (5, 1)), 1e-9)
    assert_close(cotangents, np.tile(np.linalg.solve(A.T, V), (5, 1)), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("gate", [0, np.nan])
def test_a_zero_or_broken_row_is_still_found(gate):
    solve = planted(lambda y, x, gates: gates * mean_field(y) - x, root_tol=None, on_failure="nan")
    gates = np.where(np.arange(N) == 3, gate, 1.0)
    assert np.isnan(pull(lambda x: solve(0 * V, x, gates), A.T @ (V * (gates == 1)))).all()
