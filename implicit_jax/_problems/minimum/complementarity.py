"""The optimality conditions as one complementarity problem, in flat arrays and in its own units.

The unknown is `z = (y, ν)`, and `F(z) = (∇f - Jᵀν, c)`. Each entry has limits: its bounds, or zero
below the multiplier of an inequality. At a solution an entry is either free, with `F = 0`, or
pinned at a limit, with `F` pressing it there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._core import Point, System
from implicit_jax._linear.algebra import Operator, Space, vectors


class Units(NamedTuple):
    """A typical size for each entry of `z`, and the objective's change over one of them."""

    sizes: jax.Array
    energy: jax.Array

    @property
    def weights(self) -> jax.Array:
        """These bring each entry of `F` to about one."""
        return self.sizes / self.energy


@dataclass(frozen=True)
class Complementarity:
    """`system` has `Problem.conditions` as its residual. `limits` has rows lower and upper."""

    system: System
    point: Point
    limits: jax.Array

    @property
    def space(self) -> Space:
        return self.system.state

    @cached_property
    def start(self) -> jax.Array:
        """The solver's answer, with multipliers of zero."""
        return self.space.flatten(self.space.pack(self.point.root))

    @property
    def is_primal(self) -> jax.Array:
        return jnp.arange(self.space.size) < self.space.size - self.system.multipliers

    @property
    def signs(self) -> jax.Array:
        """These turn the symmetric conditions into `F`."""
        return jnp.where(self.is_primal, 1, -1).astype(self.space.dtype)

    @property
    def is_fixed(self) -> jax.Array:
        return self.limits[0] == self.limits[1]

    def gaps(self, z: jax.Array) -> jax.Array:
        return jnp.stack([z - self.limits[0], self.limits[1] - z])

    def placed(self, z: jax.Array, sides: jax.Array) -> jax.Array:
        return jnp.where(sides > 0, self.limits[0], jnp.where(sides < 0, self.limits[1], z))

    def operator(self, z: jax.Array) -> Operator:
        return self.system.operator_at(self.point, self.space.unflatten(z))

    def forces(self, z: jax.Array) -> jax.Array:
        return self.signs * self.space.flatten(self.operator(z).residual())

    def terms(self, z: jax.Array, sizes: jax.Array, probes: int = 3) -> jax.Array:
        """About `|K| sizes`, for the Jacobian `K` at `z`."""
        product = symmetric_product(self.operator(z))
        return vectors.term_sizes(lambda x: [product(x[0])], [sizes], probes)[0] / (probes - 1)

    def units(self, forces: jax.Array) -> Units:
        """They follow any change in the units of `y`, of the constraints or of the objective.

        An entry's size is its own, or if that is less, the distance over which it changes the
        objective as much as a typical entry does. `forces` are those at the start.
        """
        own, primal, eps = jnp.abs(self.start), self.is_primal, self.space.eps
        widest = vectors.largest([own])
        widest = jnp.where(widest > 0, widest, 1)

        def improve(k: jax.Array, carried: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            sizes, energy, _ = carried
            terms = jnp.abs(forces) + self.terms(self.start, jnp.where(primal, sizes, 0))
            work = jnp.where(primal & jnp.isfinite(terms), terms * sizes, 0)
            mean = jnp.sum(work) / (self.space.size - self.system.multipliers)
            energy = jnp.where(k == 0, jnp.where(mean > 0, mean, 1), energy)
            # The first guess fits a term that is linear, and the mean with it one that is square.
            reach = jnp.where(k == 0, energy / terms, jnp.sqrt(sizes) * jnp.sqrt(energy / terms))
            reach = jnp.where(terms > 0, reach, own + eps**0.25 * widest)
            better = jnp.fmax(jnp.fmin(reach, widest), own)
            return jnp.where((k < 2) & (better > 0), better, sizes), energy, terms

        first = jnp.where(vectors.largest([own]) > 0, jnp.where(own > 0, own, eps * widest), 1)
        passes = 2 + bool(self.system.multipliers)
        sizes, energy, terms = jax.lax.fori_loop(0, passes, improve, (first, widest, own))
        return Units(jnp.where(primal, sizes, energy * vectors.reciprocal(terms)), energy)


def symmetric_product(operator: Operator) -> Callable[[jax.Array], jax.Array]:
    return operator.flat_product(not operator.supports(False))
