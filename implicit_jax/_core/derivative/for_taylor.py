"""For Taylor mode, the equations that the root and solve primitives satisfy."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from implicit_jax._base import own_settings
from implicit_jax._base.batching.members import Levels, over_levels, over_levels_with
from implicit_jax._core import Point, System
from implicit_jax._core.derivative.factor import factored
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.derivative.rules import attach, require_forward_rule, root_p
from implicit_jax._core.derivative.solve import Task, solve, solve_p
from implicit_jax._core.equation import CheckedFactors
from implicit_jax._linear.algebra import vectors

Arrays = list[jax.Array]


class Implicit(NamedTuple):
    """The results of a primitive, as the root of an equation in its operands.

    Attributes:
        results: What the primitive returns. They can be differentiated.
        residual: `residual(results, operands)` is zero, for all of the primitive's operands.
        solve: Maps `b`, shaped like the residual, to `A⁻¹b`, shaped like the results. Here `A` is
            the residual's Jacobian in the results. It is checked and can be differentiated.
    """

    results: Arrays
    residual: Callable[[Sequence[Any], Sequence[Any]], Arrays]
    solve: Callable[[Sequence[Any]], Arrays]


@own_settings()
def as_implicit(
    equation: core.JaxprEqn, operands: Sequence[Any], active: Sequence[bool]
) -> Implicit | None:
    """Describe an equation of `root_p` or `solve_p`. `active` marks the operands that vary.

    Return `None` for a solve with a pseudo-inverse, which no such equation defines: Taylor mode
    adds unknowns for its null spaces.
    """
    params = equation.params
    if equation.primitive is root_p:
        return _root(params["system"], params["tree"], params["levels"], operands, active)
    task: Task = params["task"]
    if task.system.method.traits.pseudo_inverse:
        return None
    count, levels = task.count, params["levels"]

    def residual(x: Arrays, *operands: Any) -> Arrays:
        b, point = task.split(operands)
        product = task.system.linearise(
            task.system.corrected(point), point.arguments, task.transpose
        )
        return vectors.subtract(product(x), b)

    def solve_again(b: Sequence[Any]) -> Arrays:
        return solve_p.bind(*b, *operands[count:], **params)

    return Implicit(solve_again(operands[:count]), _mapped_residual(residual, levels), solve_again)


def _root(
    system: System, tree: Any, levels: Levels, operands: Sequence[Any], active: Sequence[bool]
) -> Implicit:
    moving = tuple(tree.unflatten(active).arguments)
    require_forward_rule(system, moving)
    system = planned(system)

    def prepare(*operands: Any) -> tuple[Arrays, Any]:
        point = factored(system, tree.unflatten(operands), moving)
        return attach(system, point), point.prepared

    root, prepared = over_levels(prepare, levels)(*operands)

    def residual(own: tuple[Arrays, Any], *operands: Any) -> Arrays:
        point: Point = tree.unflatten(operands)._replace(root=own[0], prepared=own[1])
        return system.evaluate(system.corrected(point), point.arguments)

    def solve_one(own: tuple[Arrays, Arrays, Any], *operands: Any) -> Arrays:
        b, root, prepared = own
        point: Point = tree.unflatten(operands)._replace(root=root, prepared=prepared)
        return system.state.unpack(solve(system, point, b, transpose=False, role="tangent"))

    residuals, solve_all = (over_levels_with(each, levels) for each in (residual, solve_one))
    step_alone = CheckedFactors(None, None, None, prepared.step)  # type: ignore[arg-type]
    return Implicit(
        root,
        lambda root, operands: residuals((list(root), step_alone), *operands),
        lambda b: solve_all((list(b), root, prepared), *operands),
    )


def _mapped_residual(residual: Callable[..., Arrays], levels: Levels) -> Callable[..., Arrays]:
    mapped = over_levels_with(residual, levels)
    return lambda results, operands: mapped(list(results), *operands)
