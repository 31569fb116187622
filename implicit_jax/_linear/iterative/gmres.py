"""Restarted GMRES (Saad and Schultz, 1986), with modified Gram–Schmidt and Givens rotations."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from implicit_jax._base.batching.members import while_any
from implicit_jax._linear.algebra import Vector, in_chunks, vectors
from implicit_jax._linear.iterative.krylov import KrylovMethod, Round
from implicit_jax._linear.method import Traits


class _Arnoldi(NamedTuple):
    """`rotations` takes the Hessenberg matrix to `triangle`, of which `used` columns count."""

    basis: Vector
    triangle: jax.Array
    rotations: jax.Array
    used: jax.Array
    active: jax.Array
    column: jax.Array


@dataclass(frozen=True)
class GMRESMethod(KrylovMethod):
    """Each round is one cycle of `restart` steps. `progress` is as in `Traits`."""

    name = "GMRES"
    restart: int = 50
    progress: float = 0.999

    @property
    def traits(self) -> Traits:
        return replace(super().traits, progress=self.progress)

    def iterate(self, problem: Round) -> tuple[Vector, jax.Array]:
        product, b, recover = problem.right_preconditioned()
        size, initial = self.restart, vectors.norm(b)
        eps = jnp.finfo(initial.dtype).eps

        def extend(now: _Arnoldi) -> _Arnoldi:
            k = now.column
            image = product([part[k] for part in now.basis])
            remainder, column = _orthogonalise(image, now.basis, k + 1)
            length = vectors.norm(remainder)
            scale = vectors.norm([column, length])
            column = jnp.matmul(now.rotations, column, precision="highest")
            pivot = jnp.hypot(column[k], length)
            cosine, sine = column[k] / pivot, length / pivot
            upper, lower = now.rotations[k], now.rotations[k + 1]
            rotations = now.rotations.at[k].set(cosine * upper + sine * lower)
            rotations = rotations.at[k + 1].set(cosine * lower - sine * upper)
            # A vanishing pivot means that `A` is singular on this subspace.
            accepted = now.active & (pivot > eps * scale)
            unconverged = initial * jnp.abs(rotations[k + 1, 0]) > problem.target
            unit = vectors.fill(~accepted, 0, vectors.scale(vectors.reciprocal(length), remainder))
            return _Arnoldi(
                [
                    lax.dynamic_update_index_in_dim(*pair, k + 1, 0)
                    for pair in zip(now.basis, unit, strict=True)
                ],
                jnp.where(
                    accepted, now.triangle.at[:, k].set(column.at[k].set(pivot)[:-1]), now.triangle
                ),
                jnp.where(accepted, rotations, now.rotations),
                jnp.where(accepted, now.used + 1, now.used),
                accepted & unconverged & (length > eps * scale) & (k + 1 < problem.max_steps),
                k + 1,
            )

        def initial_basis(part: jax.Array) -> jax.Array:
            is_first = jnp.arange(size + 1).reshape(-1, *[1] * part.ndim) == 0
            return jnp.where(is_first, part[None] * vectors.reciprocal(initial), 0)

        identity = jnp.eye(size + 1, dtype=initial.dtype)
        zero, active = jnp.int32(0), (initial > 0) & (problem.max_steps > 0)
        start = _Arnoldi(
            vectors.each(initial_basis, b), identity[1:, 1:], identity, zero, active, zero
        )
        # All members of a `vmap` advance together, so the basis is indexed by a plain number.
        end = while_any(lambda now: now.active & (now.column < size), extend, start)
        target = jnp.where(
            jnp.arange(size, dtype=jnp.int32) < end.used, initial * end.rotations[:-1, 0], 0
        )
        coefficients = _back_substitute(end.triangle, target)
        z = lax.fori_loop(
            0,
            end.column,
            lambda k, z: vectors.add_scaled(z, coefficients[k], [part[k] for part in end.basis]),
            vectors.zeros_like(b),
        )
        return recover(z), jnp.maximum(end.used, 1)


@in_chunks(lambda triangle, b: triangle.size)
def _back_substitute(triangle: jax.Array, b: jax.Array) -> jax.Array:
    return jax.scipy.linalg.solve_triangular(triangle, b)


def _orthogonalise(vector: Vector, basis: Vector, count: jax.Array) -> tuple[Vector, jax.Array]:
    """Modified Gram–Schmidt against the first `count` vectors of `basis`."""

    def remove(k: jax.Array, carried: tuple[Vector, jax.Array]) -> tuple[Vector, jax.Array]:
        remainder, overlaps = carried
        direction = [part[k] for part in basis]
        overlap = vectors.dot(direction, remainder)
        return vectors.add_scaled(remainder, -overlap, direction), overlaps.at[k].set(overlap)

    return lax.fori_loop(0, count, remove, (vector, jnp.zeros(len(basis[0]), basis[0].dtype)))
