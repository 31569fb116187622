"""How near `A` is to singular: from a closed form where a method has one, else from two solves.

The estimate is componentwise, after Skeel (1979).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import on_mesh
from implicit_jax._base.batching.chunks import rarely
from implicit_jax._linear.algebra import Operator, Vector, magnitude, vectors
from implicit_jax._linear.fallback import for_many_solves
from implicit_jax._linear.method import Factors, Goal, Method
from implicit_jax._linear.refinement import residual_and_terms
from implicit_jax._linear.tolerances import SAFELY_REGULAR

# A solve's error counts as a sign of a singular `A` only if `eps` times its growth exceeds this.
_SUSPECT_GROWTH = 1e-3


class Conditioning(NamedTuple):
    """Estimates, or upper bounds.

    Attributes:
        condition, inverse_norm: As in `Known`. They are zero where a method cannot know them.
        gain: About `‖(RA)⁻¹‖∞`, for the row weights `R`.
    """

    condition: jax.Array
    gain: jax.Array
    inverse_norm: jax.Array


def conditioning(
    method: Method, operator: Operator, factors: Factors, thorough: bool = False
) -> Conditioning:
    """`thorough` asks for estimates even where a bound shows that all is well."""
    known, traits = factors.known, method.traits
    zero = on_mesh(jnp.zeros((), operator.domain.dtype))
    bound = None if known.inverse_bound is None else vectors.largest([known.inverse_bound])
    found = Conditioning(
        zero if known.condition is None else vectors.largest([known.condition]),
        vectors.largest(factors.weights(True)) if bound is None else bound,
        zero if known.inverse_norm is None else known.inverse_norm,
    )

    def estimated() -> Conditioning:
        def solve(b: Vector, transpose: bool) -> Vector:
            return for_many_solves(method).apply(operator, factors, b, transpose, Goal())[0]

        return estimate(solve, operator, factors)[0]

    if traits.shifted or not traits.inverts or known.inverse_norm is not None:
        return found
    if not traits.direct:
        # The host may have chosen a factorisation at run time.
        if factors.rtol is None or not traits.calls_host:
            return found
        return rarely(factors.rtol == 0, estimated, found)
    if known.condition is not None:
        return found._replace(inverse_norm=estimated().inverse_norm) if thorough else found
    if bound is None or thorough:
        return estimated()
    regular = bound * operator.domain.eps < SAFELY_REGULAR
    return rarely(~regular, estimated, found._replace(condition=bound))


def estimate(
    solve: Callable[[Vector, bool], Vector], operator: Operator, factors: Factors
) -> tuple[Conditioning, jax.Array]:
    """A componentwise condition number, and the relative error of `solve`.

    With `Av = z` for a pseudo-random `z`, and `Aᵀu = sign(v)`, a relative change of `ε` in each
    entry of `A` moves `‖v‖₁` by up to `ε |u|ᵀ|A||v|`. That ratio, unlike `‖A‖‖A⁻¹‖`, is large only
    if no scaling makes `A` well conditioned. Near a singular `A`, `u` and `v` are its null vectors
    and the estimate is sharp. But rounding in the factors also fills the zero block of a
    saddle-point matrix. The error that this leaves in `‖v‖₁` is `uᵀ(Av - z)`.
    """
    flip, eps = not operator.supports(False), operator.domain.eps
    weights = factors.weights(flip)
    z = vectors.divide(vectors.probe(weights), weights)
    v = solve(z, flip)
    u = solve(vectors.each(jnp.sign, v), not flip)
    residual, terms = residual_and_terms(operator.product(flip), v, z)
    sizes = vectors.each(jnp.abs, u)
    peak, length, sensitivity, error, b_terms = vectors.together(
        [v],
        [
            vectors.each(jnp.abs, v),
            vectors.multiply(sizes, terms),
            vectors.multiply(u, residual),
            vectors.multiply(sizes, vectors.each(jnp.abs, z)),
        ],
    )
    # If `v` is of modest size, an error in it comes from a wrong pattern, and is reported so.
    hidden = jnp.where(eps * b_terms * peak > _SUSPECT_GROWTH * length, jnp.abs(error) / eps, 0)
    condition = magnitude(jnp.maximum(sensitivity, hidden) / length)
    # This shares no reduction with the others, so a caller that needs it alone compiles no product.
    unit = vectors.scale(1 / vectors.total(vectors.each(jnp.abs, v)), v)
    inverse_norm = magnitude(vectors.norm(u) * vectors.norm(unit))
    return Conditioning(condition, peak, inverse_norm), jnp.abs(error) / length
