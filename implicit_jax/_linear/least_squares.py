"""The minimum-norm solution of a consistent system of any shape and rank."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base.members import only_where
from implicit_jax._linear import lu, vectors
from implicit_jax._linear.dense import dense_matrix, require_dense_fits
from implicit_jax._linear.direct import Decomposition, DirectMethod
from implicit_jax._linear.lapack import in_chunks
from implicit_jax._linear.matrix import multiply
from implicit_jax._linear.method import Choice, Factors, Findings, Question
from implicit_jax._linear.operator import Operator, Structure
from implicit_jax._linear.protocol import BuiltIn
from implicit_jax._linear.scaling import equilibrate
from implicit_jax._linear.space import Space, Vector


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


class _Inverse(NamedTuple):
    """`(WA)⁺W = rightᵀ diag(values) leftᵀ` for the row weights `W`. Dropped values are zero."""

    left: jax.Array
    values: jax.Array
    right: jax.Array
    weights: jax.Array

    @property
    def rank(self) -> jax.Array:
        return jnp.sum(self.values > 0)


class NullSpaces(NamedTuple):
    """Whether `A` and `Aᵀ` have one, and the row weights under which the residual is least."""

    of_matrix: jax.Array
    of_transpose: jax.Array
    weights: Vector


def null_spaces(domain: Space, codomain: Space, factors: Factors) -> NullSpaces:
    """Read the factors that `LeastSquares` made."""
    inverse, rank = factors.state, factors.state.rank
    return NullSpaces(rank < domain.size, rank < codomain.size, codomain.unflatten(inverse.weights))


@dataclass(frozen=True)
class _PseudoInverse(DirectMethod):
    name: ClassVar[str] = "LeastSquares"
    generalised: ClassVar[bool] = True

    def decompose(self, operator: Operator) -> Decomposition:
        matrix, eps = dense_matrix(operator), operator.domain.eps
        sizes = vectors.largest_along(matrix, 1)
        rows, ones = vectors.reciprocal(sizes), jnp.ones_like(matrix[0])
        matrix = jnp.where(jnp.isfinite(sizes)[:, None], matrix, 0)
        # Weights leave a consistent system's solution alone, and keep small rows above the
        # cutoff. Even rows go without, so that the result is the plain pseudo-inverse.
        inverse = _invert(matrix, jnp.where(_uneven(rows, eps), rows, jnp.min(rows)), ones, eps)

        def with_even_columns() -> tuple[_Inverse, jax.Array]:
            (before,), (after,), _ = equilibrate(
                lambda x: [multiply(matrix, x[0], len(rows))],
                lambda b: [multiply(matrix, b[0], len(ones), transpose=True)],
                [ones],
                [rows],
            )
            scaled = _invert(matrix, before, after, eps)
            # Scaling columns would change which solution is least, so there must be only one.
            unique = (scaled.rank == len(ones)) & jnp.all(rows > 0)
            return jax.tree.map(partial(jnp.where, unique), (scaled, before), (inverse, rows))

        column_sizes = vectors.largest_along(rows[:, None] * matrix, 0)
        if len(rows) >= len(ones):
            inverse, rows = only_where(
                _uneven(column_sizes, eps), with_even_columns, (inverse, rows)
            )
        columns = vectors.reciprocal(column_sizes)
        return Decomposition(inverse, rows, lambda: columns, partial(lu.absolute_product, matrix))

    def solve_flat(self, state: Any, b: jax.Array, transpose: bool) -> jax.Array:
        first, last = (state.right, state.left) if transpose else (state.left.T, state.right.T)
        return multiply(last, state.values * multiply(first, b, len(first)), len(last))

    def examine(self, operator: Operator, found: Decomposition, question: Question) -> Findings:
        residual = operator.flat_residual()
        step = self.solve_flat(found.state, residual, False)
        # No step removes this part. The row weights put it in the units of `y`.
        leftover = residual - operator.flat_product(False)(step)
        measured = operator.domain.unflatten(step)[: question.measured]
        inverse_values = found.state.values
        return Findings(
            root_size=vectors.largest(operator.root[: question.measured]),
            residual_size=vectors.largest([residual]),
            step=vectors.largest([*measured, found.row_weights * leftover]),
            condition=jnp.max(inverse_values) * vectors.reciprocal(inverse_values[0]),
            inverse_norm=jnp.zeros_like(step[0]),
            finite=jnp.all(found.row_weights > 0),
        )


def _uneven(sizes: jax.Array, eps: float) -> jax.Array:
    return jnp.max(sizes) * eps ** (1 / 3) > jnp.min(sizes)


@in_chunks(lambda matrix: 20 * matrix.size * max(matrix.shape))
def _svd(matrix: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


def _invert(matrix: jax.Array, rows: jax.Array, columns: jax.Array, eps: float) -> _Inverse:
    columns = columns[None, :]
    left, values, right = _svd(rows[:, None] * matrix * columns)
    kept = values > 4 * max(matrix.shape) * eps * values[0]
    inverse_values = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
    return _Inverse(rows[:, None] * left, inverse_values, right * columns, rows)
