"""Replacing equations in nested jaxprs, without tracing them again."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from jax.extend import core

from implicit_jax._base.programs.jaxprs import PLAIN_CALLS

# Once no transformation is left to apply, these are calls too.
CALLS = frozenset({*PLAIN_CALLS, "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"})
CONTROL_FLOW = frozenset({"while", "cond", "scan"})

Equations = list[core.JaxprEqn]
Edit = Callable[[core.Jaxpr, Callable[[core.JaxprEqn], core.JaxprEqn]], Equations]


def editor(edit: Edit) -> Callable[[Any], Any]:
    """A function that gives a jaxpr, open or closed, the equations `edit(jaxpr, inside)`.

    `inside(equation)` does the same to the bodies of a call, a loop or a branch. A jaxpr that does
    not change keeps its identity, by which JAX knows that it has lowered it before.
    """

    @functools.cache
    def whole(held: Any) -> Any:
        jaxpr = getattr(held, "jaxpr", held)
        equations = edit(jaxpr, inside)
        if len(equations) == len(jaxpr.eqns) and all(map(operator.is_, equations, jaxpr.eqns)):
            return held
        edited = jaxpr.replace(eqns=equations)
        return edited if held is jaxpr else held.replace(jaxpr=edited)

    def inside(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive.name not in CALLS | CONTROL_FLOW:
            return equation
        params = {key: parameter(value) for key, value in equation.params.items()}
        bodies = map(core.jaxprs_in_params, (params, equation.params))
        return equation if all(map(operator.is_, *bodies)) else equation.replace(params=params)

    def parameter(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(parameter, value))
        return whole(value) if isinstance(value, (core.Jaxpr, core.ClosedJaxpr)) else value

    return whole
