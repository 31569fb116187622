"""Pivoted elimination written out entry by entry, for matrices too small for LAPACK to pay."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

MAX_SIZE = 4


class Elimination(NamedTuple):
    """`lu[k][k]` is a pivot's reciprocal; `swaps[k][i]` exchanges rows `k` and `k + 1 + i`."""

    lu: list[list[jax.Array]]
    swaps: list[list[jax.Array]]


def eliminate(matrix: jax.Array) -> Elimination:
    size = len(matrix)
    lu = [[matrix[i, j] for j in range(size)] for i in range(size)]
    swaps: list[list[jax.Array]] = [[] for _ in range(size)]
    for k in range(size):
        for i in range(k + 1, size):
            swaps[k].append(jnp.abs(lu[i][k]) > jnp.abs(lu[k][k]))
            for j in range(k, size):
                lu[k][j], lu[i][j] = _exchange(swaps[k][-1], lu[k][j], lu[i][j])
        lu[k][k] = 1 / lu[k][k]
        for i in range(k + 1, size):
            lu[i][k] = lu[i][k] * lu[k][k]
            for j in range(k + 1, size):
                lu[i][j] = lu[i][j] - lu[i][k] * lu[k][j]
    return Elimination(lu, swaps)


def substitute(elimination: Elimination, b: jax.Array, transpose: bool) -> jax.Array:
    lu, swaps = elimination
    size = len(lu)
    x = [b[i] for i in range(size)]
    if transpose:
        for k in range(size):
            x[k] = (x[k] - sum(lu[j][k] * x[j] for j in range(k))) * lu[k][k]
        for k in reversed(range(size)):
            x[k] = x[k] - sum(lu[i][k] * x[i] for i in range(k + 1, size))
            for i in reversed(range(k + 1, size)):
                x[k], x[i] = _exchange(swaps[k][i - k - 1], x[k], x[i])
    else:
        for k in range(size):
            for i in range(k + 1, size):
                x[k], x[i] = _exchange(swaps[k][i - k - 1], x[k], x[i])
            for i in range(k + 1, size):
                x[i] = x[i] - lu[i][k] * x[k]
        for k in reversed(range(size)):
            x[k] = (x[k] - sum(lu[k][j] * x[j] for j in range(k + 1, size))) * lu[k][k]
    return jnp.stack(x)


def _exchange(flag: jax.Array, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.where(flag, second, first), jnp.where(flag, first, second)
