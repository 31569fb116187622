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
    """`mark` is the norm when it was last halved, at the step `marked_at`."""

    x: Vector
    residual: Vector
    direction: Vector
    alignment: jax.Array
    norm: jax.Array
    steps: jax.Array
    mark: jax.Array
    marked_at: jax.Array


@dataclass(frozen=True)
class BiCGStabMethod(KrylovMethod):
    name = "BiCGStab"
    # Whether to go on to `max_steps` while the residual stands still.
    patient: bool = True

    def iterate(self, problem: Round) -> tuple[Vector, jax.Array]:
        product, b, recover = problem.right_preconditioned()
        z, steps = bicgstab(product, b, problem.target, problem.max_steps, self.patient)
        return recover(z), steps


def bicgstab(
    product: LinearMap,
    b: Vector,
    target: jax.Array,
    max_steps: jax.Array | int,
    patient: bool = True,
) -> tuple[Vector, jax.Array]:
    """Iterate from zero until the residual's norm is `target`. Return `x`, and the steps taken."""
    initial = vectors.norm(b)
    # The usual shadow vector, `b` itself, breaks down on a point source in a flow.
    noise = 0.1 / vectors.count(b) ** 0.5
    shadow = vectors.add_scaled(vectors.scale(1 / initial, b), noise, vectors.probe(b))
    # Once the residual has grown this large, its rounding error exceeds `b` itself.
    hopeless = initial / jnp.finfo(initial.dtype).eps
    # A source takes about this many steps to cross a mesh, and until then nothing is gained.
    plateau = 500 + 2 * int(vectors.count(b) ** 0.5)

    def unfinished(now: _State) -> jax.Array:
        sound = (now.norm < hopeless) & (jnp.abs(now.alignment) > 0)
        if not patient:
            sound &= now.steps < 2 * now.marked_at + plateau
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
        norm = vectors.norm(residual)
        halved = norm < now.mark / 2
        return _State(
            vectors.add_scaled(x, smoothing, halfway),
            residual,
            vectors.add_scaled(residual, carried, previous),
            jnp.where(smoothing == 0, 0, alignment),
            norm,
            now.steps + 1,
            jnp.where(halved, norm, now.mark),
            jnp.where(halved, now.steps, now.marked_at),
        )

    zero = jnp.int32(0)
    start = _State(
        vectors.zeros_like(b), b, b, vectors.dot(shadow, b), initial, zero, initial, zero
    )
    end = lax.while_loop(unfinished, step, on_mesh(start))
    return end.x, end.steps


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.where(bottom == 0, 0, top / bottom)
