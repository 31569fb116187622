"""Iterative refinement, so that the tiny entries of a solution keep their digits.

A factorisation leaves an error of `eps` times the largest entry in every entry. That shows as an
equation whose residual is large beside its own terms. Each step solves for those residuals alone:
the rounding in the other equations would put the same error back.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, on_mesh
from implicit_jax._base.turns import rarely
from implicit_jax._linear.algebra import LinearMap, Operator, Vector, vectors

# A step reaches entries that are `eps` times smaller again. An entry that should be exactly zero
# would go on shrinking, so there must be a limit.
_MAX_STEPS = 6


def keeping_digits(
    operator: Operator, inverse: LinearMap, b: Vector, transpose: bool, regular: Any = True
) -> Vector:
    """`inverse(b)`, refined if `A` is `regular` and the entries span many orders of magnitude."""
    x, eps = inverse(b), operator.domain.eps
    if not operator.supports(transpose):
        return x
    at_risk = vectors.is_spread(x, eps) | vectors.is_spread(b, eps, zeros_count=False)
    return rarely(at_risk & regular, lambda: refine(operator, inverse, b, transpose, x), x)


def refine(
    operator: Operator, inverse: LinearMap, b: Vector, transpose: bool, x: Vector | None = None
) -> Vector:
    """Solve by the approximate `inverse`, or improve the solution `x` that it gave."""
    product, terms = operator.product(transpose), operator.terms(transpose)
    limit = operator.domain.eps**0.75

    def step(carried: tuple[int, Vector, Vector, jax.Array]) -> tuple[Any, ...]:
        count, x, side, pending = carried
        x = vectors.select(pending, vectors.add_scaled(x, 1, inverse(side)), x)
        side = vectors.each(
            lambda left, own, given: jnp.where(jnp.abs(left) > limit * (own + abs(given)), left, 0),
            vectors.subtract(b, product(x)),
            terms(x),
            b,
        )
        return count + 1, x, side, pending & ~vectors.is_zero(side)

    zeros = vectors.zeros_like(b)
    start = (zeros, b) if x is None else (x, zeros)
    return lax.while_loop(
        lambda carried: (carried[0] <= _MAX_STEPS) & any_member(carried[3]),
        step,
        on_mesh((0, *start, jnp.isfinite(vectors.largest(start[0])))),
    )[1]
