"""Matrices that the user gave, dense or sparse, as real matrices on flat arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from implicit_jax._base import is_array
from implicit_jax._base.devices import replicate
from implicit_jax._linear.algebra.space import Space


class Entries(NamedTuple):
    """A sparse matrix. Repeated positions add up, and those out of range are padding."""

    values: jax.Array
    rows: jax.Array
    columns: jax.Array


Matrix = jax.Array | Entries


def is_sparse(value: Any) -> bool:
    """Whether `value` is a `BCOO` or a `BCSR`, without the cost of importing them."""
    return type(value).__module__.startswith("jax.experimental.sparse") and hasattr(value, "nse")


def require_matrix(name: str, value: Any) -> Any:
    """`value` as a two-dimensional array, `BCOO` or `BCSR`."""
    if scipy.sparse.issparse(value):
        from jax.experimental.sparse import BCOO

        stored = value.tocoo()
        with jax.ensure_compile_time_eval():
            positions = np.stack([stored.row, stored.col], axis=1)
            return BCOO((jnp.asarray(stored.data), jnp.asarray(positions)), shape=stored.shape)
    if isinstance(value, (list, tuple)):
        value = jnp.asarray(value)
    if not (is_array(value) or is_sparse(value)):
        raise TypeError(
            f"{name} must be a dense array, a BCOO or a BCSR, not {type(value).__name__}."
        )
    if value.ndim != 2:
        raise ValueError(
            f"{name} must be a matrix, but its shape is {value.shape}. Use jnp.diag for a "
            "diagonal, and jax.vmap for a batch."
        )
    return value


def read(matrix: Any) -> Matrix:
    """The array, or the stored entries, of what `require_matrix` returns."""
    if not is_sparse(matrix):
        return jnp.asarray(matrix)
    if hasattr(matrix, "to_bcoo"):
        matrix = matrix.to_bcoo()
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    return Entries(matrix.data, matrix.indices[:, 0], matrix.indices[:, 1])


def multiply(matrix: Matrix, flat: jax.Array, size: int, *, transpose: bool = False) -> jax.Array:
    """The product of length `size`. For `Entries` it and its derivatives cost O(entries)."""
    if not isinstance(matrix, Entries):
        return jnp.matmul(matrix.T if transpose else matrix, flat, precision="highest")
    values, rows, columns = matrix
    if transpose:
        rows, columns = columns, rows
    products = values * flat.at[columns].get(mode="fill", fill_value=0)
    return jnp.zeros(size, products.dtype).at[rows].add(products, mode="drop")


def to_dense(matrix: Matrix, shape: tuple[int, int]) -> jax.Array:
    """The whole matrix on every device, as a factorisation needs it."""
    if not isinstance(matrix, Entries):
        return replicate(matrix)
    zeros = jnp.zeros(shape, matrix.values.dtype)
    return zeros.at[matrix.rows, matrix.columns].add(matrix.values, mode="drop")


def to_real(matrix: Matrix, outputs: Space, inputs: Space) -> Matrix:
    """Rewrite a matrix over the spaces' entries as one over their real and imaginary parts."""
    dtype = inputs.dtype
    values = matrix.values if isinstance(matrix, Entries) else matrix
    real = jnp.real(values).astype(dtype)
    if outputs.size == outputs.entries and inputs.size == inputs.entries:
        return matrix._replace(values=real) if isinstance(matrix, Entries) else real
    imaginary = jnp.imag(values).astype(dtype)
    blocks = {(0, 0): real, (0, 1): -imaginary, (1, 0): imaginary, (1, 1): real}
    rows, columns = outputs.real_positions(), inputs.real_positions()
    if not isinstance(matrix, Entries):
        dense = jnp.zeros((outputs.size, inputs.size), dtype)
        for (i, j), block in blocks.items():
            dense = dense.at[np.ix_(rows[i], columns[j])].set(block, mode="drop")
        return dense

    def move(positions: np.ndarray, index: jax.Array, size: int) -> jax.Array:
        return jnp.asarray(positions, jnp.int32).at[index].get(mode="fill", fill_value=size)

    return Entries(
        jnp.concatenate(list(blocks.values())),
        jnp.concatenate([move(rows[i], matrix.rows, outputs.size) for i, _ in blocks]),
        jnp.concatenate([move(columns[j], matrix.columns, inputs.size) for _, j in blocks]),
    )
