"""Reading and re-running jaxprs, in ways that hold on every supported JAX."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend import core


def bind_equation(equation: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive to new operands, and return its results as a list."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def all_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation of a jaxpr, those of its nested jaxprs included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from all_equations(inner)
