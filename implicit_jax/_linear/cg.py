"""Conjugate gradients."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base.devices import on_mesh
from implicit_jax._linear import vectors
from implicit_jax._linear.krylov import KrylovMethod, KrylovSolver, Round
from implicit_jax._linear.method import Choice
from implicit_jax._linear.operator import Structure
from implicit_jax._linear.space import Vector


@dataclass(frozen=True, kw_only=True)
class CG(KrylovSolver):
    """Conjugate gradients: solve `Ax = b` from products alone, for a symmetric definite `A`.

    Args:
        rtol: Stop at `‖Ax - b‖ ≤ rtol ‖b‖`. `None` is 1e-10 in float64 and 2e-6 in float32.
        max_steps: The most iterations. `None` is `10n + 100`, up to 20,000.
        preconditioner: A symmetric definite approximation `v -> A⁻¹v`, on pytrees like `y`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> solver = ij.CG(preconditioner=lambda v: v / 4)
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=solver)
        >>> print(jax.grad(lambda x: solve(jnp.ones(8), x).sum())(2.0).round(4))
        2.0
    """

    def _choose(self, structure: Structure) -> Choice:
        return Choice(_CGMethod(self.rtol, self.max_steps), "matrix-free")


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    alignment: jax.Array
    steps: jax.Array


@dataclass(frozen=True)
class _CGMethod(KrylovMethod):
    name: ClassVar[str] = "CG"

    def iterate(self, problem: Round) -> tuple[Vector, jax.Array]:
        # Half of the scaling goes on each side, to keep the system symmetric.
        half = vectors.each(jnp.sqrt, vectors.multiply(problem.row_weights, problem.column_weights))
        to_weighted = vectors.divide(problem.row_weights, half)
        size = vectors.largest(vectors.multiply(half, problem.b))
        b = vectors.scale(vectors.reciprocal(size), vectors.multiply(half, problem.b))
        to_weighted = vectors.scale(size, to_weighted)

        def precondition(vector: Vector) -> Vector:
            if problem.preconditioner is None:
                return vector
            return vectors.divide(problem.preconditioner(vectors.divide(vector, half)), half)

        def unfinished(now: _State) -> jax.Array:
            norm = vectors.norm(vectors.multiply(to_weighted, now.residual))
            return (norm > problem.target) & (now.steps < problem.max_steps)

        def step(now: _State) -> _State:
            preconditioned = precondition(now.residual)
            alignment = vectors.dot(now.residual, preconditioned)
            direction = vectors.add_scaled(preconditioned, alignment / now.alignment, now.direction)
            image = vectors.multiply(half, problem.product(vectors.multiply(half, direction)))
            length = alignment / vectors.dot(direction, image)
            return _State(
                vectors.add_scaled(now.x, length, direction),
                vectors.add_scaled(now.residual, -length, image),
                direction,
                alignment,
                now.steps + 1,
            )

        zeros = vectors.zeros_like(b)
        start = _State(zeros, b, zeros, jnp.ones_like(size), jnp.int32(0))
        end = lax.while_loop(unfinished, step, on_mesh(start))
        return vectors.scale(size, vectors.multiply(half, end.x)), end.steps
