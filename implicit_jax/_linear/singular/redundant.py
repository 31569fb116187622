"""Optimality conditions whose active constraints may be dependent.

The multipliers are then not unique, but `y` still is. A tiny shift of their zero block makes the
matrix regular without hiding any freedom in `y`, and refinement takes the shift out again.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, on_mesh, only_where
from implicit_jax._linear.algebra import LinearMap, Operator, Vector, vectors
from implicit_jax._linear.direct.refinement import refine
from implicit_jax._linear.method import Factors, Findings, Question
from implicit_jax._linear.singular import shifted as shifting


def shift_size(eps: float) -> float:
    """Rounding divided by this is still small beside the multipliers."""
    return eps ** (2 / 3)


@dataclass(frozen=True)
class Redundant(shifting.AroundShifted):
    """The multipliers are the last array of the state.

    The operator's `solver_constants` are two vectors: the shift, which is zero if the constraints
    are independent, and weights for the rows.
    """

    def may_be_redundant(self, operator: Operator) -> jax.Array:
        return vectors.some([_constants(operator)[0][-1] != 0])

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        shift, weights = _constants(operator)
        inner, findings = self.inner.factor(shifting.shifted(operator, shift), question)
        return Factors(inner, weights, weights), findings

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        eps, how = operator.domain.eps, self.inner.estimate if self.direct else self.inner.solve
        inverse = _inverse(how, operator, factors, transpose, rtol)
        flip = not operator.supports(False)
        product = operator.product(flip)
        aim = eps**0.85 if self.direct else max(rtol, self.inner.tolerance(eps) or 0)
        x = shifting.converge(product, inverse, b, b, factors.weights(transpose), aim)[0]
        if not self.direct:
            return x
        at_risk = vectors.is_spread(x[:-1], eps, zeros_count=False)
        at_risk &= ~self.may_be_redundant(operator)
        return only_where(at_risk, lambda: refine(operator, inverse, b, flip, x), x)

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        """A part of `b` that `A` cannot match gives huge multipliers. A solve for `Ax` has none."""
        inverse = _inverse(self.inner.estimate, operator, factors, transpose, rtol)
        product = operator.product(not operator.supports(False))
        passes = 1 + any_member(self.may_be_redundant(operator)).astype(jnp.int32)

        def again(_: Any, carried: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            x = inverse(carried[1])
            return x, product(x)

        return lax.fori_loop(0, passes, again, on_mesh((b, b)))[0]


def _inverse(
    solve: Callable[..., Vector], operator: Operator, factors: Factors, transpose: bool, rtol: float
) -> LinearMap:
    shifted = shifting.shifted(operator, _constants(operator)[0])
    return functools.partial(solve, shifted, factors.data, transpose=transpose, rtol=rtol)


def _constants(operator: Operator) -> tuple[Vector, Vector]:
    both, count = list(operator.solver_constants), len(operator.root)
    return both[:count], both[count:]
