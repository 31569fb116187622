"""LU of one dense matrix, with its rows scaled so that pivoting is blind to their units."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._linear import unrolled, vectors
from implicit_jax._linear.direct import Decomposition
from implicit_jax._linear.lapack import in_chunks
from implicit_jax._linear.reductions import SHORT, peaks_and_sums

# Past this size, Hadamard's bound is too loose to settle anything.
_MAX_BOUNDED = 12


class _Pivoted(NamedTuple):
    """`LU` is the matrix with its rows in the order `rows`."""

    lu: jax.Array
    rows: jax.Array


def decompose(matrix: jax.Array) -> Decomposition:
    size = len(matrix)
    if size <= unrolled.MAX_SIZE:
        rows = _row_weights(matrix)
        factors: Any = unrolled.eliminate(rows[:, None] * matrix)
        inverse_determinant = math.prod(factors.lu[k][k] for k in range(size))
    else:
        factors, rows, inverse_determinant = _factor(matrix)
    bound = None
    if size <= _MAX_BOUNDED:
        # An entry of the inverse is a minor over the determinant, and Hadamard bounds the minor.
        bound = size * (size - 1) ** ((size - 1) / 2) * jnp.abs(inverse_determinant)
    return Decomposition(
        (factors, rows),
        rows,
        lambda: _row_weights((rows[:, None] * matrix).T),
        lambda v: absolute_product(matrix, v),
        bound,
    )


def solve(state: Any, b: jax.Array, transpose: bool) -> jax.Array:
    factors, rows = state
    b = b if transpose else rows * b
    if isinstance(factors, unrolled.Elimination):
        x = unrolled.substitute(factors, b, transpose)
    else:
        x = (_solve_transposed if transpose else _solve)(factors, b)
    return rows * x if transpose else x


def absolute_product(matrix: jax.Array, v: jax.Array) -> jax.Array:
    """`|A| v`."""
    if len(v) <= SHORT:
        return peaks_and_sums([], [jnp.abs(matrix) * v[None, :]], axis=1)[0]
    return jnp.matmul(jnp.abs(matrix), v)


def _row_weights(matrix: jax.Array) -> jax.Array:
    return vectors.reciprocal(vectors.largest_along(matrix, 1))


@in_chunks(lambda matrix: len(matrix) ** 3)
def _factor(matrix: jax.Array) -> tuple[_Pivoted, jax.Array, jax.Array | None]:
    rows = _row_weights(matrix)
    lu, _, order = lax.linalg.lu(rows[:, None] * matrix)
    size = len(matrix)
    inverse_determinant = 1 / math.prod(lu[k, k] for k in range(size)) if size <= _MAX_BOUNDED else None
    return _Pivoted(lu, order), rows, inverse_determinant


@in_chunks(lambda factors, b: len(b) ** 2)
def _solve(factors: _Pivoted, b: jax.Array) -> jax.Array:
    x = b.at[factors.rows].get(mode="promise_in_bounds", wrap_negative_indices=False)[:, None]
    x = lax.linalg.triangular_solve(factors.lu, x, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(factors.lu, x, left_side=True)[:, 0]


@in_chunks(lambda factors, b: len(b) ** 2)
def _solve_transposed(factors: _Pivoted, b: jax.Array) -> jax.Array:
    options = {"left_side": True, "transpose_a": True}
    x = lax.linalg.triangular_solve(factors.lu, b[:, None], **options)
    x = lax.linalg.triangular_solve(factors.lu, x, lower=True, unit_diagonal=True, **options)[:, 0]
    if len(b) <= SHORT:
        # A scatter is slow under `vmap`.
        chosen = factors.rows[:, None] == jnp.arange(len(b))[None, :]
        return peaks_and_sums([], [jnp.where(chosen, x[:, None], 0)])[0]
    return x.at[factors.rows].set(
        x, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )
