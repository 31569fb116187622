"""LU with partial pivoting (LAPACK's `dgetrf`), after row equilibration to remove units."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._linear.algebra import in_chunks, vectors
from implicit_jax._linear.algebra.reductions import SHORT, computed_once
from implicit_jax._linear.direct import unrolled
from implicit_jax._linear.direct.direct import MatrixFactors

# Up to this size, the row permutation is computed by unrolled code.
_MAX_UNROLLED = 12
# Up to this size, pivot growth is at most 128, which costs two digits.
MAX_STABLE = 8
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
    size, condition, bound = len(matrix), None, None
    if size <= unrolled.MAX_SIZE:
        rows = _row_weights(matrix)
        scaled = rows[:, None] * matrix
        factors: Any = unrolled.invert(scaled)
        condition = computed_once(unrolled.condition(scaled, factors))
        bound = absolute_product(factors, jnp.ones_like(rows))
    else:
        factors, rows = _factor(matrix)
        if size <= MAX_STABLE:
            # An entry of the inverse is a minor over the determinant, so use Hadamard's bound.
            determinant = math.prod(factors.lu[k, k] for k in range(size))
            bound = size * (size - 1) ** ((size - 1) / 2) / jnp.abs(determinant)
        if size > _MAX_UNROLLED:
            # This is a loop of its own, so a batch should take it once and not in chunks.
            order = lax.linalg.lu_pivots_to_permutation(factors.rows, size)
            places = lax.sort_key_val(order, jnp.arange(size, dtype=order.dtype), is_stable=False)[
                1
            ]
            factors = Pivoted(factors.lu, order, places)
    columns = vectors.reciprocal(vectors.largest_along(rows[:, None] * matrix, 0))
    terms = None if sizes is None else absolute_product(matrix, sizes)
    return MatrixFactors((factors, rows), rows, columns, terms, condition, bound)


def solve(data: Any, b: jax.Array, transpose: bool) -> jax.Array:
    factors, rows = data
    b = b if transpose else rows * b
    if isinstance(factors, Pivoted):
        x = _SOLVES[transpose](factors, b)
    else:
        x = sum((factors[k] if transpose else factors[:, k]) * b[k] for k in range(len(b)))
    return rows * x if transpose else x


def absolute_product(matrix: jax.Array, v: jax.Array) -> jax.Array:
    """`|A| v`."""
    if 0 < len(v) <= SHORT:
        # Column by column, so that XLA stores no second copy of a batch of matrices.
        return reduce(jnp.add, (jnp.abs(matrix[:, k]) * v[k] for k in range(len(v))))
    return jnp.matmul(jnp.abs(matrix), v)


def _row_weights(matrix: jax.Array) -> jax.Array:
    return vectors.reciprocal(vectors.largest_along(matrix, 1))


@in_chunks(lambda matrix: len(matrix) ** 3)
def _factor(matrix: jax.Array) -> tuple[Pivoted, jax.Array]:
    size, rows = len(matrix), _row_weights(matrix)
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


def _solve_with(substitute: Any, transpose: bool, factors: Pivoted, b: jax.Array) -> jax.Array:
    if not transpose:
        b = b.at[factors.rows].get(**_PERMUTATION)
    x = substitute(factors.lu, b, lower=not transpose, transpose=transpose)
    x = substitute(factors.lu, x, lower=transpose, transpose=transpose)
    return x.at[factors.places].get(**_PERMUTATION) if transpose else x


def _by_lapack(lu: jax.Array, b: jax.Array, *, lower: bool, transpose: bool) -> jax.Array:
    """Solve with `L`, whose diagonal is one, or with `U`."""
    return lax.linalg.triangular_solve(
        lu, b[:, None], left_side=True, lower=lower, unit_diagonal=lower, transpose_a=transpose
    )[:, 0]


def _unrolled_substitution(
    lu: jax.Array, b: jax.Array, *, lower: bool, transpose: bool
) -> jax.Array:
    """`_by_lapack`, entry by entry: quicker on a stack of small matrices, slower to compile."""
    if len(b) > SHORT:
        return _by_lapack(lu, b, lower=lower, transpose=transpose)
    x: dict[int, jax.Array] = {}
    for k in range(len(b)) if lower != transpose else reversed(range(len(b))):
        left = b[k] - sum(lu[(j, k) if transpose else (k, j)] * x[j] for j in x)
        x[k] = computed_once(left) if lower else left / lu[k, k]
    return jnp.stack([x[k] for k in range(len(b))])


_SOLVES = {
    transpose: in_chunks(
        lambda _, b: len(b) ** 2, partial(_solve_with, _unrolled_substitution, transpose)
    )(partial(_solve_with, _by_lapack, transpose))
    for transpose in (False, True)
}
