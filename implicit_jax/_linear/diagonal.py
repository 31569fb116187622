"""A diagonal Jacobian: one product to find it, and one division to solve."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from implicit_jax._linear import vectors
from implicit_jax._linear.direct import Decomposition, DirectMethod
from implicit_jax._linear.method import Findings, Question
from implicit_jax._linear.operator import Operator


@dataclass(frozen=True)
class Diagonal(DirectMethod):
    name: ClassVar[str] = "Sparse"

    def decompose(self, operator: Operator) -> Decomposition:
        ones = jnp.ones(operator.domain.size, operator.domain.dtype)
        diagonal = operator.flat_product(not operator.supports(False))(ones)
        rows = jnp.where(jnp.isnan(diagonal), 0, vectors.reciprocal(jnp.abs(diagonal)))
        return Decomposition(diagonal, rows, ones, lambda u, v: jnp.sum(u * jnp.abs(diagonal) * v))

    def solve_flat(self, state: Any, b: jax.Array, transpose: bool) -> jax.Array:
        return b / state

    def examine(self, operator: Operator, found: Decomposition, question: Question) -> Findings:
        step = operator.flat_residual() / found.state
        inverse_norm = vectors.largest([1 / found.state])
        return Findings(
            step=vectors.largest(operator.domain.unflatten(step)[: question.measured]),
            condition=jnp.where(jnp.isfinite(inverse_norm), 1, inverse_norm),
            inverse_norm=inverse_norm,
            finite=jnp.all(jnp.isfinite(found.state)),
        )
