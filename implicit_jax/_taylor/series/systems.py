"""Equations whose results are defined by a residual: roots and linear solves."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from implicit_jax._base import bind_equation
from implicit_jax._core.derivative.for_taylor import as_implicit
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.derivative.rules import root_p
from implicit_jax._core.derivative.solve import solve_p
from implicit_jax._taylor.series.minimum_norm import pseudo_inverse_system

_Residual = Callable[[list[Any], list[Any]], list[Any]]


class DefiningEquation(NamedTuple):
    """What defines the leading results of an equation. Any others are constants."""

    # Those results, and any further unknowns that the residual needs, at order 0.
    results: list[Any]
    hidden: list[Any]
    # (*results, *hidden, *operands) -> residuals, which are zero all along the path.
    residual: core.ClosedJaxpr
    # Applies the inverse of the residual's Jacobian in the unknowns, at order 0.
    solve: Callable[[list[Any]], list[Any]]


def is_system(equation: core.JaxprEqn) -> bool:
    """Whether the equation is a root or a linear solve."""
    return equation.primitive in (root_p, solve_p) or equation.primitive.name in _LINEAR_SOLVES


def is_minimum_norm_root(equation: core.JaxprEqn) -> bool:
    """Whether it is a root that its residual may not define. `read_system` does not apply."""
    return (
        equation.primitive is root_p
        and planned(equation.params["system"]).method.traits.pseudo_inverse
    )


def read_system(
    equation: core.JaxprEqn, heads: Sequence[Any], moving: Sequence[bool]
) -> DefiningEquation:
    """The system that an equation solves, given its operands at order 0."""
    hidden: list[Any] = []
    residual: _Residual
    if equation.primitive.name in _LINEAR_SOLVES:
        results, residual, solve = _linear_solve(equation, heads)
    elif implicit := as_implicit(equation, heads, moving):
        results, residual, solve = implicit
    else:
        results = bind_equation(equation, heads)
        hidden, residual, solve = pseudo_inverse_system(equation, heads, results)
    unknowns = [jax.typeof(x) for x in [*results, *hidden]]
    program = jax.make_jaxpr(residual)(unknowns, [atom.aval for atom in equation.invars])
    return DefiningEquation(results, hidden, program, solve)


def _linear_solve(
    equation: core.JaxprEqn, heads: Sequence[Any]
) -> tuple[list[Any], _Residual, Callable[[list[Any]], list[Any]]]:
    count, matvec = _LINEAR_SOLVES[equation.primitive.name](equation)

    def residual(unknowns: list[Any], operands: list[Any]) -> list[Any]:
        products = matvec(unknowns, operands[:-count])
        return [product - b for product, b in zip(products, operands[-count:], strict=True)]

    def solve(rhs: list[Any]) -> list[Any]:
        return bind_equation(equation, [*heads[:-count], *rhs])[:count]

    return solve(list(heads[-count:])), residual, solve


def _custom_linear_solve(equation: core.JaxprEqn) -> tuple[int, _Residual]:
    program = equation.params["jaxprs"].matvec
    length = equation.params["const_lengths"].matvec

    def matvec(unknowns: list[Any], constants: list[Any]) -> list[Any]:
        return core.jaxpr_as_fun(program)(*constants[:length], *unknowns)

    return len(program.out_avals), matvec


def _triangular_solve(equation: core.JaxprEqn) -> tuple[int, _Residual]:
    params = equation.params

    def matvec(unknowns: list[Any], constants: list[Any]) -> list[Any]:
        (x,), (a,) = unknowns, constants
        unit = int(params["unit_diagonal"])
        a = jnp.tril(a, -unit) if params["lower"] else jnp.triu(a, unit)
        a = a.mT if params["transpose_a"] else a
        a = a.conj() if params["conjugate_a"] else a
        product = jnp.matmul(*((a, x) if params["left_side"] else (x, a)), precision="highest")
        return [product + x if unit else product]

    return 1, matvec


def _tridiagonal_solve(_: core.JaxprEqn) -> tuple[int, _Residual]:
    def matvec(unknowns: list[Any], constants: list[Any]) -> list[Any]:
        (x,), (below, middle, above) = unknowns, (band[..., None] for band in constants)
        product = (middle * x).at[..., 1:, :].add(below[..., 1:, :] * x[..., :-1, :])
        return [product.at[..., :-1, :].add(above[..., :-1, :] * x[..., 1:, :])]

    return 1, matvec


# For each: how many of the last operands are the right-hand side, and the product with the matrix.
_LINEAR_SOLVES = {
    "custom_linear_solve": _custom_linear_solve,
    "triangular_solve": _triangular_solve,
    "tridiagonal_solve": _tridiagonal_solve,
}
