import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_jacobian, opaque

import implicit_jax as ij

W = np.array([[0.1, 0.5, -0.2], [-0.3, 0.2, 0.1], [0.4, 0.0, -0.1]])


def iterated(step, count=300):
    def solve(y, x):
        for _ in range(count):
            y = step(y, x, np)
        return y

    return solve


def layer(y, x, xp=jnp):
    return xp.tanh(W @ y + x)


@pytest.mark.slow(but=["eager-jacrev"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_both_modes_match_differences_of_the_iteration(maybe_jit, mode):
    solve = ij.implicit_fixed_point(layer)(opaque(iterated(layer)))
    x = np.array([0.3, -0.2, 0.5])
    expected = central_jacobian(lambda x: iterated(layer)(np.zeros(3), x), x)
    found = maybe_jit(mode(lambda x: solve(np.zeros(3), x)))(x)
    chex.assert_trees_all_close(found, expected, atol=1e-9)


@pytest.mark.slow
def test_second_order_matches_the_unrolled_iteration():
    solve = ij.implicit_fixed_point(layer, external=True)(iterated(layer))
    x = jnp.array([0.3, -0.2, 0.5])

    def unrolled(x):
        return jax.lax.fori_loop(0, 300, lambda _, y: layer(y, x), jnp.zeros(3))

    found = jax.jit(jax.hessian(lambda x: solve(np.zeros(3), x)))(x)
    chex.assert_trees_all_close(found, jax.hessian(unrolled)(x), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_proximal_iteration_gives_the_derivative_on_the_lasso_support(mode):
    design = np.random.default_rng(0).normal(size=(12, 5))
    target = design @ np.array([2.0, 0.0, -1.5, 0.0, 0.0])

    def step(w, penalty, xp=jnp):
        moved = w - 0.03 * design.T @ (design @ w - target)
        return xp.sign(moved) * xp.maximum(xp.abs(moved) - 0.03 * penalty, 0)

    solve = ij.implicit_fixed_point(step)(opaque(iterated(step, 2000)))
    w = np.asarray(solve(np.zeros(5), 3.0))
    kept, expected = w != 0, np.zeros(5)
    assert 0 < kept.sum() < 5
    expected[kept] = -np.linalg.solve(design[:, kept].T @ design[:, kept], np.sign(w[kept]))
    chex.assert_trees_all_close(mode(solve, 1)(np.zeros(5), 3.0), expected, atol=1e-12)


def test_an_unfinished_iteration_is_not_a_root():
    solve = ij.implicit_fixed_point(layer)(opaque(iterated(layer, 1)))
    with pytest.raises(ij.ImplicitDiffError, match="not a root"):
        jax.jacrev(solve, 1)(np.zeros(3), np.ones(3))


def test_mistakes_name_their_fix():
    with pytest.raises(ValueError, match="structure and shapes of y"):
        ij.implicit_fixed_point(lambda y, x: y.sum())(lambda y0, x: y0)(jnp.ones(3), 1.0)
    with pytest.raises(TypeError, match="Did you mean has_aux"):
        ij.implicit_fixed_point(layer, hasaux=True)
