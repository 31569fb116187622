"""BiCGStab, the stabilised biconjugate gradient method of van der Vorst (1992)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import on_mesh
from implicit_jax._linear.algebra import LinearMap, Vector, vectors
from implicit_jax._linear.iterative.krylov import KrylovMethod, Round

# The relative size of the random part of the shadow vector.
_SHADOW_NOISE = 0.1


class _State(NamedTuple):
    """`halved_norm` is the residual norm when it last halved, at the step `halved_at`."""

    x: Vector
    residual: Vector
    direction: Vector
    rho: jax.Array
    norm: jax.Array
    steps: jax.Array
    halved_norm: jax.Array
    halved_at: jax.Array


@dataclass(frozen=True)
class BiCGStabMethod(KrylovMethod):
    name = "BiCGStab"
    # Whether to go on to `max_steps` even if the residual stagnates.
    ignore_stagnation: bool = True

    def iterate(self, problem: Round) -> tuple[Vector, jax.Array]:
        product, b, recover = problem.right_preconditioned()
        z, steps = bicgstab(product, b, problem.target, problem.max_steps, self.ignore_stagnation)
        return recover(z), steps


def bicgstab(
    product: LinearMap,
    b: Vector,
    target: jax.Array,
    max_steps: jax.Array | int,
    ignore_stagnation: bool = True,
) -> tuple[Vector, jax.Array]:
    """Iterate from zero until the residual's norm is `target`. Return `x`, and the steps taken."""
    initial = vectors.norm(b)
    # The usual shadow vector, `b` itself, breaks down on a point source in a flow.
    noise = _SHADOW_NOISE / vectors.count(b) ** 0.5
    shadow = vectors.add_scaled(vectors.scale(1 / initial, b), noise, vectors.probe(b))
    # Once the residual has grown this large, its rounding error exceeds `b` itself.
    diverged = initial / jnp.finfo(initial.dtype).eps
    # A source takes about this many steps to cross a mesh, and until then nothing is gained.
    plateau = 500 + 2 * int(vectors.count(b) ** 0.5)

    def unfinished(now: _State) -> jax.Array:
        viable = (now.norm < diverged) & (jnp.abs(now.rho) > 0)
        if not ignore_stagnation:
            viable &= now.steps < 2 * now.halved_at + plateau
        return (now.norm > target) & (now.steps < max_steps) & viable

    def step(now: _State) -> _State:
        image = product(now.direction)
        alpha = _ratio(now.rho, vectors.dot(shadow, image))
        halfway = vectors.add_scaled(now.residual, -alpha, image)
        halfway_image = product(halfway)
        omega = _ratio(
            vectors.dot(halfway_image, halfway), vectors.dot(halfway_image, halfway_image)
        )
        x = vectors.add_scaled(now.x, alpha, now.direction)
        residual = vectors.add_scaled(halfway, -omega, halfway_image)
        rho = vectors.dot(shadow, residual)
        beta = _ratio(rho, now.rho) * _ratio(alpha, omega)
        previous = vectors.add_scaled(now.direction, -omega, image)
        norm = vectors.norm(residual)
        halved = norm < now.halved_norm / 2
        return _State(
            vectors.add_scaled(x, omega, halfway),
            residual,
            vectors.add_scaled(residual, beta, previous),
            jnp.where(omega == 0, 0, rho),
            norm,
            now.steps + 1,
            jnp.where(halved, norm, now.halved_norm),
            jnp.where(halved, now.steps, now.halved_at),
        )

    zero = jnp.int32(0)
    start = _State(
        vectors.zeros_like(b), b, b, vectors.dot(shadow, b), initial, zero, initial, zero
    )
    end = lax.while_loop(unfinished, step, on_mesh(start))
    return end.x, end.steps


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.where(bottom == 0, 0, top / bottom)
