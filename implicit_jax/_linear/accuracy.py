"""The true residual of a linear solve, measured against what rounding explains."""

import jax
import jax.numpy as jnp

from implicit_jax._base.members import only_where
from implicit_jax._linear import vectors
from implicit_jax._linear.method import Factors, Method
from implicit_jax._linear.operator import Operator
from implicit_jax._linear.space import Vector

_ROUNDINGS = 64


def excess_residual(
    method: Method,
    operator: Operator,
    factors: Factors,
    x: Vector,
    b: Vector,
    transpose: bool,
    at_least: float = 0.0,
) -> jax.Array:
    """`‖Ax - b‖ / ‖b‖` if that is too large, and zero if not. `at_least` loosens the tolerance.

    A `b` that is zero or not finite gives zero: there the solve has nothing to answer for.
    """
    eps = operator.domain.eps
    product = operator.true_product(transpose)
    residual = vectors.subtract(product(x), b)
    # A huge `x` from a singular `A` must not excuse its own residual. A direct method has a
    # separate test for that.
    most_excused = 0.5 if method.direct else eps**0.25

    def excess(weights: Vector, tolerance: float) -> jax.Array:
        size = vectors.largest(vectors.multiply(weights, b))

        def norm(vector: Vector) -> jax.Array:
            weighted = vectors.multiply(weights, vector)
            return vectors.norm(vectors.scale(vectors.reciprocal(size), weighted))

        reference = norm(b)
        relative = norm(residual) / reference
        relative = jnp.where(jnp.isnan(relative), jnp.inf, relative)

        def beyond_rounding() -> jax.Array:
            # Scattered signs stop the terms of `Ax` from cancelling, which estimates `|A||x|`.
            terms = sum(norm(product(vectors.multiply(vectors.probe(x, k), x))) for k in (1, 2))
            excused = jnp.minimum(_ROUNDINGS * eps * terms / reference, most_excused)
            return jnp.where(relative <= tolerance + excused, 0, relative)

        suspect = (relative > tolerance) & (size > 0) & jnp.isfinite(size)
        return only_where(suspect, beyond_rounding, jnp.zeros_like(relative))

    tolerance, plain = method.tolerance(eps), method.plain_tolerance()
    assert tolerance is not None
    worst = excess(factors.weights(transpose), max(tolerance, at_least))
    if plain is not None:
        worst = jnp.maximum(worst, excess(vectors.each(jnp.ones_like, b), max(plain, at_least)))
    return worst


def singular_residual(method: Method, operator: Operator, factors: Factors) -> jax.Array:
    """The excess residual for a scattered `b`, which a singular `A` cannot match.

    This is how a matrix-free method learns that `A` is singular when the real `b` happens to lie
    in its range. About `1/√n` of the scattered `b` lies outside.
    """
    transpose = not operator.supports(False)
    b = vectors.divide(vectors.probe(operator.root, 3), factors.weights(transpose))
    rtol = 1e-3 / operator.domain.size**0.5
    x = method.solve(operator, factors, b, transpose, rtol)
    return excess_residual(method, operator, factors, x, b, transpose, 2 * rtol)
