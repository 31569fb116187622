"""LU of one dense matrix, with its rows scaled so that pivoting is blind to their units."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from implicit_jax._linear import unrolled, vectors
from implicit_jax._linear.direct import Decomposition


def decompose(matrix: jax.Array) -> Decomposition:
    size = len(matrix)
    rows = vectors.reciprocal(vectors.largest_along(matrix, 1))
    scaled = rows[:, None] * matrix
    columns = vectors.reciprocal(vectors.largest_along(scaled, 0))
    bound = None
    if size <= unrolled.MAX_SIZE:
        lu: Any = unrolled.eliminate(scaled)
        # An entry of the inverse is a minor over the determinant, and Hadamard bounds the minor.
        inverse_determinant = jnp.abs(math.prod(lu.lu[k][k] for k in range(size)))
        bound = size * (size - 1) ** ((size - 1) / 2) * inverse_determinant
    else:
        lu = jax.scipy.linalg.lu_factor(scaled)
    return Decomposition((lu, rows), rows, columns, lambda u, v: weigh(matrix, u, v), bound)


def solve(state: Any, b: jax.Array, transpose: bool) -> jax.Array:
    lu, rows = state
    b = b if transpose else rows * b
    if isinstance(lu, unrolled.Elimination):
        x = unrolled.substitute(lu, b, transpose)
    else:
        x = jax.scipy.linalg.lu_solve(lu, b, trans=int(transpose))
    return rows * x if transpose else x


def weigh(matrix: jax.Array, u: jax.Array, v: jax.Array) -> jax.Array:
    return jnp.sum(u * jnp.sum(jnp.abs(matrix) * v[None, :], axis=1))
