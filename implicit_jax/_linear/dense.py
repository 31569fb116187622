"""Pivoted LU of the whole Jacobian."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._linear import lu, unrolled
from implicit_jax._linear.columns import all_columns
from implicit_jax._linear.diagonal import Division
from implicit_jax._linear.direct import Decomposition, DirectMethod
from implicit_jax._linear.limits import require_memory
from implicit_jax._linear.matrix import to_dense
from implicit_jax._linear.method import Choice
from implicit_jax._linear.operator import Operator, Structure
from implicit_jax._linear.protocol import BuiltIn, require_count


@dataclass(frozen=True, kw_only=True)
class Dense(BuiltIn):
    """Build `A` and factor it as `PA = LU`, in O(n³) time and O(n²) memory.

    A scalar is a division, and a tiny system is eliminated in line, which is several times
    faster than LAPACK under `vmap`.

    Args:
        chunk_size: The most columns of `A` to build at once. It bounds the memory that the
            residual's intermediate values take. `None` builds all columns together.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=ij.Dense(chunk_size=4))
        >>> print(jax.grad(lambda x: solve(jnp.ones(8), x).sum())(2.0).round(4))
        2.0
    """

    chunk_size: int | None = None

    def __post_init__(self) -> None:
        require_count("chunk_size", self.chunk_size)

    def _choose(self, structure: Structure) -> Choice:
        require_dense_fits("Dense()", structure)
        size = structure.domain.size
        if size == 1 and structure.trusted:
            return Choice(Division(), "division")
        how = "unrolled LU" if size <= unrolled.MAX_SIZE else "LU"
        return Choice(DenseLU(self.chunk_size, structure.trusted), how)


@dataclass(frozen=True)
class DenseLU(DirectMethod):
    name: ClassVar[str] = "Dense"
    chunk_size: int | None
    trusted: bool

    def decompose(self, operator: Operator) -> Decomposition:
        found = lu.decompose(dense_matrix(operator, self.chunk_size))
        if found.inverse_bound is None:
            return found
        # Only a rare branch needs the matrix again. Keeping it for that would slow the usual one.
        return found._replace(
            absolute_product=lambda v: lu.absolute_product(
                dense_matrix(operator, self.chunk_size), v
            )
        )

    def solve_flat(self, state: Any, b: jax.Array, transpose: bool) -> jax.Array:
        return lu.solve(state, b, transpose)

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
    positions = jnp.arange(space.size)

    def line(position: jax.Array) -> jax.Array:
        return product((positions == position).astype(space.dtype))

    if chunk_size is None or chunk_size >= space.size:
        lines = all_columns(product, space.size, space.dtype)
    else:
        lines = lax.map(line, positions, batch_size=chunk_size)
    return lines if by_rows else lines.T


def require_dense_fits(solver: str, structure: Structure) -> None:
    """Refuse a matrix that does not fit beside its scaled copy and its factors."""
    rows, columns = structure.outputs.size, structure.domain.size
    matrix_bytes = rows * columns * structure.domain.dtype.itemsize
    require_memory(
        3 * matrix_bytes,
        f"{solver} builds a {rows:,} × {columns:,} matrix of {matrix_bytes / 1e9:,.1f} GB, and",
        "Use linear_solver=ij.Sparse() if the Jacobian is sparse, ij.GMRES() if it is not, or "
        "leave the choice to ij.Auto().",
    )
