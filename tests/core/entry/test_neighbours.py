"""Equinox, Flax, Lineax and Optimistix work with the decorator."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
import pytest
from core_problems import POINT, assert_close, coupled, coupled_exact, root_of

import implicit_jax as ij


def iterate(layer):
    return jax.lax.fori_loop(0, 60, lambda _, y: 0.3 * jnp.tanh(layer(y)) + POINT, jnp.zeros(3))


def equilibrium(y, layer):
    return 0.3 * jnp.tanh(layer(y)) + POINT - y


@pytest.mark.slow
def test_an_equinox_module_is_an_argument():
    model = eqx.nn.MLP(3, 3, 4, 1, activation=jax.nn.softplus, key=jax.random.key(0))
    found, expected = (
        eqx.filter_jit(eqx.filter_grad(lambda model, solve: solve(model).prod()))(model, solve)
        for solve in (root_of(equilibrium, iterate), iterate)
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-9)


@pytest.mark.slow(but=["eager"])
def test_flax_state_and_modules_are_arguments(maybe_jit):
    # Flax uses private names of JAX, so it may not import beside the newest release.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    graph, state = nnx.split(nnx.Linear(3, 3, param_dtype=float, rngs=nnx.Rngs(0)))

    def exact(state):
        return iterate(nnx.merge(graph, state))

    by_state = root_of(lambda y, state: equilibrium(y, nnx.merge(graph, state)), exact)

    def by_module(state):
        return root_of(equilibrium, iterate)(nnx.merge(graph, state))

    expected = jax.jit(jax.jacfwd(exact))(state)
    for solve in (by_state, by_module):
        chex.assert_trees_all_close(maybe_jit(jax.jacrev(solve))(state), expected, rtol=1e-9)


@pytest.mark.slow
def test_a_lineax_solver_is_a_linear_solver():
    def by_lineax(matvec, b):
        operator = lx.FunctionLinearOperator(matvec, jax.eval_shape(lambda: b))
        return lx.linear_solve(operator, b, lx.QR()).value

    solve = root_of(coupled, coupled_exact, linear_solver=by_lineax)
    found, expected = (jax.jit(jax.hessian(fn, 1))(POINT, 0.7) for fn in (solve, coupled_exact))
    assert_close(found, expected)


@pytest.mark.slow
def test_an_optimistix_solver_can_be_decorated(maybe_jit):
    @ij.implicit_root(coupled)
    def solve(y0, *args):
        method = optx.Newton(rtol=1e-12, atol=1e-12)
        return optx.root_find(lambda y, args: coupled(y, *args), method, y0, args).value

    found = maybe_jit(jax.jacrev(lambda a: solve(jnp.zeros(3), a, 0.7)))(POINT)
    assert_close(found, jax.jit(jax.jacrev(coupled_exact))(POINT, 0.7))


@pytest.mark.slow
def test_an_equinox_model_as_the_root_is_told_to_partition_and_then_works():
    model = eqx.nn.MLP(1, 1, 2, 1, activation=jax.nn.softplus, key=jax.random.key(0))
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)

    def residual(y, x):
        return jax.tree.map(lambda leaf: leaf - 3 * x, eqx.filter(y, eqx.is_inexact_array))

    for solve in (ij.implicit_root(residual)(lambda y, x: y), ij.newton(residual)):
        with pytest.raises(TypeError, match=r"eqx\.partition"):
            jax.grad(lambda x, solve=solve: solve(model, x).layers[0].bias[0])(1.0)
    solve = ij.newton(lambda y, x: residual(eqx.combine(y, rest), x))
    assert_close(jax.grad(lambda x: solve(arrays, x).layers[0].bias[0])(1.0), 3.0)
