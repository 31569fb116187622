"""The tolerances that solves and checks share, each with its reason."""

import jax
import jax.numpy as jnp

from implicit_jax._linear.algebra import Vector

# A backward stable solve leaves a residual within this many `eps` of its largest terms.
ROUNDINGS = 64
# A Newton step within this many `eps` of `y` is only rounding in the residual.
STEP_ROUNDINGS = 16
# `A` is singular to working precision when rounding alone may change a solution by this fraction.
SINGULAR_SHARE = 0.1
# If an upper bound on that fraction is this small, the condition number need not be estimated.
SAFELY_REGULAR = SINGULAR_SHARE / 1000


def is_double(eps: float) -> bool:
    return eps < 1e-10


def iterative_rtol(eps: float) -> float:
    """What an iteration can reach on a matrix of modest condition."""
    return 1e-10 if is_double(eps) else 2e-6


def singular_rtol(size: int) -> float:
    """About `1/√n` of a pseudo-random vector lies outside the range of a singular `A`.

    So a solve with this relative residual shows, 999 times in 1,000, that `A` is regular.
    """
    return 1e-3 / size**0.5


def rounding_level(eps: float) -> float:
    """The componentwise backward error, `|b - Ax| / (|A||x|)`, at which an equation is solved.

    `|A||x|` is estimated from a few products, whose terms can cancel by chance. So this leaves far
    more room than `ROUNDINGS` where the precision allows.
    """
    return max(eps**0.75, 8 * eps)


def beyond_rounding(residual: Vector, terms: Vector, level: jax.Array | float) -> Vector:
    """`residual`, with zeros for the equations that hold to this `level` of their `terms`."""
    # Inside a loop, XLA would store `level * terms` as a vector of its own.
    return [
        jnp.where(jnp.abs(part) * (1 / level) <= sizes, 0, part)
        for part, sizes in zip(residual, terms, strict=True)
    ]
