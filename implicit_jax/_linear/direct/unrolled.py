"""Gauss–Jordan elimination entry by entry, which is the quickest for a stack of tiny matrices."""

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._linear.algebra.reductions import computed_once

MAX_SIZE = 4


def invert(matrix: jax.Array) -> jax.Array:
    """With partial pivoting. A singular matrix gives entries that are huge or not finite."""
    size = len(matrix)
    rows = [[*(matrix[i, j] for j in range(size)), *np.eye(size)[i].tolist()] for i in range(size)]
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
    # Under `vmap`, flattening puts the batch axis first, which saves a copy for each later branch.
    return computed_once(jnp.stack(list(map(jnp.stack, rows))).ravel()).reshape(size, size)
