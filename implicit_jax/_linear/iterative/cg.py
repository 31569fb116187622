"""The conjugate gradient method of Hestenes and Stiefel (1952)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import on_mesh
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.iterative.krylov import KrylovMethod, Round


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    rho: jax.Array
    steps: jax.Array
    going: jax.Array


@dataclass(frozen=True)
class CGMethod(KrylovMethod):
    name = "CG"
    # Whether `A` should be positive definite, so that negative curvature ends the iteration.
    positive: bool = False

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
            return (norm > problem.target) & (now.steps < problem.max_steps) & now.going

        def step(now: _State) -> _State:
            preconditioned = precondition(now.residual)
            rho = vectors.dot(now.residual, preconditioned)
            direction = vectors.add_scaled(preconditioned, rho / now.rho, now.direction)
            image = vectors.multiply(half, problem.product(vectors.multiply(half, direction)))
            curvature = vectors.dot(direction, image)
            going = ~(curvature <= 0) if self.positive else now.going
            # An infinite curvature must show in `x`, and not pass for a step of zero.
            length = jnp.where(going, rho / curvature, 0) + 0 * curvature
            return _State(
                vectors.add_scaled(now.x, length, direction),
                vectors.add_scaled(now.residual, -length, image),
                direction,
                rho,
                now.steps + 1,
                going,
            )

        zeros = vectors.zeros_like(b)
        start = _State(zeros, b, zeros, jnp.ones_like(size), jnp.int32(0), jnp.bool_(True))
        end = lax.while_loop(unfinished, step, on_mesh(start))
        return vectors.scale(size, vectors.multiply(half, end.x)), end.steps
