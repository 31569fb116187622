"""`derivative_tensors` gives every mixed partial, from few directions."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import opaque
from taylor_support import run

import implicit_jax as ij


def quadratic_formula(theta, xp=jnp):
    """Where a sphere meets two planes."""
    t1, t2, t3, t4, t5 = theta
    a, b, c = 1 + t2**2 + (t3 / t4) ** 2, 2 * t3 * t5 / t4**2, (t5 / t4) ** 2 - t1**2
    first = (-b + xp.sqrt(b * b - 4 * a * c)) / (2 * a)
    return xp.stack([first, -t2 * first, -(t3 * first + t5) / t4])


def test_mixed_derivatives_of_a_root_are_those_of_the_quadratic_formula():
    calls = []

    def residual(y, t):
        return jnp.stack([y @ y - t[0] ** 2, t[1] * y[0] + y[1], t[2] * y[0] + t[3] * y[2] + t[4]])

    def solver(y0, theta):
        calls.append(theta)
        return quadratic_formula(theta, np)

    solve = ij.implicit_root(residual)(opaque(solver))
    theta = np.array([2.0, 0.5, -0.7, 1.3, 0.4])
    tensors = ij.derivative_tensors(lambda t: solve(np.zeros(3), t), theta, order=3)
    assert (len(tensors), len(calls)) == (4, 1)
    reference = quadratic_formula
    for tensor in tensors:
        np.testing.assert_allclose(tensor, run(reference, theta), atol=1e-13, strict=True)
        reference = jax.jacfwd(reference)


@pytest.mark.slow(but=["1-5-1e-14"])
@pytest.mark.parametrize(
    ("size", "order", "tolerance"), [(1, 5, 1e-14), (2, 12, 1e-10), (12, 3, 1e-13)]
)
def test_every_entry_is_accurate(size, order, tolerance):
    rates = np.linspace(0.7, 1.3, size)
    tensors = ij.derivative_tensors(lambda x: jnp.exp(rates @ x), np.zeros(size), order=order)
    for k, tensor in enumerate(tensors):
        expected = functools.reduce(np.multiply.outer, [rates] * k, 1.0)
        np.testing.assert_allclose(tensor, expected, rtol=tolerance)


def test_the_number_of_directions_uses_the_symmetry():
    def f(x):
        return jnp.exp(x.sum())

    program = jax.make_jaxpr(lambda x: ij.derivative_tensors(f, x, order=4))(np.zeros(5))
    (loop,) = (equation for equation in program.eqns if equation.primitive.name == "scan")
    assert max(var.aval.size for var in loop.outvars) == 4 * math.comb(5 + 4 - 1, 4)


def test_results_may_be_pytrees_and_can_be_differentiated():
    def hessian(x):
        return ij.derivative_tensors(lambda x: {"a": x[0] ** 3 * x[1]}, x, order=2)[2]["a"]

    third = run(jax.jacrev(hessian), np.array([2.0, 5.0]))
    np.testing.assert_allclose(third, [[[30, 12], [12, 0]], [[12, 0], [0, 0]]], atol=1e-13)


def test_a_variable_with_no_derivative_spoils_only_its_own_entries():
    def f(x):
        return jnp.stack([x[0] ** 2, jnp.sqrt(x[1])])

    hessian = ij.derivative_tensors(f, np.array([1.0, 0.0]), order=2)[2]
    np.testing.assert_array_equal(hessian[0], [[2, 0], [0, 0]])
    assert not np.isfinite(hessian[1, 1, 1])


def test_order_zero_is_the_value():
    assert ij.derivative_tensors(jnp.sum, np.ones(3), order=0) == [3]


@pytest.mark.parametrize(
    ("x", "order", "error", "words"),
    [
        ({"a": 1.0}, 1, TypeError, "one array"),
        (np.ones(0), 1, ValueError, "empty"),
        (np.ones(2, np.float32), 16, ValueError, "past the limit"),
        (np.ones(2), -1, ValueError, "negative"),
    ],
)
def test_bad_arguments_are_named(x, order, error, words):
    with pytest.raises(error, match=words):
        ij.derivative_tensors(jnp.sum, x, order=order)
