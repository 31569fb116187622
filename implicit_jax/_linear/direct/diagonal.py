"""A diagonal Jacobian: one product to find it, and one division to solve."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from implicit_jax._linear.algebra import Operator, computed_once, magnitude, vectors
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Traits


@dataclass(frozen=True)
class Diagonal(DirectMethod):
    trusted: bool = True

    @property
    def traits(self) -> Traits:
        return Traits("Sparse", entrywise=True, cheap=True, stable=self.trusted)

    def decompose(self, operator: Operator, sizes: jax.Array) -> MatrixFactors:
        ones = jnp.ones_like(sizes)
        diagonal = computed_once(operator.flat_product(not operator.supports(False))(ones))
        condition = jnp.where(jnp.isfinite(1 / diagonal), ones, jnp.inf)
        rows, terms = vectors.reciprocal(magnitude(diagonal)), jnp.abs(diagonal) * sizes
        return MatrixFactors(diagonal, rows, ones, terms, condition, ones[0])

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        return b / data


@dataclass(frozen=True)
class Division(Diagonal):
    """One unknown."""

    traits = Traits("Dense", cheap=True, stable=True)
