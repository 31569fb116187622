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

# An answer below this share of the problem's shortest length counts as zero.
_AT_REST = 0.03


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
        at_rest, widest = self._extent(forces)
        own = jnp.where(at_rest, 0, own)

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

        first = jnp.where(own > 0, own, jnp.where(at_rest, 1, eps) * widest)
        passes = 2 + bool(self.system.multipliers)
        sizes, energy, terms = jax.lax.fori_loop(0, passes, improve, (first, widest, own))
        return Units(jnp.where(primal, sizes, energy * vectors.reciprocal(terms)), energy)

    def _extent(self, forces: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether the answer is zero but for a solver's noise, and the largest size for an entry.

        Each bound and each condition has a length: how far from the origin it is met. An answer far
        shorter than all of them says nothing about the units, so those lengths set them.
        """
        z, eps = self.start, self.space.eps
        widest = vectors.largest([z])
        at_origin = forces - self.signs * symmetric_product(self.operator(z))(z)
        lengths = jnp.abs(at_origin) / self.terms(z, self.is_primal.astype(z.dtype))
        lengths = jnp.concatenate([lengths[None], jnp.abs(self.limits)])
        lengths = jnp.where(jnp.isfinite(lengths), lengths, 0)
        # Data at rest are noisy too, beside the way to the objective's own minimum.
        free_fall = jnp.minimum(vectors.largest([jnp.where(self.is_primal, lengths[0], 0)]), 1)
        counts = lengths > jnp.maximum(eps**0.75 * free_fall, 256 * eps * widest)
        shortest, longest = jnp.min(jnp.where(counts, lengths, jnp.inf)), jnp.max(lengths)
        known = shortest < jnp.inf
        at_rest = widest < jnp.where(known, _AT_REST * shortest, jnp.finfo(z.dtype).tiny / eps)
        unit = jnp.where(known, jnp.clip(1, shortest, longest), 1)
        return at_rest, jnp.where(at_rest, unit, widest)


def symmetric_product(operator: Operator) -> Callable[[jax.Array], jax.Array]:
    return operator.flat_product(not operator.supports(False))
