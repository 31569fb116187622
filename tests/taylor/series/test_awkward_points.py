"""Points where a careless recurrence gives NaN, or a wrong number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from taylor_support import assert_as_nested_jvp, run

import implicit_jax as ij

AT_ZERO = {
    "square": (jnp.square, [0, 0, 2, 0, 0]),
    "x**0": (lambda x: x**0, [1, 0, 0, 0, 0]),
    "x**2": (lambda x: x**2, [0, 0, 2, 0, 0]),
    "x**3": (lambda x: x**3, [0, 0, 0, 6, 0]),
    "x**3.0": (lambda x: x**3.0, [0, 0, 0, 6, 0]),
    "x**4.5": (lambda x: x**4.5, [0, 0, 0, 0, 0]),
    "monomials": (lambda x: (x ** jnp.arange(12.0)).sum(), [1, 1, 2, 6, 24]),
    "integer monomials": (lambda x: (x ** jnp.arange(4)).sum(), [1, 1, 2, 6, 0]),
    "guarded branch": (lambda x: jnp.where(x > 1, jnp.log(x - 1), x * x), [0, 0, 2, 0, 0]),
    "sqrt of a constant": (lambda x: x + jnp.sqrt(jnp.zeros(())), [0, 1, 0, 0, 0]),
    "sqrt of a step": (lambda x: x + jnp.sqrt(jnp.floor(x)), [0, 1, 0, 0, 0]),
    "sqrt of a stopped value": (lambda x: x + jnp.sqrt(lax.stop_gradient(x)), [0, 1, 0, 0, 0]),
    "sqrt of a constant carry": (
        lambda x: lax.fori_loop(0, 2, lambda _, c: (c[0] + jnp.sqrt(c[1]), 2 * c[1]), (x, 0.0))[0],
        [0, 1, 0, 0, 0],
    ),
}


@pytest.mark.slow(but=["sqrt of a constant carry"])
@pytest.mark.parametrize("name", AT_ZERO)
def test_derivatives_at_zero_are_exact(name):
    f, expected = AT_ZERO[name]
    np.testing.assert_array_equal(run(lambda x: ij.derivatives(f, x, order=4), 0.0), expected)


def test_kinks_follow_the_conventions_of_jax():
    def f(x):
        return jnp.stack([abs(x), jnp.maximum(x, 0), jax.nn.relu(x)]) * jnp.exp(x)

    assert_as_nested_jvp(f, 0.0)


def test_orders_that_do_not_exist_spoil_no_lower_ones():
    result = run(lambda x: ij.derivatives(lambda x: jnp.exp(x + x**2.5), x, order=5), 0.0)
    np.testing.assert_array_equal(result[:3], 1)
    assert not np.isfinite(result[3:]).any()


def test_an_overflowing_order_spoils_no_lower_ones():
    result = run(lambda x: ij.derivatives(lambda x: jnp.log(x) * 2, x, order=6), 1e-100)
    np.testing.assert_allclose(result[1:4], [2e100, -2e200, 4e300], rtol=1e-14)
    assert not np.isfinite(result[4:]).any()


def test_a_traced_whole_exponent_loses_nothing_near_zero():
    result = run(lambda c: ij.derivatives(lambda x: jnp.expm1(x) ** c, 1e-12, order=6), 3.0)
    np.testing.assert_allclose(result[3:], [3**k - 3 * 2**k + 3 for k in range(3, 7)], rtol=1e-10)


def test_a_whole_exponent_can_be_differentiated():
    slope = run(jax.grad(lambda c: ij.derivatives(lambda x: x**c, 2.0, order=2)[2]), 3.0)
    np.testing.assert_allclose(slope, 10 + 12 * math.log(2), rtol=1e-14)


def test_float32_keeps_derivatives_whose_taylor_coefficients_underflow():
    def f(x):
        return jnp.exp(x / 8)

    result = run(lambda x: ij.derivatives(f, x, order=34), np.float32(0))
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, 8.0 ** -np.arange(35), rtol=1e-5)
