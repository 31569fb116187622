"""The minimum-norm solution of a consistent system of any shape and rank."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from implicit_jax._linear import lu, vectors
from implicit_jax._linear.dense import dense_matrix, require_dense_fits
from implicit_jax._linear.direct import Decomposition, DirectMethod
from implicit_jax._linear.matrix import multiply
from implicit_jax._linear.method import Choice, Findings, Question
from implicit_jax._linear.operator import Operator, Structure
from implicit_jax._linear.protocol import BuiltIn


@dataclass(frozen=True)
class LeastSquares(BuiltIn):
    """Solve with the pseudo-inverse, `ẏ = -A⁺Bẋ`, from a dense singular value decomposition.

    It serves consistent systems with redundant equations, and singular ones, where it gives the
    derivative of least norm. An inconsistent system is a failure. To differentiate a
    least-squares *fit*, whose residual is not zero, use `implicit_minimum`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> def balance(y, k):  # three equations, two unknowns
        ...     return jnp.array([y[1] - k * y[0], k * y[0] - y[1], y.sum() - 1])
        >>> solve = ij.newton(balance, linear_solver=ij.LeastSquares())
        >>> print(jax.grad(lambda k: solve(jnp.ones(2), k)[0])(1.0).round(4))
        -0.25
    """

    def _choose(self, structure: Structure) -> Choice:
        require_dense_fits("LeastSquares()", structure)
        return Choice(_PseudoInverse(), "dense singular value decomposition")


@dataclass(frozen=True)
class _PseudoInverse(DirectMethod):
    name: ClassVar[str] = "LeastSquares"
    generalised: ClassVar[bool] = True

    def decompose(self, operator: Operator) -> Decomposition:
        matrix, eps = dense_matrix(operator), operator.domain.eps
        sizes = vectors.largest_along(matrix, 1)
        rows = vectors.reciprocal(sizes)
        # Weights leave a consistent system's solution alone, and keep small rows above the
        # cutoff. Even rows go without, so that the result is the plain pseudo-inverse.
        uneven = jnp.max(rows) * eps ** (1 / 3) > jnp.min(rows)
        weights = jnp.where(uneven, rows, jnp.min(rows))
        finite = jnp.isfinite(sizes)[:, None]
        left, values, right = jnp.linalg.svd(
            jnp.where(finite, weights[:, None] * matrix, 0), full_matrices=False
        )
        kept = values > 4 * max(matrix.shape) * eps * values[0]
        inverse_values = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
        state = (weights[:, None] * left, inverse_values, right)
        return Decomposition(
            state, rows, jnp.ones_like(matrix[0]), lambda u, v: lu.weigh(matrix, u, v)
        )

    def solve_flat(self, state: Any, b: jax.Array, transpose: bool) -> jax.Array:
        left, inverse_values, right = state
        first, last = (right, left) if transpose else (left.T, right.T)
        return multiply(last, inverse_values * multiply(first, b, len(first)), len(last))

    def examine(self, operator: Operator, found: Decomposition, question: Question) -> Findings:
        residual = operator.flat_residual()
        step = self.solve_flat(found.state, residual, False)
        # No step removes this part. The row weights put it in the units of `y`.
        leftover = residual - operator.flat_product(False)(step)
        measured = operator.domain.unflatten(step)[: question.measured]
        inverse_values = found.state[1]
        return Findings(
            step=vectors.largest([*measured, found.row_weights * leftover]),
            condition=jnp.max(inverse_values) * vectors.reciprocal(inverse_values[0]),
            inverse_norm=jnp.zeros_like(step[0]),
            finite=jnp.all(found.row_weights > 0),
        )
