"""The KKT conditions as a mixed complementarity problem, with a natural scale for each unknown.

The unknown is the flat array `z = (y, ν)`, and the residual is `F(z) = (∇f - Jᵀν, c)`. The limits
of `y` are its bounds, and an inequality's multiplier has the lower limit zero. At a solution each
entry is free with `F = 0`, at its lower limit with `F ≥ 0`, or at its upper limit with `F ≤ 0`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._core import Point, System
from implicit_jax._linear.algebra import Operator, Space, vectors

# An answer below this fraction of the problem's shortest length counts as zero.
_ZERO_FRACTION = 0.03


class Units(NamedTuple):
    """A typical size for each entry of `z`, and the objective's change over one such size."""

    sizes: jax.Array
    cost_scale: jax.Array

    @property
    def weights(self) -> jax.Array:
        """The factors that scale each entry of `F` to about one."""
        return self.sizes / self.cost_scale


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
        """The signs that turn the symmetric KKT residual into `F`."""
        return jnp.where(self.is_primal, 1, -1).astype(self.space.dtype)

    @property
    def is_fixed(self) -> jax.Array:
        return self.limits[0] == self.limits[1]

    def slacks(self, z: jax.Array) -> jax.Array:
        return jnp.stack([z - self.limits[0], self.limits[1] - z])

    def placed(self, z: jax.Array, sides: jax.Array) -> jax.Array:
        return jnp.where(sides > 0, self.limits[0], jnp.where(sides < 0, self.limits[1], z))

    def operator(self, z: jax.Array) -> Operator:
        return self.system.operator_at(self.point, self.space.unflatten(z))

    def residual(self, z: jax.Array) -> jax.Array:
        return self.signs * self.space.flatten(self.operator(z).residual())

    def terms(self, z: jax.Array, sizes: jax.Array, probes: int = 3) -> jax.Array:
        """About `|K| sizes`, for the Jacobian `K` at `z`."""
        product = symmetric_product(self.operator(z))
        return vectors.term_sizes(lambda x: [product(x[0])], [sizes], probes)[0] / (probes - 1)

    def units(self, residual: jax.Array) -> Units:
        """Scales that follow any change in the units of `y`, the constraints or the objective.

        An entry's size is the larger of its magnitude and the distance over which it changes the
        objective as much as a typical entry does. `residual` is `F` at the start.
        """
        own, primal, eps = jnp.abs(self.start), self.is_primal, self.space.eps
        is_zero, widest = self._extent(residual)
        own = jnp.where(is_zero, 0, own)

        def improve(k: jax.Array, carried: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            sizes, cost_scale, _ = carried
            terms = jnp.abs(residual) + self.terms(self.start, jnp.where(primal, sizes, 0))
            changes = jnp.where(primal & jnp.isfinite(terms), terms * sizes, 0)
            mean = jnp.sum(changes) / (self.space.size - self.system.multipliers)
            cost_scale = jnp.where(k == 0, jnp.where(mean > 0, mean, 1), cost_scale)
            # The first pass suits a linear term. The geometric mean then suits a quadratic one.
            reach = jnp.where(
                k == 0, cost_scale / terms, jnp.sqrt(sizes) * jnp.sqrt(cost_scale / terms)
            )
            reach = jnp.where(terms > 0, reach, own + eps**0.25 * widest)
            better = jnp.fmax(jnp.fmin(reach, widest), own)
            return jnp.where((k < 2) & (better > 0), better, sizes), cost_scale, terms

        first = jnp.where(own > 0, own, jnp.where(is_zero, 1, eps) * widest)
        passes = 2 + bool(self.system.multipliers)
        sizes, cost_scale, terms = jax.lax.fori_loop(0, passes, improve, (first, widest, own))
        return Units(jnp.where(primal, sizes, cost_scale * vectors.reciprocal(terms)), cost_scale)

    def _extent(self, residual: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether the answer is zero up to the solver's noise, and the largest size for an entry.

        Each bound and each equation has a length: its distance from the origin. An answer far
        shorter than all of these says nothing about the scale, so the lengths are used instead.
        """
        z, eps = self.start, self.space.eps
        widest = vectors.largest([z])
        at_origin = residual - self.signs * symmetric_product(self.operator(z))(z)
        lengths = jnp.abs(at_origin) / self.terms(z, self.is_primal.astype(z.dtype))
        lengths = jnp.concatenate([lengths[None], jnp.abs(self.limits)])
        lengths = jnp.where(jnp.isfinite(lengths), lengths, 0)
        # Ignore lengths that are only noise beside the distance to the unconstrained minimum.
        to_minimum = jnp.minimum(vectors.largest([jnp.where(self.is_primal, lengths[0], 0)]), 1)
        significant = lengths > jnp.maximum(eps**0.75 * to_minimum, 256 * eps * widest)
        shortest, longest = jnp.min(jnp.where(significant, lengths, jnp.inf)), jnp.max(lengths)
        known = shortest < jnp.inf
        is_zero = widest < jnp.where(
            known, _ZERO_FRACTION * shortest, jnp.finfo(z.dtype).tiny / eps
        )
        unit = jnp.where(known, jnp.clip(1, shortest, longest), 1)
        return is_zero, jnp.where(is_zero, unit, widest)


def symmetric_product(operator: Operator) -> Callable[[jax.Array], jax.Array]:
    return operator.flat_product(not operator.supports(False))
