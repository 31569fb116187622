"""Roots and solves under `LeastSquares`, where no equation fixes the part in the null space.

The minimum-norm solution stays orthogonal to a null space that turns along the path. Solving
`A y⁽ᵏ⁾ = -B_k` with the pseudo-inverse at order 0 would miss that turning.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from implicit_jax._base import merge, select, stopped
from implicit_jax._base.batching.members import over_levels_with
from implicit_jax._core.derivative.factor import factored
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.derivative.rules import require_forward_rule
from implicit_jax._core.derivative.solve import Role, Task, solve
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.direct.svd import null_spaces


def minimum_norm_derivative(equation: core.JaxprEqn, moving: Sequence[bool]) -> core.ClosedJaxpr:
    """`ẏ = -A⁺Bẋ`, as `(*root, *operands, *tangents of the moving ones) -> ẏ`."""
    system, tree, levels = (equation.params[name] for name in ("system", "tree", "levels"))
    active = tuple(tree.unflatten(moving).arguments)
    require_forward_rule(system, active)
    system = planned(system)

    def tangent_map(root: list[Any], *values: Any) -> list[Any]:
        operands, tangents = values[: len(moving)], values[len(moving) :]
        point = factored(system, tree.unflatten(operands), active)._replace(root=root)

        def residual(chosen: list[Any]) -> list[Any]:
            arguments = tree.unflatten(merge(moving, chosen, operands)).arguments
            return system.evaluate(system.corrected(point), arguments)

        b = jax.jvp(residual, (select(operands, moving),), ([-dot for dot in tangents],))[1]
        return system.state.unpack(solve(system, point, b, transpose=False, role="tangent"))

    levels = tuple((*level, *select(level, moving)) for level in levels)
    types = [atom.aval for atom in equation.invars]
    root = [var.aval for var in equation.outvars]
    return jax.make_jaxpr(over_levels_with(tangent_map, levels))(
        root, *types, *select(types, moving)
    )


def pseudo_inverse_system(
    equation: core.JaxprEqn, heads: Sequence[Any], x: Sequence[Any]
) -> tuple[list[Any], Callable[..., list[Any]], Callable[..., list[Any]]]:
    """Define `x = M⁺b` by `Mx + s = b`, `Mᵀs = 0` and `x = Mᵀw`, for a matrix of constant rank.

    Returns `s` and `w` at order 0, the residual, and the solve.
    """
    task: Task = equation.params["task"]
    levels, n, m = equation.params["levels"], len(x), task.count

    def hidden(x: list[Any], *operands: Any) -> list[Any]:
        matrix = _Weighted(task, operands)
        x = vectors.divide(x, matrix.right)
        s = vectors.subtract(matrix.b, matrix.times(x))
        return matrix.if_tall(s) + matrix.if_wide(matrix.inverse(x, flip=True))

    def residual(unknowns: list[Any], *operands: Any) -> list[Any]:
        matrix = _Weighted(task, operands)
        x, s, w = vectors.divide(unknowns[:n], matrix.right), unknowns[n : n + m], unknowns[n + m :]
        return [
            *vectors.subtract(matrix.times(x), vectors.subtract(matrix.b, s)),
            *matrix.times(s, flip=True),
            *vectors.subtract(x, matrix.times(w, flip=True)),
        ]

    def solve_all(rhs: list[Any], *operands: Any) -> list[Any]:
        matrix = _Weighted(task, operands)
        first, second, third = rhs[:m], rhs[m : m + n], matrix.if_wide(rhs[m + n :])
        tilt = matrix.if_tall(matrix.inverse(second, flip=True))
        fitted = matrix.inverse(vectors.subtract(first, tilt), role=task.role)
        beyond_third = vectors.subtract(fitted, matrix.inverse(matrix.times(third)))
        x = vectors.multiply(vectors.add_scaled(beyond_third, 1, third), matrix.right)
        s = matrix.if_tall(vectors.subtract(first, matrix.times(fitted)))
        return x + s + matrix.if_wide(matrix.inverse(beyond_third, flip=True))

    return (
        over_levels_with(hidden, levels)(list(x), *heads),
        lambda unknowns, operands: over_levels_with(residual, levels)(unknowns, *operands),
        lambda rhs: over_levels_with(solve_all, levels)(rhs, *heads),
    )


class _Weighted:
    """A solve's matrix as `M = left · A · right`, in the units in which `A` was inverted.

    A term for a null space is left out where that is empty, as its rounding would swamp the rest.
    """

    def __init__(self, task: Task, operands: Sequence[Any]) -> None:
        b, self.point = task.split(operands)
        self.system, self.transpose = task.system, task.transpose
        assert self.point.prepared is not None
        system, factors = self.system, self.point.prepared.factors
        null = null_spaces(system.state, system.codomain, factors)
        ones = vectors.each(jnp.ones_like, self.system.state.pack(stopped(self.point.root)))
        order = -1 if task.transpose else 1
        self.left, self.right = (null.weights, ones)[::order]
        self.wide, self.tall = (null.of_matrix, null.of_transpose)[::order]
        self.b = vectors.multiply(self.left, b)

    def times(self, v: Vector, flip: bool = False) -> Vector:
        before, after = (self.left, self.right) if flip else (self.right, self.left)
        root, arguments = self.system.corrected(self.point), self.point.arguments
        product = self.system.linearise(root, arguments, self.transpose != flip)
        return vectors.multiply(after, product(vectors.multiply(before, v)))

    def inverse(self, v: Vector, flip: bool = False, role: Role = "unchecked") -> Vector:
        before, after = (self.right, self.left) if flip else (self.left, self.right)
        b, transpose = vectors.divide(v, before), self.transpose != flip
        return vectors.divide(
            solve(self.system, self.point, b, transpose=transpose, role=role), after
        )

    def if_wide(self, v: Vector) -> Vector:
        return vectors.fill(~self.wide, 0, v)

    def if_tall(self, v: Vector) -> Vector:
        return vectors.fill(~self.tall, 0, v)
