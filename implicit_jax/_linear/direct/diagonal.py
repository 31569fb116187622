"""A diagonal Jacobian: one product to find it, and one division to solve."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from implicit_jax._linear.algebra import Operator, computed_once, magnitude, peaks_and_sums, vectors
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors, measured
from implicit_jax._linear.method import Findings, Question


@dataclass(frozen=True)
class Diagonal(DirectMethod):
    name = "Sparse"
    entrywise = True

    def decompose(self, operator: Operator) -> MatrixFactors:
        ones = jnp.ones(operator.domain.size, operator.domain.dtype)
        diagonal = operator.flat_product(not operator.supports(False))(ones)
        diagonal = computed_once(diagonal)
        rows = vectors.reciprocal(magnitude(diagonal))
        return MatrixFactors(diagonal, rows, lambda: ones, lambda v: jnp.abs(diagonal) * v)

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        return b / data

    def is_cheap(self, size: int) -> bool:
        return True

    def examine(self, operator: Operator, found: MatrixFactors, question: Question) -> Findings:
        residual, diagonal = operator.flat_residual(), found.data
        step = measured(operator, question, operator.domain.unflatten(residual / diagonal))
        root_size, residual_size, step_size, inverse_norm, norm = peaks_and_sums(
            [measured(operator, question, operator.root), residual, step, 1 / diagonal, diagonal]
        )
        condition = jnp.where(jnp.isfinite(inverse_norm), 1, inverse_norm)
        finite = jnp.isfinite(norm)
        return Findings(root_size, residual_size, step_size, condition, inverse_norm, finite)


@dataclass(frozen=True)
class Division(Diagonal):
    """One unknown. No pattern is assumed, so a derivative from AD needs no check."""

    name = "Dense"
    entrywise = False

    def tolerance(self, eps: float) -> None:
        return None
