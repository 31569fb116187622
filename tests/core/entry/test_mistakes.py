"""Mistakes that are visible while tracing raise at once, and name the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from core_problems import accept, cubic

import implicit_jax as ij


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"rule": "forward"}, ValueError, "'jvp', 'vjp'"),
        ({"on_failure": "error"}, ValueError, "'raise', 'warn'"),
        ({"root_tol": -1.0}, ValueError, "root_tol"),
        ({"root_tol": "tight"}, TypeError, "root_tol"),
        ({"has_aux": "yes"}, TypeError, "True or False"),
        ({"linear_solver": ij.Dense}, TypeError, r"Dense\(\)"),
        ({"linear_solver": "lu"}, TypeError, "matvec"),
        ({"jacobian": np.eye(2)}, TypeError, "function"),
        ({"result_like": 1.0}, ValueError, "external=True"),
        ({"tolerance": 1.0}, TypeError, "tolerance"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        ij.implicit_root(cubic, **options)


def solved_by(solver, **options):
    return ij.implicit_root(cubic, **options)(solver)


MISTAKES = {
    "too few equations": (accept(lambda y, x: (y - x).sum()), ValueError, "1 entries and y has 2"),
    "residual with aux": (accept(lambda y, x: (y - x, y)), ValueError, r"\(value, aux\)"),
    "residual with a count": (accept(lambda y, x: (y - x, 3)), TypeError, r"\(value, aux\)"),
    "comparison": (accept(lambda y, x: y == x), TypeError, "a - b"),
    "complex residual": (accept(lambda y, x: y - 1j * x), ValueError, "Make y complex"),
    "NumPy residual": (accept(lambda y, x: np.exp(y) - x), TypeError, "jax.numpy"),
    "missing argument": (accept(lambda y, x, z: y), TypeError, "does not fit"),
    "integer root": (solved_by(lambda y0, x: jnp.arange(2)), TypeError, "integer"),
    "eight bits": (solved_by(lambda y0, x: jnp.float8_e5m2(y0)), TypeError, "float32"),
    "no root": (solved_by(lambda y0, x: None), ValueError, "return the root"),
    "undeclared aux": (solved_by(lambda y0, x: (y0, "done")), TypeError, "has_aux=True"),
    "missing aux": (solved_by(lambda y0, x: y0, has_aux=True), TypeError, r"\(y, aux\)"),
    "jacobian shape": (accept(cubic, jacobian=lambda y, x: jnp.eye(3)), ValueError, r"\(2, 2\)"),
    "solver with info": (accept(cubic, linear_solver=lambda a, b: (b, 0)), ValueError, "x alone"),
    "no parentheses": (ij.implicit_root(cubic), TypeError, "returns a decorator"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_with_no_derivative_asked_for(mistake, maybe_jit):
    solve, error, words = MISTAKES[mistake]
    with pytest.raises(error, match=words):
        maybe_jit(solve)(jnp.ones(2), 2.0)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_scipy_solver_is_told_to_be_external(transform):
    solve = solved_by(lambda y0, x: scipy.optimize.fsolve(cubic, y0, args=(x,)))
    with pytest.raises(TypeError, match="external=True"):
        transform(solve)(jnp.ones((1,)), jnp.ones(1))


def test_newton_checks_its_own_options():
    with pytest.raises(TypeError, match="Did you mean on_failure"):
        ij.newton(cubic, on_fail="nan")
    with pytest.raises(ValueError, match="max_steps"):
        ij.newton(cubic, max_steps=0)
    with pytest.raises(TypeError, match="max_steps"):
        ij.newton(cubic, max_steps=None)
    with pytest.raises(TypeError, match="y0"):
        ij.newton(cubic)(None, 2.0)
