"""The minimum-norm solution of a consistent system of any shape and rank, by a truncated SVD."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import only_where
from implicit_jax._linear.algebra import Operator, Space, Vector, in_chunks, vectors
from implicit_jax._linear.algebra.matrix import multiply
from implicit_jax._linear.algebra.scaling import equilibrate
from implicit_jax._linear.direct import lu
from implicit_jax._linear.direct.dense import dense_matrix
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Advice, Factors, Traits

# Singular values below this many times `max(m, n) eps` of the largest count as zero.
_RANK_CUTOFF = 4


class _Inverse(NamedTuple):
    """`(WA)⁺W = rightᵀ diag(values) leftᵀ` for the row weights `W`. Dropped values are zero."""

    left: jax.Array
    values: jax.Array
    right: jax.Array
    weights: jax.Array

    @property
    def rank(self) -> jax.Array:
        return jnp.sum(self.values > 0)


class NullSpaces(NamedTuple):
    """Whether `A` and `Aᵀ` have null spaces, and the row weights of the least-squares norm."""

    of_matrix: jax.Array
    of_transpose: jax.Array
    weights: Vector


def null_spaces(domain: Space, codomain: Space, factors: Factors) -> NullSpaces:
    """From the factors of a `PseudoInverse`."""
    rank, weights = factors.data.rank, codomain.unflatten(factors.data.weights)
    return NullSpaces(rank < domain.size, rank < codomain.size, weights)


@dataclass(frozen=True)
class PseudoInverse(DirectMethod):
    traits = Traits(
        "LeastSquares",
        advice=Advice(
            "The equations are inconsistent: remove those that conflict. For a least-squares fit, "
            "give the sum of squares to implicit_minimum."
        ),
        inverts=False,
        pseudo_inverse=True,
    )

    def decompose(self, operator: Operator, sizes: jax.Array) -> MatrixFactors:
        matrix, eps = dense_matrix(operator), operator.domain.eps
        row_sizes = vectors.largest_along(matrix, 1)
        rows, ones = vectors.reciprocal(row_sizes), jnp.ones_like(matrix[0])
        matrix = jnp.where(jnp.isfinite(row_sizes)[:, None], matrix, 0)
        # Row weights keep small rows above the cutoff, and do not change the solution of a
        # consistent system. Rows of like size get one weight, for the plain pseudo-inverse.
        inverse = _invert(
            matrix, jnp.where(_badly_scaled(rows, eps), rows, jnp.min(rows)), ones, eps
        )

        def with_scaled_columns() -> tuple[_Inverse, jax.Array]:
            (before,), (after,), _ = equilibrate(
                lambda x: [multiply(matrix, x[0], len(rows))],
                lambda b: [multiply(matrix, b[0], len(ones), transpose=True)],
                [ones],
                [rows],
            )
            scaled = _invert(matrix, before, after, eps)
            # Column scaling changes which solution has least norm, so it needs full column rank.
            unique = (scaled.rank == len(ones)) & jnp.all(rows > 0)
            return jax.tree.map(partial(jnp.where, unique), (scaled, before), (inverse, rows))

        column_sizes = vectors.largest_along(rows[:, None] * matrix, 0)
        if len(rows) >= len(ones):
            inverse, rows = only_where(
                _badly_scaled(column_sizes, eps), with_scaled_columns, (inverse, rows)
            )
        columns = vectors.reciprocal(column_sizes)
        condition = jnp.max(inverse.values) * vectors.reciprocal(inverse.values[0])
        return MatrixFactors(inverse, rows, columns, lu.absolute_product(matrix, sizes), condition)

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        first, last = (data.right, data.left) if transpose else (data.left.T, data.right.T)
        return multiply(last, data.values * multiply(first, b, len(first)), len(last))


def _badly_scaled(sizes: jax.Array, eps: float) -> jax.Array:
    return jnp.max(sizes) * eps ** (1 / 3) > jnp.min(sizes)


@in_chunks(lambda matrix: 20 * matrix.size * max(matrix.shape))
def _svd(matrix: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


def _invert(matrix: jax.Array, rows: jax.Array, columns: jax.Array, eps: float) -> _Inverse:
    columns = columns[None, :]
    left, values, right = _svd(rows[:, None] * matrix * columns)
    kept = values > _RANK_CUTOFF * max(matrix.shape) * eps * values[0]
    inverse_values = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
    return _Inverse(rows[:, None] * left, inverse_values, right * columns, rows)
