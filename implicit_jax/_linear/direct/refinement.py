"""Iterative refinement, so that the tiny entries of a solution keep their digits.

A factorisation leaves an error of `eps` times the largest entry in every entry. That shows as an
equation whose residual is large beside its own terms. Each step solves for those residuals alone:
the rounding in the other equations would put the same error back.
"""

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, on_mesh, only_where
from implicit_jax._linear.algebra import LinearMap, Vector, vectors

# A step reaches entries that are `eps` times smaller again. An entry that should be exactly zero
# would go on shrinking, so there must be a limit.
_MAX_STEPS = 6


def refine(product: LinearMap, inverse: LinearMap, b: Vector, x: Vector, eps: float) -> Vector:
    """Improve the solution `x` of `product(x) = b`, by the approximate `inverse`."""

    def step(carried: tuple[int, Vector, jax.Array]) -> tuple[int, Vector, jax.Array]:
        count, x, pending = carried
        residual = vectors.subtract(b, product(x))
        terms = vectors.term_sizes(product, x)
        held = vectors.each(
            lambda left, own, side: ~(jnp.abs(left) > eps**0.75 * (own + jnp.abs(side))),
            residual,
            terms,
            b,
        )
        pending &= ~vectors.every(held)
        better = only_where(
            pending, lambda: vectors.add_scaled(x, 1, inverse(vectors.zero_at(held, residual))), x
        )
        return count + 1, better, pending

    return lax.while_loop(
        lambda carried: (carried[0] < _MAX_STEPS) & any_member(carried[2]),
        step,
        on_mesh((0, x, jnp.isfinite(vectors.largest(x)))),
    )[1]
