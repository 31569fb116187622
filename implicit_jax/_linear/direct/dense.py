"""Pivoted LU of the whole Jacobian."""

from dataclasses import dataclass, replace
from typing import Any

import jax

from implicit_jax._linear.algebra import Operator
from implicit_jax._linear.algebra.matrix import to_dense
from implicit_jax._linear.direct import lu, unrolled
from implicit_jax._linear.direct.columns import all_columns
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Findings, Question


@dataclass(frozen=True)
class DenseLU(DirectMethod):
    name = "Dense"
    chunk_size: int | None
    trusted: bool

    def decompose(self, operator: Operator) -> MatrixFactors:
        return lu.decompose(dense_matrix(operator, self.chunk_size))

    def examine(self, operator: Operator, found: MatrixFactors, question: Question) -> Findings:
        def rebuilt(vector: jax.Array) -> jax.Array:
            return lu.absolute_product(dense_matrix(operator, self.chunk_size), vector)

        # Only the rare condition estimate needs the matrix again, so rebuild it there. Keeping it
        # in memory would slow the usual path.
        if found.inverse_bound is not None:
            found = found._replace(absolute_product=rebuilt)
        return super().examine(operator, found, question)

    def assembled(self, operator: Operator) -> Operator:
        matrix = dense_matrix(operator, self.chunk_size)
        return replace(operator, given=lambda: matrix)

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        return lu.solve(data, b, transpose)

    def is_cheap(self, size: int) -> bool:
        return size <= unrolled.MAX_SIZE

    def tolerance(self, eps: float) -> float | None:
        return None if self.trusted else super().tolerance(eps)


def dense_matrix(operator: Operator, chunk_size: int | None = None) -> jax.Array:
    """`A`, column by column, or row by row if the residual has only reverse rules."""
    if operator.given is not None:
        return to_dense(operator.given(), (operator.codomain.size, operator.domain.size))
    by_rows = not operator.supports(False)
    space, product = operator.spaces(by_rows)[0], operator.flat_product(by_rows)
    lines = all_columns(product, space.size, space.dtype, chunk_size)
    return lines if by_rows else lines.T
