"""LU with partial pivoting (LAPACK's `dgetrf`), after row equilibration to remove units."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._linear.algebra import in_chunks, vectors
from implicit_jax._linear.direct import inverse
from implicit_jax._linear.direct.direct import MatrixFactors

# Up to this size, the row permutation is computed by unrolled code.
_MAX_UNROLLED = 12
_PERMUTATION: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "unique_indices": True,
    "wrap_negative_indices": False,
}


class Pivoted(NamedTuple):
    """`LU` is the matrix with its rows in the order `rows`, which `places` undoes."""

    lu: jax.Array
    rows: jax.Array
    places: jax.Array


def decompose(matrix: jax.Array, sizes: jax.Array | None = None) -> MatrixFactors:
    """Factor `matrix`. With `sizes`, also return `terms = |A| sizes`."""
    factors: Any
    size, condition, bound = len(matrix), None, None
    if size <= inverse.MAX_SIZE:
        factors, rows, condition, bound = inverse.invert(matrix)
    else:
        factors, rows = _factor(matrix)
        if size > _MAX_UNROLLED:
            # This is a loop of its own, so a batch should take it once and not in chunks.
            order = lax.linalg.lu_pivots_to_permutation(factors.rows, size)
            places = lax.sort_key_val(order, jnp.arange(size, dtype=order.dtype), is_stable=False)
            factors = Pivoted(factors.lu, order, places[1])
    columns = vectors.reciprocal(vectors.largest_along(rows[:, None] * matrix, 0))
    terms = None if sizes is None else absolute_product(matrix, sizes)
    return MatrixFactors((factors, rows), rows, columns, terms, condition, bound)


def solve(data: Any, b: jax.Array, transpose: bool) -> jax.Array:
    factors, rows = data
    b = b if transpose else rows * b
    if isinstance(factors, Pivoted):
        x = _SOLVES[transpose](factors, b)
    else:
        x = jnp.sum((factors.T if transpose else factors) * b, axis=1)
    return rows * x if transpose else x


def absolute_product(matrix: jax.Array, v: jax.Array) -> jax.Array:
    """`|A| v`."""
    if len(v) <= inverse.MAX_SIZE:
        # For a product, XLA would store a second copy of a batch of matrices.
        return jnp.sum(jnp.abs(matrix) * v, axis=1)
    return jnp.matmul(jnp.abs(matrix), v)


@in_chunks(lambda matrix: len(matrix) ** 3)
def _factor(matrix: jax.Array) -> tuple[Pivoted, jax.Array]:
    size, rows = len(matrix), inverse.row_weights(matrix)
    lu, swaps, _ = lax.linalg.lu(rows[:, None] * matrix)
    if size > _MAX_UNROLLED:
        return Pivoted(lu, swaps, swaps), rows

    # JAX's loop from row swaps to a permutation takes twice as long as an LU of this size.
    def swap(order: jax.Array, k: int) -> jax.Array:
        return jnp.where(order == k, swaps[k], jnp.where(order == swaps[k], k, order))

    order, places = (
        reduce(swap, steps, jnp.arange(size, dtype=swaps.dtype))
        for steps in (reversed(range(size - 1)), range(size - 1))
    )
    return Pivoted(lu, order, places), rows


def _substitute(transpose: bool, factors: Pivoted, b: jax.Array) -> jax.Array:
    x = (b if transpose else b.at[factors.rows].get(**_PERMUTATION))[:, None]
    for lower in (not transpose, transpose):
        x = lax.linalg.triangular_solve(
            factors.lu, x, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=transpose
        )
    return x[:, 0].at[factors.places].get(**_PERMUTATION) if transpose else x[:, 0]


_SOLVES = {
    transpose: in_chunks(lambda _, b: len(b) ** 2)(partial(_substitute, transpose))
    for transpose in (False, True)
}
