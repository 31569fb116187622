"""Tiny entries keep their digits in every direct solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import assert_close, root_of
from linear_problems import name_of

import implicit_jax as ij


def mixture(size, decades, dtype):
    """The residual and the closed form of mole fractions that span so many decades."""
    energy = np.linspace(decades * np.log(10), 0, size, dtype=dtype)
    slope = np.sin(np.arange(size, dtype=dtype))

    def residual(y, t):
        potential = jnp.log(y) + energy - t * slope
        return jnp.append(y.sum() - 1, potential[:-1] - potential[-1])

    return residual, lambda t: jax.nn.softmax(t * slope - energy)


@pytest.mark.slow(but=["Auto-3-60-float64"])
@pytest.mark.parametrize(
    ("solver", "size", "decades", "dtype"),
    [
        (ij.Auto(), 3, 60, "float64"),
        (ij.Auto(), 8, 16, "float32"),
        (ij.Dense(), 20, 80, "float64"),
        (ij.Sparse(), 40, 40, "float64"),
        (ij.Auto(), 300, 40, "float64"),
    ],
    ids=name_of,
)
def test_every_mole_fraction_has_its_own_derivative(solver, size, decades, dtype):
    residual, exact = mixture(size, decades, dtype)
    rough = root_of(residual, lambda t: exact(t) * (1 + 1e-9), linear_solver=solver)
    t, tolerance = np.asarray(0.3, dtype), 1e-7 if dtype == "float64" else 1e-4
    expected = jax.jacfwd(lambda t: jnp.log(exact(t)))(t)
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(lambda t: jnp.log(rough(t))))(t)
        assert_close(found, expected, rtol=0, atol=tolerance)


def test_a_plain_linear_solve_keeps_them_too():
    fractions = 10.0 ** -np.arange(0, 60, 10)[::-1]
    matrix = np.vstack([np.ones(6), np.c_[np.diag(1 / fractions[:-1]), -np.ones(5)]])
    found = ij.implicit_linear(matrix, np.eye(6)[0])
    assert_close(found, fractions / fractions.sum(), atol=0)


@pytest.mark.slow(but=["10"])
@pytest.mark.parametrize("size", [3, 10])
def test_newton_finds_them(size):
    residual, exact = mixture(size, 45, "float64")
    assert_close(ij.newton(residual)(exact(0.0), 0.3), exact(0.3), atol=0)


@pytest.mark.slow(but=["40"])
@pytest.mark.parametrize("size", [40, 60, 200])
def test_pivot_growth_is_refined_away_or_reported(size):
    """Wilkinson's matrix is well conditioned, but its pivots double at every step."""
    matrix = np.eye(size) - np.tril(np.ones((size, size)), -1)
    matrix[:, -1] = 1
    y = 1.5 + np.sin(np.arange(size))
    found = ij.implicit_linear(matrix, matrix @ y, linear_solver=ij.Dense(), on_failure="nan")
    assert (size > 60 and np.isnan(found).all()) or np.abs(found - y).max() < 1e-10
