"""A `custom_jvp` rule is used at every order, whatever its function's body does."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from taylor_support import assert_as_nested_jvp, program_size, run

import implicit_jax as ij


def opaque(fn):
    """`fn` with a body whose own derivative is zero."""
    return jax.custom_jvp(lambda *args: lax.stop_gradient(fn(*args)))


growth, sine, cosine, doubled = map(opaque, [jnp.exp, jnp.sin, jnp.cos, lambda x: 2 * x])
growth.defjvps(lambda t, y, x: t * y)
sine.defjvp(lambda p, t: (sine(*p), cosine(*p) * t[0]))
cosine.defjvp(lambda p, t: (cosine(*p), -sine(*p) * t[0]))
doubled.defjvp(lambda p, t: (doubled(*p), doubled(*t)))
straight_through = opaque(jnp.round)
straight_through.defjvps(lambda t, y, x: t)

ORDERS = np.arange(21)
CLOSED_FORMS = {
    "uses its own output": (growth, np.ones(21)),
    "calls its partner": (sine, np.sin(ORDERS * np.pi / 2).round()),
    "calls itself on tangents": (lambda x: doubled(jnp.exp(x)), np.full(21, 2)),
    "straight through": (lambda x: jnp.exp(straight_through(x + 0.2)), np.ones(21)),
    "relu": (lambda x: jax.nn.relu(jnp.exp(x)), np.ones(21)),
    "in a vmap": (lambda x: jax.vmap(growth)(x * np.array([1.0, 2.0]))[1], 2.0**ORDERS),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_recursive_rule_reaches_order_20_without_growing(name):
    f, expected = CLOSED_FORMS[name]
    result = run(lambda x: ij.derivatives(f, x, order=20), 0.0)
    np.testing.assert_allclose(result, expected, rtol=1e-12)
    assert program_size(f, 0.0, 20) == program_size(f, 0.0, 4)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def scale_gradient(x, factor):
    return x


scale_gradient.defjvp(lambda factor, p, t: (scale_gradient(*p, factor), factor * t[0]))


def test_functions_that_differ_only_in_their_rule_are_kept_apart():
    f = opaque(jnp.sin)
    f.defjvp(lambda p, t: (f(*p), t[0] * scale_gradient(*p, 2.0) * scale_gradient(*p, 3.0)))
    assert_as_nested_jvp(f, 0.6)


def test_a_changed_rule_is_seen_outside_jit():
    for factor in (2.0, 3.0):
        result = ij.derivatives(functools.partial(scale_gradient, factor=factor), 1.0, order=1)
        assert result[1] == factor


def test_a_rule_may_solve_with_its_own_function():
    solve = opaque(jnp.linalg.solve)

    @solve.defjvp
    def _(primals, tangents):
        y = solve(*primals)
        return y, solve(primals[0], tangents[1] - tangents[0] @ y)

    assert_as_nested_jvp(lambda x: solve(jnp.array([[2, x * x], [1, 3 + x]]), jnp.ones(2)), 0.6)


def test_a_rule_may_hold_control_flow():
    def unrolled(x):
        return lax.fori_loop(0, 2, lambda _, c: jnp.sin(c) * x, x)

    by_loop, by_cond = opaque(unrolled), opaque(jnp.exp)
    by_loop.defjvp(lambda p, t: (by_loop(*p), jax.jvp(unrolled, p, t)[1]))
    by_cond.defjvps(lambda t, y, x: lax.cond(x > 0, lambda: t * by_cond(x), lambda: t * y))
    assert_as_nested_jvp(lambda x: by_loop(x * x) + by_cond(x * x), 0.6)


def test_a_rule_that_is_not_linear_gives_what_nested_jvp_gives():
    clipped = opaque(jnp.sin)
    clipped.defjvps(lambda t, y, x: jnp.minimum(t, 0.5) * y)
    assert_as_nested_jvp(lambda x: clipped(x * x), 0.6)


def test_a_rule_on_the_host_serves_order_one_and_refuses_more():
    def on_host(fn, *args):
        return jax.pure_callback(fn, jax.ShapeDtypeStruct((), float), *args)

    f = jax.custom_jvp(lambda x: on_host(np.sin, x))
    f.defjvps(lambda t, y, x: t * on_host(np.cos, x))
    np.testing.assert_allclose(ij.derivatives(f, 0.6, order=1), [math.sin(0.6), math.cos(0.6)])
    with pytest.raises(ValueError, match="do not support JVP"):
        ij.derivatives(f, 0.6, order=2)


def test_custom_vjp_is_refused_only_where_it_is_differentiated():
    f = jax.custom_vjp(jnp.sin)
    f.defvjp(lambda x: (f(x), x), lambda x, g: (g * jnp.cos(x),))
    with pytest.raises(TypeError, match='rule="vjp"'):
        ij.derivatives(f, 0.6, order=2)
    result = ij.derivatives(lambda x: x * f(1.0) + lax.stop_gradient(f(x)), 0.0, order=1)
    np.testing.assert_allclose(result, [0, math.sin(1)])
