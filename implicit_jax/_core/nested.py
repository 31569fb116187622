"""Residuals with one of the library's solvers inside.

XLA compiles the inner solver again wherever the residual is evaluated or differentiated. So its
checks are dropped where another evaluation has already run them, or the point is only a trial. At
the final outer root, the inner root is computed once and then passed in.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.extend import core

from implicit_jax._base import all_equations, bind_equation, shape_of, stopped
from implicit_jax._base.programs.jaxprs import PLAIN_CALLS, interpret
from implicit_jax._base.programs.program import Program, fact, with_jaxprs
from implicit_jax._core.failures import Reporter

# How an inner solver is checked. "repeat" is for a point that has been checked before. "trial"
# reports nothing, and gives NaN where it would raise.
Scrutiny = Literal["full", "repeat", "trial"]

ROOT = "implicit_root"
# For each primitive that can report a failure, the parameter that holds its policy.
_POLICIES = {ROOT: "system", "implicit_solve": "task", "watch_finite": "reporter"}

_OnRoot = Callable[[list[Any]], list[Any]]


@fact
def has_solver(program: Program) -> bool:
    return _has_solver(program.jaxpr)


def run(program: Program, inputs: Sequence[Any], scrutiny: Scrutiny) -> list[Any]:
    if scrutiny == "full" or not has_solver(program):
        return program((), inputs)
    return _run(scrutiny, None, program.jaxpr, *inputs)


@functools.partial(jax.jit, static_argnums=0)
def inner_roots(program: Program, inputs: list[Any]) -> tuple[list[list[Any]], list[Any]]:
    """Returns the roots of inner solvers outside any loop or branch, and the program's outputs."""
    found: list[list[Any]] = []

    def record(root: list[Any]) -> list[Any]:
        found.append(root)
        return root

    return found, _run("full", record, program.jaxpr, *inputs)


def with_roots(program: Program, inputs: Sequence[Any], roots: list[list[Any]]) -> list[Any]:
    """Run `program` with the roots from `inner_roots`. The rule still gives their derivatives."""
    remaining: Iterator[list[Any]] = iter(stopped(roots))
    return _run("full", lambda _: next(remaining), program.jaxpr, *inputs)


def _run(scrutiny: Scrutiny, on_root: _OnRoot | None, closed: Any, *inputs: Any) -> list[Any]:
    def apply(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _POLICIES:
            if name == ROOT and on_root is not None:
                operands[: params["count"]] = on_root(operands[: params["count"]])
            key = _POLICIES[name]
            equation = equation.replace(params={**params, key: params[key].under(scrutiny)})
        elif (reporter := _reporter_of(equation)) and scrutiny == "trial":
            return [jnp.full(shape_of(equation.outvars[0]), reporter.policy == "warn")]
        elif any(map(_has_solver, core.jaxprs_in_params(params))):
            if name == "jit" or _is_our_rule(equation):
                return interpret(params.get("jaxpr") or params["call_jaxpr"], operands, apply)
            if scrutiny != "full" and name in ("cond", "scan", "while", *PLAIN_CALLS):
                equation = with_jaxprs(equation, functools.partial(_run, scrutiny, None))
        return bind_equation(equation, operands)

    return interpret(closed, inputs, apply)


def _is_our_rule(equation: core.JaxprEqn) -> bool:
    """Whether this is our `custom_jvp`, which can be inlined: its body has the same rule."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    info = equation.params["call_jaxpr"].jaxpr.debug_info
    return info.func_name == "_identity" and "implicit_jax" in info.func_src_info


def _reporter_of(equation: core.JaxprEqn) -> Reporter | None:
    function = getattr(equation.params.get("call"), "fn", None)
    return function if isinstance(function, Reporter) else None


def _has_solver(jaxpr: core.Jaxpr) -> bool:
    return any(
        each.primitive.name in _POLICIES or _reporter_of(each) for each in all_equations(jaxpr)
    )
