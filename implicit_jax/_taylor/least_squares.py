"""Roots and solves under `LeastSquares`, where no equation fixes the part in the null space.

The minimum-norm solution stays orthogonal to a null space that turns along the path. Solving
`A y⁽ᵏ⁾ = -B_k` with the pseudo-inverse at order 0 would miss that turning.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from implicit_jax._base.members import Levels, over_levels
from implicit_jax._core.factor import with_factors
from implicit_jax._core.planning import planned
from implicit_jax._core.rules import require_forward_rule
from implicit_jax._core.solve import Task, solve
from implicit_jax._taylor.equations import select, substitute


def minimum_norm_derivative(equation: core.JaxprEqn, moving: Sequence[bool]) -> core.ClosedJaxpr:
    """`ẏ = -A⁺Bẋ`, as `(*root, *operands, *tangents of the moving ones) -> ẏ`."""
    system, tree, levels = (equation.params[name] for name in ("system", "tree", "levels"))
    require_forward_rule(system, tuple(tree.unflatten(moving).arguments))
    system = planned(system)

    def tangent_map(root: list[Any], *values: Any) -> list[Any]:
        operands, tangents = values[: len(moving)], values[len(moving) :]

        def residual(chosen: list[Any]) -> list[Any]:
            point = tree.unflatten(substitute(operands, moving, chosen))
            return system.evaluate(root, point.arguments)

        b = jax.jvp(residual, (select(operands, moving),), ([-dot for dot in tangents],))[1]
        point = with_factors(system, tree.unflatten(operands))._replace(root=root)
        return system.state.unpack(solve(system, point, b, transpose=False, role="tangent"))

    levels = tuple((*level, *select(level, moving)) for level in levels)
    types = [atom.aval for atom in equation.invars]
    root = [var.aval for var in equation.outvars]
    return jax.make_jaxpr(_mapped(tangent_map, levels))(root, *types, *select(types, moving))


def pseudo_inverse_system(
    equation: core.JaxprEqn, heads: Sequence[Any], x: Sequence[Any]
) -> tuple[list[Any], Callable[..., list[Any]], Callable[..., list[Any]]]:
    """Define `x = M⁺b` by `Mx + s = b`, `Mᵀs = 0` and `x = Mᵀw`, for a matrix of constant rank.

    Returns `s` and `w` at order 0, the residual, and the solve.
    """
    task: Task = equation.params["task"]
    levels, n, m = equation.params["levels"], len(x), task.count

    def times(operands: Sequence[Any], v: Sequence[Any], flip: bool = False) -> list[Any]:
        point = task.split(operands)[1]
        return task.system.linearise(point.root, point.arguments, task.transpose != flip)(list(v))

    def inverse(
        operands: Any, v: Sequence[Any], flip: bool = False, role: Any = "unchecked"
    ) -> Any:
        point = task.split(operands)[1]
        return solve(task.system, point, list(v), transpose=task.transpose != flip, role=role)

    def hidden(x: list[Any], *operands: Any) -> list[Any]:
        return _minus(operands[:m], times(operands, x)) + inverse(operands, x, flip=True)

    def residual(unknowns: list[Any], *operands: Any) -> list[Any]:
        x, s, w = unknowns[:n], unknowns[n : n + m], unknowns[n + m :]
        return [
            *_minus(times(operands, x), _minus(operands[:m], s)),
            *times(operands, s, flip=True),
            *_minus(x, times(operands, w, flip=True)),
        ]

    def solve_all(rhs: list[Any], *operands: Any) -> list[Any]:
        first, second, third = rhs[:m], rhs[m : m + n], rhs[m + n :]
        tilt = inverse(operands, second, flip=True)
        fitted = inverse(operands, _minus(first, tilt), role=task.role)
        beyond_third = _minus(fitted, inverse(operands, times(operands, third)))
        x = [a + b for a, b in zip(beyond_third, third, strict=True)]
        s = _minus(first, times(operands, fitted))
        return x + s + inverse(operands, beyond_third, flip=True)

    return (
        _mapped(hidden, levels)(list(x), *heads),
        lambda unknowns, operands: _mapped(residual, levels)(unknowns, *operands),
        lambda rhs: _mapped(solve_all, levels)(rhs, *heads),
    )


def _mapped(fn: Callable[..., Any], levels: Levels) -> Callable[..., Any]:
    """Map `fn(own, *operands)` over the levels of `vmap`, where `own` has every level's axis."""
    return over_levels(fn, tuple((True, *level) for level in levels))


def _minus(a: Sequence[Any], b: Sequence[Any]) -> list[Any]:
    return [left - right for left, right in zip(a, b, strict=True)]
