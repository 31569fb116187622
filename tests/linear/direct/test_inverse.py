"""Up to eight unknowns `A` is inverted: in a loop, or entry by entry for a stack of tiny ones."""

import jax
import numpy as np
import pytest
from core_problems import accept

from implicit_jax._linear.direct.inverse import invert

SIZES = range(1, 9)


def both_ways(stack):
    return jax.jit(jax.vmap(invert))(stack), jax.lax.map(invert, stack)


@pytest.mark.slow(but=["3", "6"])
@pytest.mark.parametrize("size", SIZES)
def test_it_agrees_with_lapack_whatever_the_pivots_and_the_units(size):
    random = np.random.default_rng(size)
    plain = random.normal(size=(300, size, size))
    plain[:100] = [random.permutation(np.triu(each)) for each in plain[:100]]
    units = 10 ** random.uniform(-100, 100, (300, size, 1))
    exact = np.linalg.inv(plain)
    condition = 1 - np.minimum(plain.mT * exact, 0).sum((1, 2))
    for found in both_ways(units * plain):
        inverse = found.matrix * (found.rows[:, None] * units.mT)
        scale = np.abs(exact).max((1, 2), keepdims=True)
        np.testing.assert_allclose(inverse / scale, exact / scale, atol=1e-10)
        assert (found.condition >= condition * (1 - 1e-8)).all()
        assert (found.bound >= np.abs(found.matrix).sum(2).max(1)).all()


@pytest.mark.slow(but=["float64-6"])
@pytest.mark.parametrize("size", SIZES[1:])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_singular_matrix_is_reported_and_an_ill_conditioned_one_is_not(size, dtype):
    random, eps = np.random.default_rng(size), np.finfo(dtype).eps
    left, right = np.linalg.qr(random.normal(size=(2, 200, size, size)))[0]
    weak = np.arange(size) < random.integers(1, size, (200, 1, 1))
    solve = accept(lambda y, x, A: A @ y - x, on_failure="nan")
    zeros = np.zeros(size, dtype)
    jacobians = jax.jit(jax.vmap(lambda A: jax.jacrev(solve, 1)(zeros, zeros, A)))
    singular, regular = (left * np.where(weak, least, 1) @ right for least in (0, 1e3 * eps))
    assert np.isnan(jacobians(singular.astype(dtype))).all()
    exact = np.linalg.inv(regular)
    np.testing.assert_allclose(jacobians(regular.astype(dtype)), exact, atol=2e-2 / (1e3 * eps))


@pytest.mark.slow(but=["8"])
@pytest.mark.parametrize("size", [3, 4, 5, 8, 9])
def test_every_size_reports_a_condition_number_near_one_over_eps(size):
    """The singular values fall evenly, so the derivative has no more than one digit."""
    left, right = np.linalg.qr(np.random.default_rng(size).normal(size=(2, 200, size, size)))[0]
    matrices = (left * np.geomspace(1, np.finfo("float32").eps, size) @ right).astype("float32")
    solve, zeros = accept(lambda y, x, A: A @ y - x, on_failure="nan"), np.zeros(size, "float32")
    found = jax.jit(jax.vmap(lambda A: jax.jacrev(solve, 1)(zeros, zeros, A)))(matrices)
    assert np.isnan(found).all((1, 2)).mean() > 0.75
