"""The stabilised biconjugate gradient method."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import on_mesh
from implicit_jax._linear.algebra import LinearMap, Vector, vectors
from implicit_jax._linear.iterative.krylov import KrylovMethod, Round


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    alignment: jax.Array
    norm: jax.Array
    steps: jax.Array


@dataclass(frozen=True)
class BiCGStabMethod(KrylovMethod):
    name = "BiCGStab"

    def iterate(self, problem: Round) -> tuple[Vector, jax.Array]:
        product, b, recover = problem.right_preconditioned()
        z, steps = bicgstab(product, b, problem.target, problem.max_steps)
        return recover(z), steps


def bicgstab(
    product: LinearMap, b: Vector, target: jax.Array, max_steps: jax.Array | int
) -> tuple[Vector, jax.Array]:
    """Iterate from zero until the residual's norm is `target`. Return `x`, and the steps taken."""
    initial = vectors.norm(b)
    # The usual shadow vector, `b` itself, breaks down on a point source in a flow.
    noise = 0.1 / sum(part.size for part in b) ** 0.5
    shadow = vectors.add_scaled(vectors.scale(1 / initial, b), noise, vectors.probe(b))
    # Once the residual has grown this large, its rounding error exceeds `b` itself.
    hopeless = initial / jnp.finfo(initial.dtype).eps

    def unfinished(now: _State) -> jax.Array:
        sound = (now.norm < hopeless) & (jnp.abs(now.alignment) > 0)
        return (now.norm > target) & (now.steps < max_steps) & sound

    def step(now: _State) -> _State:
        image = product(now.direction)
        length = _ratio(now.alignment, vectors.dot(shadow, image))
        halfway = vectors.add_scaled(now.residual, -length, image)
        bent = product(halfway)
        smoothing = _ratio(vectors.dot(bent, halfway), vectors.dot(bent, bent))
        x = vectors.add_scaled(now.x, length, now.direction)
        residual = vectors.add_scaled(halfway, -smoothing, bent)
        alignment = vectors.dot(shadow, residual)
        carried = _ratio(alignment, now.alignment) * _ratio(length, smoothing)
        previous = vectors.add_scaled(now.direction, -smoothing, image)
        return _State(
            vectors.add_scaled(x, smoothing, halfway),
            residual,
            vectors.add_scaled(residual, carried, previous),
            jnp.where(smoothing == 0, 0, alignment),
            vectors.norm(residual),
            now.steps + 1,
        )

    start = _State(vectors.zeros_like(b), b, b, vectors.dot(shadow, b), initial, jnp.int32(0))
    end = lax.while_loop(unfinished, step, on_mesh(start))
    return end.x, end.steps


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.where(bottom == 0, 0, top / bottom)
