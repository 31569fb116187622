"""The KKT conditions as a mixed complementarity problem, with a natural scale for each unknown.

The unknown is the flat array `z = (y, ν)`, and the residual is `F(z) = (∇f - Jᵀν, c)`. The limits
of `y` are its bounds, and an inequality's multiplier has the lower limit zero. At a solution each
entry is free with `F = 0`, at its lower limit with `F ≥ 0`, or at its upper limit with `F ≤ 0`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base import on_mesh
from implicit_jax._core import Point, System
from implicit_jax._linear.algebra import Operator, Space, images_of, vectors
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

    def scaled(self, z: jax.Array) -> jax.Array:
        # Unlike a quotient, a product is fused into the reduction that reads it.
        return z * (1 / self.sizes)


class _Scales(NamedTuple):
    sizes: jax.Array
    cost_scale: jax.Array
    extent: tuple[jax.Array, jax.Array]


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
        product, to_limits = self.product(z), _length(self.limits)

        def improve(k: jax.Array, now: _Scales) -> _Scales:
            terms, image = terms_and_image(product, jnp.where(primal, now.sizes, 0), z)
            at_origin = residual - self.signs * image
            extent = self._extent([_length(at_origin / terms), *to_limits])
            is_zero, widest = choose(k == 0, extent, now.extent)
            own = jnp.where(is_zero, 0, jnp.abs(z))
            first = jnp.where(own > 0, own, jnp.where(is_zero, 1, eps) * widest)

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
            return _Scales(jnp.where(k == 0, first, sizes), cost_scale, (is_zero, widest))

        # The first pass finds the extent, two improve the sizes, and a last sizes the multipliers.
        ones, one = primal.astype(z.dtype), jnp.ones((), z.dtype)
        passes = 3 + bool(self.system.multipliers)
        end = lax.fori_loop(0, passes, improve, on_mesh(_Scales(ones, one, (one < 0, one))))
        return Units(end.sizes, end.sizes / end.cost_scale, end.cost_scale)

    def _extent(self, lengths: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Whether the answer is zero up to the solver's noise, and the largest size for an entry.

        Each bound and each equation has a length: its distance from the origin. An answer far
        shorter than all of these says nothing about the scale, so the lengths are used instead.
        """
        z, eps = self.start, self.space.eps
        widest, to_minimum, longest = vectors.together(
            [[z], [jnp.where(self.is_primal, lengths[0], 0)], [reduce(jnp.maximum, lengths)]]
        )
        # Ignore lengths that are only noise beside the distance to the unconstrained minimum.
        noise = jnp.maximum(eps**0.75 * jnp.minimum(to_minimum, 1), 256 * eps * widest)
        shortest = jnp.min(reduce(jnp.minimum, (jnp.where(x > noise, x, jnp.inf) for x in lengths)))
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
    images = images_of(product, jnp.concatenate([probes, x[None]]))
    return written_out(jnp.add, jnp.abs(images[:-1])) / 2, images[-1]


def choose(flag: jax.Array, when_true: Any, when_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), when_true, when_false)


def _length(distance: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(distance), jnp.abs(distance), 0)
