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
import numpy as np

from implicit_jax._base import on_mesh
from implicit_jax._core import Point, System
from implicit_jax._linear.algebra import Operator, Space, vectors
from implicit_jax._linear.algebra.reductions import written_out

# An answer below this fraction of the problem's shortest length counts as zero.
_ZERO_FRACTION = 0.03
# Up to this size, masks and limits are NumPy constants, which take no kernel.
MAX_CONSTANT = 1024


Product = Callable[[jax.Array], jax.Array]


class Units(NamedTuple):
    """The scales of a problem.

    Attributes:
        sizes: A typical size for each entry of `z`.
        weights: The factors that scale each entry of `F` to about one.
        cost_scale: The objective's change over one such size.
    """

    sizes: jax.Array
    weights: jax.Array
    cost_scale: jax.Array


class _Scales(NamedTuple):
    """Each of `sizes` lies between the entry's `own` magnitude and `widest`."""

    sizes: jax.Array
    cost_scale: jax.Array
    own: jax.Array
    widest: jax.Array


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
        size = self.space.size
        places = (np if size <= MAX_CONSTANT else jnp).arange(size)
        return jnp.asarray(places < size - self.system.multipliers)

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

    def product(self, z: jax.Array) -> Product:
        """With the Jacobian `K` at `z`."""
        return symmetric_product(self.operator(z))

    def units(self, residual: jax.Array) -> Units:
        """Scales that follow any change in the units of `y`, the constraints or the objective.

        An entry's size is the larger of its magnitude and the distance over which it changes the
        objective as much as a typical entry does. `residual` is `F` at the start.
        """
        z, primal, eps = self.start, self.is_primal, self.space.eps
        product = self.product(z)

        def improve(k: jax.Array, now: _Scales) -> _Scales:
            terms, image = terms_and_image(product, jnp.where(primal, now.sizes, 0), z)
            lengths = jnp.abs(residual - self.signs * image) / terms
            is_zero, widest = self._extent(lengths)
            own = jnp.where(is_zero, 0, jnp.abs(z))
            first = jnp.where(own > 0, own, jnp.where(is_zero, 1, eps) * widest)
            own, widest = jnp.where(k == 0, own, now.own), jnp.where(k == 0, widest, now.widest)

            terms += jnp.abs(residual)
            changes = jnp.where(primal & jnp.isfinite(terms), terms * now.sizes, 0)
            mean = jnp.sum(changes) / (self.space.size - self.system.multipliers)
            cost_scale = jnp.where(k == 1, jnp.where(mean > 0, mean, 1), now.cost_scale)
            # The first guess suits a linear term. The geometric mean then suits a quadratic one.
            reach = cost_scale / terms
            reach = jnp.where(k == 1, reach, jnp.sqrt(now.sizes) * jnp.sqrt(reach))
            reach = jnp.where(terms > 0, reach, own + eps**0.25 * widest)
            better = jnp.fmax(jnp.fmin(reach, widest), own)
            sizes = jnp.where((k < 3) & (better > 0), better, now.sizes)
            sizes = jnp.where(primal, sizes, cost_scale * vectors.reciprocal(terms))
            return _Scales(jnp.where(k == 0, first, sizes), cost_scale, own, widest)

        # The first pass finds the extent, two improve the sizes, and a last sizes the multipliers.
        ones, one = jnp.ones_like(z), jnp.ones((), z.dtype)
        passes = 3 + bool(self.system.multipliers)
        end = jax.lax.fori_loop(0, passes, improve, on_mesh(_Scales(ones, one, ones, one)))
        return Units(end.sizes, end.sizes / end.cost_scale, end.cost_scale)

    def _extent(self, lengths: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether the answer is zero up to the solver's noise, and the largest size for an entry.

        Each bound and each equation has a length: its distance from the origin. An answer far
        shorter than all of these says nothing about the scale, so the lengths are used instead.
        """
        z, eps = self.start, self.space.eps
        lengths = jnp.concatenate([lengths[None], jnp.abs(self.limits)])
        lengths = jnp.where(jnp.isfinite(lengths), lengths, 0)
        widest, to_minimum, longest = vectors.together(
            [[z], [jnp.where(self.is_primal, lengths[0], 0)], [written_out(jnp.maximum, lengths)]]
        )
        # Ignore lengths that are only noise beside the distance to the unconstrained minimum.
        noise = jnp.maximum(eps**0.75 * jnp.minimum(to_minimum, 1), 256 * eps * widest)
        shortest = jnp.min(written_out(jnp.minimum, jnp.where(lengths > noise, lengths, jnp.inf)))
        known = shortest < jnp.inf
        is_zero = widest < jnp.where(
            known, _ZERO_FRACTION * shortest, jnp.finfo(z.dtype).tiny / eps
        )
        unit = jnp.where(known, jnp.clip(1, shortest, longest), 1)
        return is_zero, jnp.where(is_zero, unit, widest)


def symmetric_product(operator: Operator) -> Product:
    return operator.flat_product(not operator.supports(False))


def terms_and_image(
    product: Product, sizes: jax.Array, x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """About `|K| sizes`, and `Kx`, from one batch of products."""
    (probes,) = vectors.signed_copies([sizes], 3)
    images = jax.vmap(product)(jnp.concatenate([probes, x[None]]))
    return written_out(jnp.add, jnp.abs(images[:-1])) / 2, images[-1]
