"""The core's two primitives as the equations that they solve, for Taylor mode."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from implicit_jax._base.members import Levels, over_levels
from implicit_jax._core.factor import with_factors
from implicit_jax._core.planning import planned
from implicit_jax._core.rules import attach, require_forward_rule, root_p
from implicit_jax._core.solve import Task, solve, solve_p
from implicit_jax._core.system import Point, System
from implicit_jax._linear import vectors

Arrays = list[jax.Array]


class Implicit(NamedTuple):
    """The results of a primitive, as the root of an equation in its operands.

    Attributes:
        results: What the primitive returns. They can be differentiated.
        residual: `residual(results, operands)` is zero, for all of the primitive's operands.
        solve: From arrays like the residual's, `b`, to arrays like the results, `A⁻¹b`. Here `A`
            is the residual's Jacobian in the results. It is checked and can be differentiated.
    """

    results: Arrays
    residual: Callable[[Sequence[Any], Sequence[Any]], Arrays]
    solve: Callable[[Sequence[Any]], Arrays]


def as_implicit(
    equation: core.JaxprEqn, operands: Sequence[Any], active: Sequence[bool]
) -> Implicit | None:
    """Describe an equation of `root_p` or `solve_p`. `active` marks the operands that vary.

    Return `None` for a solve with a pseudo-inverse, which no such equation defines. Its JVP rule
    is the way to its derivatives.
    """
    params = equation.params
    if equation.primitive is root_p:
        return _root(params["system"], params["tree"], params["levels"], operands, active)
    task: Task = params["task"]
    if task.system.method.generalised:
        return None
    count, levels = task.count, params["levels"]

    def residual(x: Arrays, operands: Sequence[Any]) -> Arrays:
        b, point = task.split(operands)
        product = task.system.linearise(point.root, point.arguments, task.transpose)
        return vectors.subtract(product(x), b)

    def solve_again(b: Sequence[Any]) -> Arrays:
        return solve_p.bind(*b, *operands[count:], **params)

    return Implicit(solve_again(operands[:count]), _with_results(residual, levels), solve_again)


def _root(
    system: System, tree: Any, levels: Levels, operands: Sequence[Any], active: Sequence[bool]
) -> Implicit:
    require_forward_rule(system, tuple(tree.unflatten(active).arguments))
    system = planned(system)

    def prepare(*operands: Any) -> tuple[Arrays, Any]:
        point = with_factors(system, tree.unflatten(operands))
        return attach(system, point), point.prepared

    root, prepared = over_levels(prepare, levels)(*operands)

    def residual(root: Arrays, operands: Sequence[Any]) -> Arrays:
        return system.evaluate(root, tree.unflatten(operands).arguments)

    def solve_one(own: tuple[Arrays, Arrays, Any], operands: Sequence[Any]) -> Arrays:
        b, root, prepared = own
        point: Point = tree.unflatten(operands)._replace(root=root, prepared=prepared)
        return system.state.unpack(solve(system, point, b, transpose=False, role="tangent"))

    solve_all = functools.partial(_with_results(solve_one, levels), operands=operands)
    return Implicit(
        root, _with_results(residual, levels), lambda b: solve_all((list(b), root, prepared))
    )


def _with_results(fn: Callable[[Any, Sequence[Any]], Arrays], levels: Levels) -> Callable[..., Any]:
    """Map `fn(own, operands)` over `levels`, where `own` has every level's axis."""
    mapped = over_levels(
        lambda own, *operands: fn(own, operands), tuple((True, *level) for level in levels)
    )
    return lambda own, operands: mapped(own if isinstance(own, tuple) else list(own), *operands)
