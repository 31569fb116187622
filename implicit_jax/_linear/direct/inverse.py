"""The inverse of a matrix that is too small for LAPACK to pay, by Gauss–Jordan elimination.

With it a solve is one product, and the condition number has a closed form. Rows are equilibrated
and pivoted, and the forward error of a solve is about that of LU.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base import on_mesh
from implicit_jax._linear.algebra import in_chunks, vectors
from implicit_jax._linear.algebra.reductions import computed_together, magnitude, peaks_and_sums

# Up to this size, pivot growth is at most 128, which costs two digits.
MAX_SIZE = 8
# Up to this size, a stack of matrices is quicker to eliminate entry by entry.
MAX_UNROLLED = 4


class Inverse(NamedTuple):
    """`X = (RA)⁻¹`, for the row weights `R`. If `A` is singular, it is huge or not finite.

    Attributes:
        condition: The terms `(RA)ᵢⱼ Xⱼᵢ` sum to `n`, and this is one plus the amount that cancels.
            Near a singular `A` it agrees with the estimate for larger matrices.
        bound: An upper bound on `‖X‖∞`.
    """

    matrix: jax.Array
    rows: jax.Array
    condition: jax.Array
    bound: jax.Array


def invert(matrix: jax.Array) -> Inverse:
    if len(matrix) <= 1:
        return _unrolled(matrix)
    return (_tiny if len(matrix) <= MAX_UNROLLED else _in_cache)(matrix)


def row_weights(matrix: jax.Array) -> jax.Array:
    return vectors.reciprocal(vectors.largest_along(matrix, 1))


def _in_a_loop(matrix: jax.Array) -> Inverse:
    """The time to compile this does not grow with the size."""
    size, rows = len(matrix), row_weights(matrix)
    scaled, places = rows[:, None] * matrix, np.arange(size, dtype=np.int32)[:, None]
    line = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    none = np.array(-1, matrix.dtype), np.int32(size), np.zeros((), matrix.dtype)

    def clear_column(k: jax.Array, both: jax.Array) -> jax.Array:
        column = line(both, k, 1)
        candidates = jnp.where(places >= k, magnitude(column), -1), on_mesh(places), 1 / column
        _, best, reciprocal = lax.reduce(candidates, none, _better_pivot, (0, 1))
        pivot = reciprocal * line(both, best, 0)
        swapped = jnp.where(places == best, line(both, k, 0), both)
        return jnp.where(places == k, pivot, swapped - line(swapped, k, 1) * pivot)

    start = jnp.concatenate([scaled, on_mesh(np.eye(size, dtype=matrix.dtype))], axis=1)
    inverse = lax.fori_loop(np.int32(0), np.int32(size), clear_column, start)[:, size:]
    terms = scaled.T * inverse
    totals = peaks_and_sums([inverse], [terms, abs(terms)], (0, 1))
    return Inverse(inverse, rows, *_condition_and_bound(size, *totals))


def _better_pivot(left: tuple[Any, ...], right: tuple[Any, ...]) -> tuple[Any, ...]:
    """Of two candidates `(magnitude, row, ...)`, the larger, or else the upper."""
    wins = (left[0] > right[0]) | ((left[0] == right[0]) & (left[1] < right[1]))
    return tuple(lax.select(wins, *pair) for pair in zip(left, right, strict=True))


def _unrolled(matrix: jax.Array) -> Inverse:
    size, weights = len(matrix), row_weights(matrix)
    scaled = [[weights[i] * matrix[i, j] for j in range(size)] for i in range(size)]
    rows: list[list[Any]] = [[*row, *np.eye(size)[i].tolist()] for i, row in enumerate(scaled)]
    for k in range(size):
        for i in range(k + 1, size):
            swap = jnp.abs(rows[i][0]) > jnp.abs(rows[k][0])
            rows[k], rows[i] = (
                [jnp.where(swap, a, b) for a, b in zip(rows[first], rows[second], strict=True)]
                for first, second in ((i, k), (k, i))
            )
        # The pivot's column is done with, so each step drops it.
        reciprocal = 1 / rows[k][0]
        pivot = [reciprocal * entry for entry in rows[k][1:]]
        rows = [
            pivot if i == k else [a - row[0] * b for a, b in zip(row[1:], pivot, strict=True)]
            for i, row in enumerate(rows)
        ]
    entries = computed_together([entry for row in rows for entry in row])
    terms = [scaled[k % size][k // size] * entry for k, entry in enumerate(entries)]
    largest = functools.reduce(lax.max, map(magnitude, entries))
    sums = (functools.reduce(lax.add, each) for each in (terms, map(jnp.abs, terms)))
    # Unlike `stack`, this leaves the axis of a `vmap` in front, which saves a copy.
    inverse = jnp.concatenate([entry[None] for entry in entries]).reshape(size, size)
    return Inverse(inverse, weights, *computed_together(_condition_and_bound(size, largest, *sums)))


def _condition_and_bound(size: int, largest: Any, signed: Any, absolute: Any) -> list[jax.Array]:
    # If the terms do not sum to `n`, rounding has hidden a singular matrix.
    error = jnp.abs(signed - size) * (1 / (size * jnp.finfo(signed.dtype).eps))
    return [magnitude(jnp.maximum(1 + (absolute - size) / 2, error)), size * largest]


_in_cache = in_chunks(lambda matrix: len(matrix) ** 3)(_in_a_loop)
_unrolled_if_stacked = jax.custom_batching.custom_vmap(_in_a_loop)
_tiny = jax.jit(_unrolled_if_stacked)


@_unrolled_if_stacked.def_vmap
def _invert_stack(size: int, batched: list[bool], stack: jax.Array) -> tuple[Inverse, Any]:
    found = jax.vmap(_unrolled)(stack)
    return found, jax.tree.map(lambda _: True, found)
