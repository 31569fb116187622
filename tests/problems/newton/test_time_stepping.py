import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import implicit_jax as ij


def robertson(y, previous, rates, dt):
    slow, middle, fast = rates[0] * y[0], rates[1] * y[1] * y[2], rates[2] * y[1] ** 2
    return y - previous - dt * jnp.array([middle - slow, slow - middle - fast, fast])


def unrolled(residual):
    def solve(y, *args):
        def step(_, y):
            return y - jnp.linalg.solve(jax.jacfwd(residual)(y, *args), residual(y, *args))

        return jax.lax.fori_loop(0, 25, step, y)

    return solve


def march(solve, start, rates, inputs):
    return jax.lax.scan(lambda y, each: (solve(y, y, rates, each), None), start, inputs)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "mode"), [("jvp", jax.jacfwd), ("jvp", jax.jacrev), ("vjp", jax.jacrev)]
)
def test_robertsons_kinetics_match_unrolled_newton(maybe_jit, rule, mode):
    def final(solve):
        rates, steps = jnp.array([0.04, 1e4, 3e7]), jnp.geomspace(1e-4, 10, 30)
        return lambda logs: march(solve, jnp.array([1.0, 0, 0]), rates * jnp.exp(logs), steps)

    expected = jax.jacfwd(final(unrolled(robertson)))(jnp.zeros(3))
    found = maybe_jit(mode(final(ij.newton(robertson, rule=rule))))(jnp.zeros(3))
    chex.assert_trees_all_close(found, expected, rtol=1e-9)


def steered(y, previous, coupling, control):
    return y - previous + 0.1 * (y**3 + coupling @ jnp.tanh(y) - control)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "outer"), [("jvp", jax.jacfwd), ("vjp", jax.jacrev)])
def test_time_varying_controls_get_the_discrete_adjoint_to_second_order(rule, outer):
    coupling, controls = np.array([[0.5, 2.0], [-1.0, 0.2]]), jnp.linspace(-1, 2, 5)

    def both_orders(solve):
        gradient = jax.grad(lambda u: jnp.sum(march(solve, jnp.ones(2), coupling, u) ** 2))
        return jax.jit(lambda u: (gradient(u), outer(gradient)(u)))(controls)

    expected = both_orders(unrolled(steered))
    chex.assert_trees_all_close(both_orders(ij.newton(steered, rule=rule)), expected, atol=1e-12)


@pytest.mark.slow
def test_the_vjp_rule_keeps_only_the_states():
    n, solve = 60, ij.newton(steered, rule="vjp")

    def bytes_kept(steps):
        gradient = jax.grad(lambda w, u: march(solve, jnp.ones(n), w, u).sum(), (0, 1))
        compiled = jax.jit(gradient).lower(jnp.eye(n), jnp.ones(steps)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert (bytes_kept(1100) - bytes_kept(100)) / 1000 <= 3 * n * 8


@pytest.mark.slow
def test_a_step_with_no_root_is_a_failure():
    solve = ij.newton(lambda y, previous, rate, dt: y - previous - dt * rate * y**2)
    with pytest.raises(jax.errors.JaxRuntimeError, match="not a root"):
        jax.grad(lambda rate: march(solve, jnp.array(1.0), rate, jnp.full(20, 0.1)))(
            1.0
        ).block_until_ready()
