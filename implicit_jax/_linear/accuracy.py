"""The true residual of a linear solve, measured against what rounding explains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import only_where
from implicit_jax._linear.algebra import Operator, Vector, peaks_and_sums, vectors
from implicit_jax._linear.method import Factors, Method

_ROUNDINGS = 64
_MOST_EXCUSED = 0.5
# Noise alone spreads the weights of `n` rows over a ratio of `n^(2/3)`. A spread this many times
# wider means that the problem is in odd units.
_ODD_SPREAD = 1e3
# If the weights spread wider than this, some equations may vanish from any weighted norm.
WILD_SPREAD = 1e8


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

    A `b` that is zero or not finite gives zero, since the solve is then not at fault.
    """
    eps, tolerance = operator.domain.eps, method.tolerance(operator.domain.eps)
    assert tolerance is not None
    if transpose and not operator.supports(True) and method.direct and method.inverts:
        # With no product to test `x` by, test the same factors the other way.
        b = vectors.divide(vectors.probe(operator.residual()), factors.weights(False))
        x, transpose = method.solve(operator, factors, b, False), False
    product = operator.true_product(transpose)
    residual = vectors.subtract(product(x), b)
    if method.direct and not method.pseudo_inverse:
        return _excess_of_direct(operator, factors, x, b, residual, transpose, tolerance)
    gauges = [_Gauge.of(b, factors.weights(transpose), max(tolerance, at_least))]
    if (plain := method.plain_tolerance()) is not None:
        gauges.append(_Gauge.of(b, vectors.each(jnp.ones_like, b), max(plain, at_least)))
    shares = [gauge.share(residual) for gauge in gauges]
    suspect = vectors.some([s > gauge.tolerance for gauge, s in zip(gauges, shares, strict=True)])
    # Where both the rows and the columns are in odd units, the weights are only a guess.
    oddness = jnp.zeros_like(shares[0])
    if not at_least:
        oddness = spread(factors)
    guessed = oddness > _ODD_SPREAD * operator.domain.nominal_size ** (2 / 3)

    def beyond_rounding() -> jax.Array:
        terms = vectors.term_sizes(product, x)
        # A huge `x` from a singular `A` must not excuse its own residual. A direct method has a
        # separate test for that, and the host has judged its own solve in float64.
        tested = method.direct or method.solved_on_host(factors)
        most_excused = jnp.where(tested, _MOST_EXCUSED, eps**0.25)
        neglected = _neglected(
            residual, terms, b, gauges[0].tolerance ** 0.5, oddness > WILD_SPREAD
        )
        worst = jnp.where(guessed, neglected, 0)
        for gauge, share in zip(gauges, shares, strict=True):
            excused = jnp.minimum(_ROUNDINGS * eps * gauge.share(terms), most_excused)
            worst = jnp.maximum(worst, jnp.where(share <= gauge.tolerance + excused, 0, share))
        return worst

    answerable = (gauges[0].size > 0) & jnp.isfinite(gauges[0].size)
    return only_where((suspect | guessed) & answerable, beyond_rounding, jnp.zeros_like(shares[0]))


def _excess_of_direct(
    operator: Operator,
    factors: Factors,
    x: Vector,
    b: Vector,
    residual: Vector,
    transpose: bool,
    tolerance: float,
) -> jax.Array:
    """`excess_residual` in the maximum norm, which takes one pass over a gathered vector."""

    def weighted(vector: Vector) -> jax.Array:
        return operator.codomain.flatten(vectors.multiply(factors.weights(transpose), vector))

    size, left = peaks_and_sums([weighted(b), weighted(residual)])

    def beyond_rounding() -> jax.Array:
        terms = vectors.largest([weighted(vectors.term_sizes(operator.true_product(transpose), x))])
        excused = jnp.minimum(_ROUNDINGS * operator.domain.eps * terms / size, _MOST_EXCUSED)
        return jnp.where(left / size <= tolerance + excused, 0, left / size)

    suspect = (left > tolerance * size) & (size > 0)
    return only_where(suspect, beyond_rounding, jnp.zeros_like(size))


def singular_residual(method: Method, operator: Operator, factors: Factors) -> jax.Array:
    """The excess residual for a scattered `b`, which a singular `A` cannot match.

    This is how a matrix-free method learns that `A` is singular when the real `b` happens to lie
    in its range. About `1/√n` of the scattered `b` lies outside.
    """
    transpose = not operator.supports(False)
    b = vectors.divide(vectors.probe(operator.root, 3), factors.weights(transpose))
    if method.may_be_redundant(operator) is not None:
        b[-1] = jnp.zeros_like(b[-1])
    rtol = 1e-3 / operator.domain.nominal_size**0.5
    x = method.solve(operator, factors, b, transpose, rtol)
    return excess_residual(method, operator, factors, x, b, transpose, 2 * rtol)


def spread(factors: Factors) -> jax.Array:
    """The ratio of the largest weight to the smallest, for rows or columns, whichever is less."""
    rows, columns = (
        vectors.largest(weights) * vectors.largest([1 / part for part in weights])
        for weights in map(factors.weights, (False, True))
    )
    return jnp.minimum(rows, columns)


class _Gauge(NamedTuple):
    """A weighted norm, as a share of that of `b`. `size` keeps its squares in range."""

    weights: Vector
    size: jax.Array
    reference: jax.Array
    tolerance: float

    @classmethod
    def of(cls, b: Vector, weights: Vector, tolerance: float) -> "_Gauge":
        weighted = vectors.multiply(weights, b)
        size = vectors.largest(weighted)
        reference = vectors.norm(vectors.scale(vectors.reciprocal(size), weighted))
        return cls(weights, size, reference, tolerance)

    def share(self, vector: Vector) -> jax.Array:
        scaled = vectors.scale(
            vectors.reciprocal(self.size), vectors.multiply(self.weights, vector)
        )
        share = vectors.norm(scaled) / self.reference
        return jnp.where(jnp.isnan(share), jnp.inf, share)


def _neglected(
    residual: Vector, terms: Vector, b: Vector, tolerance: float, strict: jax.Array
) -> jax.Array:
    """The worst residual of an equation beside its own terms, if that is too large.

    No iteration resolves the tiny entries of a solution that decays. So an equation counts only if
    its unweighted residual is large too, or if `strict` and its entry of `b` is not zero.
    """
    noticeable = tolerance * vectors.largest(b)

    def shares(left: jax.Array, own: jax.Array, side: jax.Array) -> jax.Array:
        counts = (jnp.abs(left) > noticeable) | (strict & (side != 0))
        return jnp.where(counts, left / (own + jnp.abs(side)), 0)

    worst = vectors.largest(vectors.each(shares, residual, terms, b))
    return jnp.where(worst > tolerance, worst, 0)
