"""Cholesky factors of a symmetric definite Jacobian, as in LAPACK's `dpotrf`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from implicit_jax._linear.algebra import Operator, in_chunks, vectors
from implicit_jax._linear.direct import lu
from implicit_jax._linear.direct.dense import dense_matrix
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Advice, Traits


@dataclass(frozen=True)
class CholeskyMethod(DirectMethod):
    traits = Traits(
        "Cholesky",
        advice=Advice(
            "Cholesky() needs a symmetric A: use ij.Dense().",
            " Cholesky() also needs a definite A.",
        ),
    )

    def decompose(self, operator: Operator, sizes: jax.Array) -> MatrixFactors:
        matrix = dense_matrix(operator)
        sign = jnp.where(matrix[0, 0] < 0, -1, 1).astype(matrix.dtype)
        weights = vectors.reciprocal(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
        weights = jnp.where(jnp.isfinite(vectors.largest_along(matrix, 1)), weights, 0)
        lower = _factor(sign * matrix)
        return MatrixFactors((lower, sign), weights, weights, lu.absolute_product(matrix, sizes))

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        lower, sign = data
        return sign * _solve(lower, b)


@in_chunks(lambda matrix: len(matrix) ** 3)
def _factor(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.cholesky(matrix)


@in_chunks(lambda lower, b: len(b) ** 2)
def _solve(lower: jax.Array, b: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((lower, True), b)
