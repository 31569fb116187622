"""Residuals that JAX cannot reverse, such as one with a `while_loop`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from support import opaque

import implicit_jax as ij

MIXING = np.eye(3) + np.array([[0.0, 0.4, 0.1], [-0.3, 0.0, 0.2], [0.5, 0.1, 0.0]])


def cubed(value):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * value), (0, value))[1]


def residual(y, x):
    return cubed(x[0] * (MIXING @ y)) - x


def closed(x, library=jnp):
    return library.linalg.solve(MIXING, library.cbrt(x)) / x[0]


MODES = {
    "rev": jax.jacrev,
    "fwd-rev": jax.hessian,
    "rev-rev": lambda f: jax.jacrev(jax.jacrev(f)),
    "rev-fwd": lambda f: jax.jacrev(jax.jacfwd(f)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "options"),
    [
        *((mode, {}) for mode in MODES),
        ("rev-rev", {"rule": "vjp"}),
        ("rev", {"linear_solver": ij.GMRES()}),
        ("rev", {"linear_solver": ij.Sparse()}),
    ],
)
def test_every_mode_passes_a_while_loop(mode, options):
    solve = ij.implicit_root(residual, **options)(opaque(lambda y0, x: closed(x, np)))
    xs = jnp.array([[1.5, 2.0, 0.7], [0.8, 1.0, 3.0]])
    found, expected = (
        jax.jit(jax.vmap(MODES[mode](f)))(xs) for f in (lambda x: solve(np.zeros(3), x), closed)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
def test_a_complex_argument_and_an_objective_pass_one_outside_jit():
    solve = ij.implicit_root(lambda y, x: y - cubed(jnp.conj(x)))(
        opaque(lambda y0, x: np.conj(x) ** 3)
    )
    found, expected = (
        jax.grad(lambda x, f=f: f(0j, x).imag)(1 + 2j)
        for f in (solve, lambda _, x: jnp.conj(x) ** 3)
    )
    assert found == pytest.approx(expected)
    fit = ij.implicit_minimum(lambda y, x: cubed(y) - 3 * x * y)(opaque(lambda y0, x: np.sqrt(x)))
    assert jax.grad(fit, 1)(0.0, 4.0) == pytest.approx(0.25)


@pytest.mark.slow
def test_a_large_system_needs_few_parameters_in_the_loop():
    y = np.linspace(1, 2, 20_000)
    solve = ij.implicit_root(lambda y, scale, x: cubed(scale * y) - x)(lambda y, *_: y)
    by_scale, by_x = (
        jax.jit(jax.grad(lambda s: solve(y, s, y**3).sum())),
        jax.grad(lambda s: solve(y, s, y**3).sum()),
    )
    assert by_scale(1.0) == pytest.approx(-y.sum())
    with pytest.raises(ValueError, match=r"only forwards.*20,000.*lax\.scan"):
        by_x(np.ones_like(y))


SPARSE = sparse.BCOO.fromdense(MIXING)


@jax.custom_jvp
def cube_with_a_loop_in_its_rule(value):
    return value**3


cube_with_a_loop_in_its_rule.defjvp(lambda values, dots: jax.jvp(cubed, values, dots))


def sparse_square(scales):
    scaled = sparse.BCOO((SPARSE.data * scales[SPARSE.indices[:, 1]], SPARSE.indices), shape=(3, 3))
    return scaled @ scaled


def dense_square(scales):
    return (MIXING * scales) @ (MIXING * scales)


@pytest.mark.slow(but=["rev"])
@pytest.mark.parametrize("mode", ["rev", "fwd-rev", "rev-rev"])
def test_reverse_mode_passes_a_product_of_two_sparse_matrices(mode):
    solve = ij.implicit_root(lambda y, x: sparse_square(x) @ y - 1)(
        opaque(lambda y0, x: np.linalg.solve(dense_square(x), np.ones(3)))
    )
    found, expected = (
        jax.jit(MODES[mode](f))(np.array([1.5, 2.0, 0.7]))
        for f in (
            lambda x: solve(np.zeros(3), x),
            lambda x: jnp.linalg.solve(dense_square(x), np.ones(3)),
        )
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
def test_the_unknowns_pass_such_a_product_in_a_residual_and_in_an_objective():
    y = np.array([1.5, 2.0, 0.7])

    def sums(y):
        return sparse_square(y) @ np.ones(3)

    x = dense_square(y).sum(axis=1)
    expected = np.linalg.inv(jax.jacfwd(lambda y: dense_square(y).sum(axis=1))(y))
    for decorator in (
        ij.implicit_root(lambda y, x: sums(y) - x),
        ij.implicit_minimum(lambda y, x: ((sums(y) - x) ** 2).sum()),
    ):
        found = jax.jit(jax.jacrev(decorator(lambda y, x: y), 1))(y, x)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_reverse_mode_passes_a_loop_that_only_a_custom_rule_holds():
    solve = ij.implicit_root(lambda y, x: cube_with_a_loop_in_its_rule(x[0] * (MIXING @ y)) - x)(
        opaque(lambda y0, x: closed(x, np))
    )
    x = np.array([1.5, 2.0, 0.7])
    np.testing.assert_allclose(jax.jacrev(solve, 1)(np.zeros(3), x), jax.jacfwd(closed)(x))
