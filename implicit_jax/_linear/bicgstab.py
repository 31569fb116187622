"""The stabilised biconjugate gradient method."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base.devices import on_mesh
from implicit_jax._linear import vectors
from implicit_jax._linear.krylov import KrylovMethod, KrylovSolver, Round
from implicit_jax._linear.method import Choice
from implicit_jax._linear.operator import LinearMap, Structure
from implicit_jax._linear.space import Vector


@dataclass(frozen=True, kw_only=True)
class BiCGStab(KrylovSolver):
    """BiCGStab: solve `Ax = b` from products alone, for any `A`, in the memory of a few vectors.

    It is often the fastest matrix-free method, but it can stall where `GMRES` does not.

    Args:
        rtol: Stop at `‖Ax - b‖ ≤ rtol ‖b‖`. `None` is 1e-10 in float64 and 2e-6 in float32.
        max_steps: The most iterations, of two products each. `None` is `10n + 100`, up to 20,000.
        preconditioner: An approximation `v -> A⁻¹v`, on pytrees like `y`; transposed for `Aᵀ`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> residual = lambda y, x: y**3 + 2 * y - jnp.roll(y, 1) - x
        >>> solve = ij.newton(residual, linear_solver=ij.BiCGStab())
        >>> print(jax.grad(lambda x: solve(jnp.ones(8), x).sum())(2.0).round(4))
        2.0
    """

    def _choose(self, structure: Structure) -> Choice:
        return Choice(BiCGStabMethod(self.rtol, self.max_steps), "matrix-free")


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    alignment: jax.Array
    norm: jax.Array
    steps: jax.Array


@dataclass(frozen=True)
class BiCGStabMethod(KrylovMethod):
    name: ClassVar[str] = "BiCGStab"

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
    # Past this, rounding has wiped out whatever the recurrence could still gain.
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
