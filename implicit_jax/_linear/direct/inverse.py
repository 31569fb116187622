"""The inverse of a matrix that is too small for LAPACK to pay, by Gauss–Jordan elimination.

With it a solve is one product, and the condition number has a closed form. Its forward error is
that of a solve by LU (Higham, Accuracy and Stability of Numerical Algorithms, section 14.4).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._linear.algebra import in_chunks
from implicit_jax._linear.algebra.reductions import magnitude, peaks_and_sums
from implicit_jax._linear.direct import unrolled

# Up to this size, pivot growth is at most 128, which costs two digits.
MAX_SIZE = 8


def invert(matrix: jax.Array) -> jax.Array:
    """With partial pivoting. A singular matrix gives entries that are huge or not finite."""
    if len(matrix) <= 1:
        return 1 / matrix
    return (_tiny if len(matrix) <= unrolled.MAX_SIZE else _in_cache)(matrix)


def condition(matrix: jax.Array, inverse: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The componentwise condition number of the determinant, `Σ |Aᵢⱼ A⁻¹ⱼᵢ| / n`, and `‖A⁻¹‖∞`.

    With their signs the terms sum to `n`. If they do not, rounding has hidden a singular matrix.
    """
    size, terms = len(matrix), matrix.T * inverse
    row_sums = peaks_and_sums([], [jnp.abs(inverse), terms, jnp.abs(terms)], axis=1)
    norm, signed, absolute = peaks_and_sums(row_sums[:1], row_sums[1:])
    error = jnp.abs(signed - size) * (1 / jnp.finfo(matrix.dtype).eps)
    return magnitude(jnp.maximum(absolute, error)) * (1 / size), norm


def _eliminate(matrix: jax.Array) -> jax.Array:
    """A loop over the columns, so that the time to compile does not grow with their number."""
    size = len(matrix)
    rows = np.arange(size, dtype=np.int32)[:, None]
    line = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    starts = np.array(-1, matrix.dtype), np.int32(size), np.zeros((), matrix.dtype)

    def clear_column(k: jax.Array, both: jax.Array) -> jax.Array:
        column = line(both, k, 1)
        _, best, reciprocal = lax.reduce(
            (jnp.where(rows >= k, magnitude(column), -1), rows, 1 / column), starts, _larger, (0, 1)
        )
        pivot = reciprocal * line(both, best, 0)
        swapped = jnp.where(rows == best, line(both, k, 0), both)
        return jnp.where(rows == k, pivot, swapped - line(swapped, k, 1) * pivot)

    start = jnp.concatenate([matrix, np.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(np.int32(0), np.int32(size), clear_column, start)[:, size:]


def _larger(left: tuple[Any, ...], right: tuple[Any, ...]) -> tuple[Any, ...]:
    """Of two candidates `(size, row, ...)` for the pivot, the larger, or else the upper."""
    wins = (left[0] > right[0]) | ((left[0] == right[0]) & (left[1] < right[1]))
    return tuple(lax.select(wins, *pair) for pair in zip(left, right, strict=True))


_in_cache = in_chunks(lambda matrix: len(matrix) ** 3)(_eliminate)
_unrolled_if_stacked = jax.custom_batching.custom_vmap(_eliminate)
_tiny = jax.jit(_unrolled_if_stacked)


@_unrolled_if_stacked.def_vmap
def _invert_stack(size: int, batched: list[Any], stack: jax.Array) -> tuple[jax.Array, bool]:
    return jax.vmap(unrolled.invert)(stack), True
