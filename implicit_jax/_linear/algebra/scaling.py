"""Equilibration from products alone: weights that bring rows and columns to about one in size.

Sizes are estimated with random test vectors. The scaling by square roots is that of Ruiz (2001).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base.batching.members import while_any
from implicit_jax._linear.algebra import vectors
from implicit_jax._linear.algebra.operator import LinearMap, Operator
from implicit_jax._linear.algebra.space import Vector
from implicit_jax._linear.algebra.terms import term_sizes

_PROBES = 3
# Estimated sizes within this factor of their mean always count as equal.
_NOISE_FACTOR = 32
# Three scalings are tried in one loop: rows first, columns first, and Ruiz's, which scales both by
# square roots. These are the numbers of the sweeps at which each is complete.
_ROWS_FIRST, _COLUMNS_FIRST, _RUIZ = 0, 2, 32


class Scaling(NamedTuple):
    """`empty` says that a row or a column is zero. Weights are zero if the map is not finite."""

    rows: Vector
    columns: Vector
    empty: jax.Array


class _Search(NamedTuple):
    sweep: jax.Array
    wanted: jax.Array
    rows: Vector
    columns: Vector
    best: Scaling
    log_det: jax.Array


def scale_map(operator: Operator) -> Scaling:
    """Scale `A`, by whichever of its products can be formed."""
    if operator.supports(False) and operator.supports(True):
        square = operator.codomain is operator.domain
        image = operator.root if square else operator.residual()
        return equilibrate(operator.product(False), operator.product(True), operator.root, image)
    transpose = not operator.supports(False)
    own, other, empty = _scale_rows(operator.product(transpose), operator.root)
    return Scaling(other, own, empty) if transpose else Scaling(own, other, empty)


def equilibrate(product: LinearMap, transposed: LinearMap, x: Vector, b: Vector) -> Scaling:
    """Scale a map from vectors like `x` to vectors like `b`.

    One sweep is enough, unless columns differ widely. Then scaling the rows first can ruin a
    sparse matrix, so two other orders are tried, and the one with the largest determinant wins.
    """
    no_rows, no_columns = vectors.each(jnp.ones_like, b), vectors.each(jnp.ones_like, x)

    def sweep(now: _Search) -> _Search:
        k = now.sweep
        in_ruiz = (k > _COLUMNS_FIRST) & (k < _RUIZ)
        ends = ~in_ruiz & (k != _COLUMNS_FIRST - 1)

        def rescale(weights: Vector, sizes: Vector) -> tuple[Vector, jax.Array]:
            change, has_tiny = _weights(sizes, in_ruiz)
            change = vectors.select(in_ruiz, vectors.each(jnp.sqrt, change), change)
            return vectors.multiply(weights, change), has_tiny

        row_sizes = row_sizes_of(product, now.rows, now.columns)
        rows, has_tiny_rows = rescale(now.rows, row_sizes)
        rows = vectors.select(ends | in_ruiz, rows, now.rows)
        column_sizes = row_sizes_of(
            transposed, now.columns, vectors.select(in_ruiz, now.rows, rows)
        )
        columns, has_tiny = rescale(now.columns, column_sizes)

        first, log_det = k == _ROWS_FIRST, vectors.total(vectors.each(jnp.log, rows + columns))
        # Stop if scaling the rows has also balanced the columns, or the other way round.
        balanced = (first & ~has_tiny) | ((k == _COLUMNS_FIRST) & ~has_tiny_rows)
        improved = ends & (balanced | (log_det > now.log_det)) & jnp.isfinite(log_det)
        better = first | (now.wanted & improved)
        empty = jnp.where(first, _any_zero(row_sizes + column_sizes), now.best.empty)
        best = Scaling(
            vectors.select(better, rows, now.best.rows),
            vectors.select(better, columns, now.best.columns),
            empty,
        )
        return _Search(
            k + 1,
            now.wanted & ~balanced,
            vectors.fill(ends, 1, rows),
            vectors.fill(ends, 1, columns),
            best,
            jnp.where(better, log_det, now.log_det),
        )

    unscaled = Scaling(no_rows, no_columns, jnp.bool_(False))
    start = _Search(
        jnp.int32(0), jnp.bool_(True), no_rows, no_columns, unscaled, jnp.zeros((), x[0].dtype)
    )
    return while_any(lambda now: now.wanted & (now.sweep <= _RUIZ), sweep, start).best


def _scale_rows(product: LinearMap, like: Vector) -> Scaling:
    """Scale a square map that cannot be transposed."""
    ones = vectors.each(jnp.ones_like, like)
    sizes = row_sizes_of(product, ones, ones)
    return Scaling(_weights(sizes, jnp.bool_(False))[0], ones, _any_zero(sizes))


def row_sizes_of(product: LinearMap, after: Vector, before: Vector) -> Vector:
    """The rough size of each row of the weighted map."""
    return vectors.multiply(after, vectors.scale(1 / _PROBES, term_sizes(product, before, _PROBES)))


def _weights(sizes: Vector, exact: jax.Array) -> tuple[Vector, jax.Array]:
    """The reciprocals of `sizes`, and whether any size is far smaller than noise could make it.

    Sizes from a few probes are noisy, and noise would spread a clustered spectrum. So unless
    `exact`, all get the same weight if they differ by no more than noise can explain.
    """
    mean, uneven = level_of(sizes)
    weights = [vectors.reciprocal(jnp.where((uneven | exact) & (s > 0), s, mean)) for s in sizes]
    tiny = min(1 / _NOISE_FACTOR, _noise_floor(sizes) / 2)
    has_tiny = vectors.some([s < tiny * mean for s in sizes])
    return vectors.fill(~jnp.isfinite(mean), 0, weights), has_tiny


def level_of(sizes: Vector) -> tuple[jax.Array, jax.Array]:
    """The mean of `sizes`, and whether they differ by more than noise can explain."""
    mean = vectors.total(vectors.scale(1 / sum(part.size for part in sizes), sizes))
    low = min(1 / _NOISE_FACTOR, _noise_floor(sizes)) * mean
    return mean, vectors.some([(s < low) | (s > _NOISE_FACTOR * mean) for s in sizes])


def _noise_floor(sizes: Vector) -> float:
    """The relative size below which noise puts some estimate about one time in a hundred."""
    return (0.01 / vectors.count(sizes)) ** (1 / _PROBES)


def _any_zero(sizes: Vector) -> jax.Array:
    return vectors.some([part == 0 for part in sizes])
