"""Cholesky factors of a symmetric definite Jacobian."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from implicit_jax._linear import lu, vectors
from implicit_jax._linear.dense import dense_matrix, require_dense_fits
from implicit_jax._linear.direct import Decomposition, DirectMethod
from implicit_jax._linear.lapack import in_chunks
from implicit_jax._linear.method import Choice
from implicit_jax._linear.operator import Operator, Structure
from implicit_jax._linear.protocol import BuiltIn


@dataclass(frozen=True)
class Cholesky(BuiltIn):
    """Build a symmetric definite `A`, positive or negative, and factor it as `±A = LLᵀ`.

    Any other `A` is a failure: `singular` if it is indefinite, and `did not converge` if it is
    unsymmetric.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=ij.Cholesky())
        >>> print(jax.grad(lambda x: solve(jnp.ones(8), x).sum())(2.0).round(4))
        2.0
    """

    def _choose(self, structure: Structure) -> Choice:
        require_dense_fits("Cholesky()", structure)
        return Choice(_CholeskyMethod(), "dense symmetric factors")


@dataclass(frozen=True)
class _CholeskyMethod(DirectMethod):
    name: ClassVar[str] = "Cholesky"

    def decompose(self, operator: Operator) -> Decomposition:
        matrix = dense_matrix(operator)
        sign = jnp.where(matrix[0, 0] < 0, -1, 1).astype(matrix.dtype)
        weights = vectors.reciprocal(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
        weights = jnp.where(jnp.isfinite(vectors.largest_along(matrix, 1)), weights, 0)
        lower = _factor(sign * matrix)
        return Decomposition(
            (lower, sign), weights, lambda: weights, partial(lu.absolute_product, matrix)
        )

    def solve_flat(self, state: Any, b: jax.Array, transpose: bool) -> jax.Array:
        lower, sign = state
        return sign * _solve(lower, b)


@in_chunks(lambda matrix: len(matrix) ** 3)
def _factor(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.cholesky(matrix)


@in_chunks(lambda lower, b: len(b) ** 2)
def _solve(lower: jax.Array, b: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((lower, True), b)
