"""Pivoted LU of the whole Jacobian."""

from dataclasses import dataclass
from typing import Any

import jax

from implicit_jax._linear.algebra import Operator
from implicit_jax._linear.algebra.matrix import to_dense
from implicit_jax._linear.direct import lu
from implicit_jax._linear.direct.columns import all_columns
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Traits


@dataclass(frozen=True)
class DenseLU(DirectMethod):
    """`tiny` says that it is inverted in line, and `trusted` that `A` is the residual's own."""

    chunk_size: int | None = None
    tiny: bool = False
    trusted: bool = False

    @property
    def traits(self) -> Traits:
        return Traits("Dense", cheap=self.tiny, stable=self.tiny and self.trusted)

    def decompose(self, operator: Operator, sizes: jax.Array) -> MatrixFactors:
        return lu.decompose(dense_matrix(operator, self.chunk_size), sizes)

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        return lu.solve(data, b, transpose)


def dense_matrix(operator: Operator, chunk_size: int | None = None) -> jax.Array:
    """`A`, column by column, or row by row if the residual has only reverse rules."""
    if operator.given is not None:
        return to_dense(operator.given(), (operator.codomain.size, operator.domain.size))
    by_rows = not operator.supports(False)
    space, product = operator.spaces(by_rows)[0], operator.flat_product(by_rows)
    lines = all_columns(product, space.size, space.dtype, chunk_size)
    return lines if by_rows else lines.T
