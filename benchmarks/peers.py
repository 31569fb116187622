"""Each library's rule alone, as `solve(root, x, data)` with a solver that returns the root given.

Every peer is entered once for each linear solver that may suit the problem.
"""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import lineax
import optimistix
from jax import lax
from jax.scipy.sparse import linalg

import implicit_jax as ij
from benchmarks.harness import OURS

with warnings.catch_warnings(action="ignore"):
    import jaxopt

_MAX_STEPS = 5000


def ours(residual, **options):
    return {OURS: ij.implicit_root(residual, **options)(_given)}


def dense(residual):
    def tangent_solve(linear, b):
        return jnp.linalg.solve(jax.jacfwd(linear)(b), b)

    return {
        "custom_root, LU": _custom_root(residual, tangent_solve),
        "JAXopt, LU": _jaxopt(residual, jaxopt.linear_solve.solve_lu),
        "Optimistix, LU": _optimistix(residual, lineax.LU()),
    }


def scalar(residual):
    return {
        "custom_root, division": _custom_root(residual, lambda linear, b: b / linear(1.0)),
        "JAXopt, division": _jaxopt(residual, lambda linear, b: b / linear(1.0)),
        "Optimistix, diagonal": _optimistix(
            residual, lineax.Diagonal(well_posed=True), lineax.diagonal_tag
        ),
    }


def krylov(residual, tolerances=(1e-8, 1e-9, 1e-10), methods=("BiCGStab", "GMRES")):
    entries = {}
    for method in methods:
        for tol in tolerances:
            iterate = partial(_iterate, getattr(linalg, method.lower()), tol)
            checked = getattr(lineax, method)(rtol=tol, atol=tol / 100, max_steps=_MAX_STEPS)
            both_ways = partial(lax.custom_linear_solve, solve=iterate, transpose_solve=iterate)
            entries |= {
                f"custom_root, {method} {tol:g}": _custom_root(residual, both_ways),
                f"JAXopt, {method} {tol:g}": _jaxopt(residual, iterate),
                f"Optimistix, {method} {tol:g}": _optimistix(residual, checked),
            }
    return entries


def tridiagonal(residual):
    solve = _optimistix(residual, lineax.Tridiagonal(), lineax.tridiagonal_tag)
    return {"Optimistix, told tridiagonal": solve}


def jaxopt_default(residual):
    return {"JAXopt, default": jaxopt.implicit_diff.custom_root(residual)(_given)}


def optimistix_newton(residual, linear_solver, tol=1e-10):
    """The whole job: `solve(y0, *args)`."""
    solver = optimistix.Newton(rtol=tol, atol=tol, linear_solver=linear_solver)
    adjoint = optimistix.ImplicitAdjoint(linear_solver)

    def solve(y0, *args):
        return optimistix.root_find(
            lambda y, args: residual(y, *args), solver, y0, args, adjoint=adjoint, throw=False
        ).value

    return solve


def _given(root, x, data):
    return root


def _iterate(method, tol, linear, b):
    return method(linear, b, tol=tol, maxiter=_MAX_STEPS)[0]


def _custom_root(residual, tangent_solve):
    def solve(root, x, data):
        return lax.custom_root(lambda y: residual(y, x, data), root, lambda _, y: y, tangent_solve)

    return solve


def _jaxopt(residual, solve):
    return jaxopt.implicit_diff.custom_root(residual, solve=solve)(_given)


def _optimistix(residual, linear_solver, *tags):
    def solve(root, x, data):
        inputs = (residual, root, x, data)
        return optimistix.internal.implicit_jvp(
            _primal, _rewrite, inputs, frozenset(tags), linear_solver
        )[0]

    return solve


def _primal(inputs):
    return inputs[1], None


def _rewrite(root, _, inputs):
    residual, _, x, data = inputs
    return residual(root, x, data)
