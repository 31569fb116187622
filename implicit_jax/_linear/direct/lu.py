"""LU with partial pivoting (LAPACK's `dgetrf`), after row equilibration to remove units."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._linear.algebra import in_chunks, vectors
from implicit_jax._linear.algebra.reductions import MAX_DUPLICATED, peaks_and_sums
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
            factors = Pivoted(factors.lu, *_permutations(factors.rows))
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
    if matrix.size <= MAX_DUPLICATED:
        # A product takes three kernels, and stores a second copy of a batch of matrices.
        return peaks_and_sums([], [jnp.abs(matrix) * v], axis=1)[0]
    return jnp.matmul(jnp.abs(matrix), v)


@in_chunks(lambda matrix: len(matrix) ** 3)
def _factor(matrix: jax.Array) -> tuple[Pivoted, jax.Array]:
    rows = inverse.row_weights(matrix)
    lu, swaps, _ = lax.linalg.lu(rows[:, None] * matrix)
    orders = _swapped_in_turn(swaps) if len(swaps) <= _MAX_UNROLLED else (swaps, swaps)
    return Pivoted(lu, *orders), rows


@jax.jit
def _permutations(swaps: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The order of the rows after LAPACK's `swaps`, and its inverse."""
    return lax.platform_dependent(swaps, cpu=_swapped_in_turn, default=_permuted_by_jax)


def _permuted_by_jax(swaps: jax.Array) -> tuple[jax.Array, jax.Array]:
    """On a CPU this takes several kernels for each swap, and often longer than the LU itself."""
    order = lax.linalg.lu_pivots_to_permutation(swaps, len(swaps))
    return order, lax.sort_key_val(order, np.arange(len(swaps), dtype=np.int32), is_stable=False)[1]


def _swapped_in_turn(swaps: jax.Array) -> tuple[jax.Array, jax.Array]:
    def swap(places: jax.Array, k: jax.Array) -> jax.Array:
        other = lax.dynamic_index_in_dim(swaps, k, keepdims=False, allow_negative_indices=False)
        return jnp.where(places == k, other, jnp.where(places == other, k, places))

    def step(k: jax.Array, both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        k = k.astype(np.int32)
        return swap(both[0], len(swaps) - 2 - k), swap(both[1], k)

    start = jnp.zeros_like(swaps) + np.arange(len(swaps), dtype=np.int32)
    return lax.fori_loop(
        0, len(swaps) - 1, step, (start, start), unroll=len(swaps) <= _MAX_UNROLLED
    )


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
