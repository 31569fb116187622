"""Which results of an equation depend on the marked operands."""

import operator
from collections.abc import Callable, Sequence

from jax.extend import core

from implicit_jax._base import is_inexact, select
from implicit_jax._base.programs.layout import scan_counts
from implicit_jax._taylor.series.equations import (
    BILINEAR,
    CONTROL_FLOW,
    LINEAR,
    called_program,
    first_derivative,
)
from implicit_jax._taylor.series.systems import is_system

_Spread = Callable[[core.JaxprEqn, Sequence[bool]], list[bool]]
_ALWAYS_MOVING = {*LINEAR, *BILINEAR, "div", "pow", "custom_vjp_call"}


def moving_results(equation: core.JaxprEqn, moving: Sequence[bool]) -> list[bool]:
    """The results whose derivative JAX does not know to be zero.

    The others must be kept as constants: `sqrt(floor(x))` has a derivative of zero, not 0/0.
    """
    inexact = [is_inexact(var.aval) for var in equation.outvars]
    if not any(moving) or not any(inexact):
        return [False] * len(inexact)
    if _has_transparent_body(equation):
        return _through_body(equation, moving, moving_results)
    if equation.primitive.name in _ALWAYS_MOVING or is_system(equation):
        return inexact
    try:
        derivative = first_derivative(equation, moving)
    except Exception:
        # The rule is traced again, and its error raised, only if the derivative is needed.
        return inexact
    tangents = [False] * len(moving) + [True] * sum(moving)
    return list(map(operator.and_, inexact, _through(derivative, tangents, dependent_results)))


def dependent_results(equation: core.JaxprEqn, marked: Sequence[bool]) -> list[bool]:
    """The results that are computed from a marked operand, differentiably or not."""
    if any(marked) and _has_transparent_body(equation):
        return _through_body(equation, marked, dependent_results)
    return [any(marked)] * len(equation.outvars)


def _has_transparent_body(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in CONTROL_FLOW or called_program(equation) is not None


def _through_body(equation: core.JaxprEqn, marked: Sequence[bool], spread: _Spread) -> list[bool]:
    name, params, marked = equation.primitive.name, equation.params, list(marked)
    if (program := called_program(equation)) is not None:
        return _through(program, marked, spread)
    if name == "cond":
        branches = [_through(branch, marked[1:], spread) for branch in params["branches"]]
        return [marked[0] or any(flags) for flags in zip(*branches, strict=True)]
    if name == "scan":
        return _through_loop(params["jaxpr"], marked, *scan_counts(equation.params), spread)
    start, count = params["cond_nconsts"], len(equation.outvars)
    carried = _through_loop(
        params["body_jaxpr"], marked[start:], params["body_nconsts"], count, spread
    )
    (steered,) = _through(params["cond_jaxpr"], marked[:start] + carried, spread)
    return [steered or flag for flag in carried]


def _through_loop(
    body: core.ClosedJaxpr, marked: list[bool], start: int, count: int, spread: _Spread
) -> list[bool]:
    """Repeat the body until no more of the `count` carried values, from `start` on, get marked."""
    while True:
        results = _through(body, marked, spread)
        before = marked[start : start + count]
        carried = list(map(operator.or_, before, results))
        if carried == before:
            return carried + results[count:]
        marked = marked[:start] + carried + marked[start + count :]


def _through(program: core.ClosedJaxpr, marked: Sequence[bool], spread: _Spread) -> list[bool]:
    reached = set(select(program.jaxpr.invars, marked))

    def flags(atoms: Sequence[core.Var | core.Literal]) -> list[bool]:
        return [isinstance(atom, core.Var) and atom in reached for atom in atoms]

    for equation in program.jaxpr.eqns:
        reached.update(select(equation.outvars, spread(equation, flags(equation.invars))))
    return flags(program.jaxpr.outvars)
