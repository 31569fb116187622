"""Dense optimality conditions with more constraints than unknowns, in time linear in their number.

The matrix is `[[H, Jᵀ], [J, D]]` with a diagonal `D`. No more than `n` constraints can be
independent, so the `n` with the largest `|J|² / |D|` stay in the matrix. The others are eliminated
into `H`, as a Schur complement.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import only_where
from implicit_jax._linear.algebra import Operator, vectors
from implicit_jax._linear.direct import lu
from implicit_jax._linear.direct.columns import all_columns
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Traits

_times = functools.partial(jnp.matmul, precision="highest")


class _Data(NamedTuple):
    """`pivots` holds `1 / D` for the eliminated constraints, and zero for those `kept`."""

    core: Any
    kept: jax.Array
    pivots: jax.Array
    normals: jax.Array
    coupled: jax.Array


@dataclass(frozen=True)
class Reduced(DirectMethod):
    traits = Traits("Dense")
    unknowns: int
    chunk_size: int | None

    def decompose(self, operator: Operator, sizes: jax.Array) -> MatrixFactors:
        n, space = self.unknowns, operator.domain
        product = operator.flat_product(not operator.supports(False))

        def padded(v: jax.Array) -> jax.Array:
            return product(jnp.pad(v, (0, space.size - n)))

        columns = all_columns(padded, n, space.dtype, self.chunk_size)
        hessian, normals = columns[:, :n].T, columns[:, n:]
        diagonal = product((jnp.arange(space.size) >= n).astype(space.dtype))[n:]
        lengths = vectors.largest_along(normals, 0)
        binding = jnp.where(lengths > 0, lengths * (lengths / jnp.abs(diagonal)), 0)
        kept = lax.top_k(binding, n)[1]
        pivots = (1 / diagonal).at[kept].set(0)
        coupled = jnp.any((pivots != 0) & (lengths > 0))
        hessian = only_where(
            coupled, lambda: hessian - _times(normals * pivots[None], normals.T), hessian
        )
        border = normals[:, kept]
        core = lu.decompose(jnp.block([[hessian, border], [border.T, jnp.diag(diagonal[kept])]]))
        rows = vectors.reciprocal(
            jnp.concatenate(
                [vectors.largest_along(columns, 1), jnp.maximum(lengths, jnp.abs(diagonal))]
            )
        )
        below = _times(sizes[:n], jnp.abs(normals)) + jnp.abs(diagonal) * sizes[n:]
        terms = jnp.concatenate([_times(jnp.abs(columns), sizes), below])
        return MatrixFactors(_Data(core.data, kept, pivots, normals, coupled), rows, rows, terms)

    def solve_flat(self, data: _Data, b: jax.Array, transpose: bool) -> jax.Array:
        n = self.unknowns
        top, bottom = b[:n], b[n:]
        top = only_where(
            data.coupled, lambda: top - _times(data.normals, data.pivots * bottom), top
        )
        x = lu.solve(data.core, jnp.concatenate([top, bottom[data.kept]]), transpose)
        rest = only_where(data.coupled, lambda: bottom - _times(x[:n], data.normals), bottom)
        return jnp.concatenate([x[:n], (data.pivots * rest).at[data.kept].set(x[n:])])
