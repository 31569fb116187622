"""The minimum-norm solution of a consistent system of any shape and rank."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import only_where
from implicit_jax._linear.algebra import Operator, Space, in_chunks, vectors
from implicit_jax._linear.algebra.matrix import multiply
from implicit_jax._linear.algebra.scaling import equilibrate
from implicit_jax._linear.direct import lu
from implicit_jax._linear.direct.dense import dense_matrix
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Advice, Factors, Findings, NullSpaces, Question


class _Inverse(NamedTuple):
    """`(WA)⁺W = rightᵀ diag(values) leftᵀ` for the row weights `W`. Dropped values are zero."""

    left: jax.Array
    values: jax.Array
    right: jax.Array
    weights: jax.Array

    @property
    def rank(self) -> jax.Array:
        return jnp.sum(self.values > 0)


@dataclass(frozen=True)
class PseudoInverse(DirectMethod):
    name = "LeastSquares"
    pseudo_inverse = True
    advice = Advice("The equations are inconsistent: remove those that conflict.")

    def null_spaces(self, domain: Space, codomain: Space, factors: Factors) -> NullSpaces:
        rank, weights = factors.data.rank, codomain.unflatten(factors.data.weights)
        return NullSpaces(rank < domain.size, rank < codomain.size, weights)

    def decompose(self, operator: Operator) -> MatrixFactors:
        matrix, eps = dense_matrix(operator), operator.domain.eps
        sizes = vectors.largest_along(matrix, 1)
        rows, ones = vectors.reciprocal(sizes), jnp.ones_like(matrix[0])
        matrix = jnp.where(jnp.isfinite(sizes)[:, None], matrix, 0)
        # Row weights keep small rows above the cutoff, and do not change the solution of a
        # consistent system. Rows of like size get one weight, for the plain pseudo-inverse.
        inverse = _invert(matrix, jnp.where(_uneven(rows, eps), rows, jnp.min(rows)), ones, eps)

        def with_even_columns() -> tuple[_Inverse, jax.Array]:
            (before,), (after,), _ = equilibrate(
                lambda x: [multiply(matrix, x[0], len(rows))],
                lambda b: [multiply(matrix, b[0], len(ones), transpose=True)],
                [ones],
                [rows],
            )
            scaled = _invert(matrix, before, after, eps)
            # Scaling columns would change which solution is least, so there must be only one.
            unique = (scaled.rank == len(ones)) & jnp.all(rows > 0)
            return jax.tree.map(partial(jnp.where, unique), (scaled, before), (inverse, rows))

        column_sizes = vectors.largest_along(rows[:, None] * matrix, 0)
        if len(rows) >= len(ones):
            inverse, rows = only_where(
                _uneven(column_sizes, eps), with_even_columns, (inverse, rows)
            )
        columns = vectors.reciprocal(column_sizes)
        return MatrixFactors(inverse, rows, lambda: columns, partial(lu.absolute_product, matrix))

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        first, last = (data.right, data.left) if transpose else (data.left.T, data.right.T)
        return multiply(last, data.values * multiply(first, b, len(first)), len(last))

    def examine(self, operator: Operator, found: MatrixFactors, question: Question) -> Findings:
        residual = operator.flat_residual()
        step = self.solve_flat(found.data, residual, False)
        # This part of `r` is outside the range of `A`. The row weights give it the units of `y`.
        leftover = residual - operator.flat_product(False)(step)
        measured = operator.domain.unflatten(step)[: question.measured]
        inverse_values = found.data.values
        return Findings(
            root_size=vectors.largest(operator.root[: question.measured]),
            residual_size=vectors.largest([residual]),
            step=vectors.largest([*measured, found.row_weights * leftover]),
            condition=jnp.max(inverse_values) * vectors.reciprocal(inverse_values[0]),
            inverse_norm=jnp.zeros_like(step[0]),
            finite=jnp.all(found.row_weights > 0),
        )


def _uneven(sizes: jax.Array, eps: float) -> jax.Array:
    return jnp.max(sizes) * eps ** (1 / 3) > jnp.min(sizes)


@in_chunks(lambda matrix: 20 * matrix.size * max(matrix.shape))
def _svd(matrix: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


def _invert(matrix: jax.Array, rows: jax.Array, columns: jax.Array, eps: float) -> _Inverse:
    columns = columns[None, :]
    left, values, right = _svd(rows[:, None] * matrix * columns)
    kept = values > 4 * max(matrix.shape) * eps * values[0]
    inverse_values = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
    return _Inverse(rows[:, None] * left, inverse_values, right * columns, rows)
