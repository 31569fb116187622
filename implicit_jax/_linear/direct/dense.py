"""Pivoted LU of the whole Jacobian."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from implicit_jax._linear.algebra import Operator
from implicit_jax._linear.algebra.matrix import to_dense
from implicit_jax._linear.direct import inverse, lu
from implicit_jax._linear.direct.columns import all_columns
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Traits

# A matrix built from products agrees with them, so any residual after refinement is noise in the
# products, as from an inner iteration or finite differences. This relative residual is allowed.
_NOISY_PRODUCTS = 1e-3


@dataclass(frozen=True)
class DenseLU(DirectMethod):
    """`trusted` says that `A` is the residual's own Jacobian, and `size` is its size if known."""

    chunk_size: int | None = None
    size: float = math.inf
    trusted: bool = False

    @property
    def traits(self) -> Traits:
        return Traits(
            "Dense",
            cheap=self.size <= inverse.MAX_SIZE,
            own_jacobian=self.trusted,
            stable=self.trusted and self.size <= inverse.MAX_SIZE,
            tolerance=_NOISY_PRODUCTS * self.trusted,
        )

    def decompose(self, operator: Operator, sizes: jax.Array) -> MatrixFactors:
        found = lu.decompose(dense_matrix(operator, self.chunk_size), sizes)
        # Column weights take a pass over `A`. Only the residual check, rare if stable, needs them.
        return found._replace(column_weights=jnp.ones_like(sizes)) if self.traits.stable else found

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
