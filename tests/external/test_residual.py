"""An external function serves as the residual of `implicit_root`."""

import chex
import jax
import numpy as np
import pytest
import scipy.optimize

import implicit_jax as ij

M = np.array([[2.0, 0.5], [-1.0, 3.0]])
P = np.array([1.5, -0.2])


def residual(y, p):
    return M @ y + np.expm1(y) - np.sin(p)


def blocks(y, p):
    return M + np.diag(np.exp(y)), -np.diag(np.cos(p))


def scipy_root(y0, p):
    return scipy.optimize.root(residual, y0, args=(p,), tol=1e-13).x


def closed_form(p):
    by_y, by_p = blocks(scipy_root(np.zeros(2), p), p)
    return -np.linalg.solve(by_y, by_p)


def solver(rule="jvp", **options):
    function = ij.external_function(residual, **options)
    solve = ij.implicit_root(function, external=True, rule=rule)(scipy_root)
    return lambda p: solve(np.ones(2), p)


@pytest.mark.slow(but=["jit-central-jacfwd", "jit-complex-jacrev", "jit-own-jacrev"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "options", [{}, {"method": "complex"}, {"jacobian": blocks}], ids=["central", "complex", "own"]
)
def test_roots_have_derivatives_in_both_modes(options, mode, maybe_jit):
    # The second root is zero up to rounding.
    ps = np.stack([P, 0 * P])
    found = maybe_jit(jax.vmap(mode(solver(**options))))(ps)
    chex.assert_trees_all_close(found, np.stack([closed_form(p) for p in ps]), rtol=1e-8)


def test_the_reverse_rule_works_from_a_vjp_alone():
    solve = solver("vjp", vjp=lambda y, p, g: tuple(g @ block for block in blocks(y, p)))
    np.testing.assert_allclose(jax.jacrev(solve)(P), closed_form(P), rtol=1e-10)


def test_gradients_outside_jit_compile_once(caplog):
    solve = solver()
    gradient = jax.grad(lambda p: solve(p).sum())
    gradient(P)
    with jax.log_compiles():
        found = gradient(2 * P)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    np.testing.assert_allclose(found, closed_form(2 * P).sum(0), rtol=1e-8)


def test_a_second_derivative_of_the_root_is_refused():
    with pytest.raises(TypeError, match="second derivative"):
        jax.hessian(solver())(P)


def test_derivatives_stops_at_first_order():
    sine = ij.external_function(np.sin)
    np.testing.assert_allclose(ij.derivatives(sine, 0.5, order=1), [np.sin(0.5), np.cos(0.5)])
    with pytest.raises(TypeError, match="second derivative"):
        ij.derivatives(sine, 0.5, order=2)
