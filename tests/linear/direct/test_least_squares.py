"""`LeastSquares` differentiates consistent systems of any shape and rank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import assert_close, fails, linear_solution, planted, push

import implicit_jax as ij

K, STEADY = np.array([2.0, 3.0]), np.array([0.6, 0.4])


def exchange(y, k):
    return jnp.array([-k[0] * y[0] + k[1] * y[1], k[0] * y[0] - k[1] * y[1]])


def conserved(y, k):
    return jnp.append(exchange(y, k), y.sum() - 1)


@pytest.mark.slow
def test_a_steady_state_needs_its_conservation_law():
    with fails("singular"):
        jax.jit(jax.grad(lambda k: planted(exchange)(STEADY, k)[0]))(K).block_until_ready()
    solve = planted(conserved, linear_solver=ij.LeastSquares())
    assert_close(jax.jit(jax.grad(lambda k: solve(STEADY, k)[0]))(K), [-3 / 25, 2 / 25])


@pytest.mark.slow
def test_redundant_equations_in_odd_units_are_right_at_second_order():
    rows, units = np.array([1e9, 1e-7, 1e2]), np.array([1e-9, 1e9])
    solve = planted(lambda y, k: rows * conserved(y / units, k), linear_solver=ij.LeastSquares())
    found = jax.jit(jax.hessian(lambda k: solve(STEADY * units, k) / units))(K)
    hessian = np.array([[6, 1], [1, -4]]) / 125
    assert_close(found, [hessian, -hessian])


def test_a_rank_deficient_system_gets_the_derivative_of_least_norm():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(5, 3)) @ rng.normal(size=(3, 6))
    solve = planted(lambda y, x: a @ (y - x), linear_solver=ij.LeastSquares())
    assert_close(
        jax.jit(jax.jacfwd(solve, argnums=1))(np.ones(6), np.ones(6)), np.linalg.pinv(a) @ a
    )


@pytest.mark.slow
def test_second_order_follows_a_null_space_that_turns():
    def residual(y, t):
        line = jnp.cos(t) * y[0] + jnp.sin(t) * y[1] - t
        return jnp.array([1e8, -1e-3]) * line

    def velocity(y, t):
        normal, along = jnp.array([[jnp.cos(t), jnp.sin(t)], [-jnp.sin(t), jnp.cos(t)]])
        return normal * (1 - along @ y)

    t = 0.3
    y = t * np.array([np.cos(t), np.sin(t)]) + 2 * np.array([-np.sin(t), np.cos(t)])
    solve = planted(residual, linear_solver=ij.LeastSquares())
    expected = jax.jvp(velocity, (y, t), (velocity(y, t), 1.0))[1]
    assert_close(jax.jit(jax.jacrev(jax.jacrev(lambda t: solve(y, t))))(t), expected)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_inconsistent_change_fails(mode):
    solve = planted(lambda y, p: jnp.array([y - p, y - 1]), linear_solver=ij.LeastSquares())
    with fails("inconsistent"):
        mode(solve, argnums=1)(1.0, 1.0)


def test_a_consistent_direction_passes_where_others_would_not():
    y_of = linear_solution(np.array([[1.0], [2.0]]), linear_solver=ij.LeastSquares())
    assert_close(push(y_of, np.array([3.0, 6.0])), [3.0])


def test_a_fit_is_not_a_root():
    solve = planted(lambda y, p: jnp.array([y - p, y - p - 1]), linear_solver=ij.LeastSquares())
    with fails("not a root"):
        jax.grad(solve, argnums=1)(1.5, 1.0)
