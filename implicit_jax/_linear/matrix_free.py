"""What solvers that never see the entries of `A` share: scaling and the Newton step, by probes."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from implicit_jax._base.members import only_where
from implicit_jax._linear import vectors
from implicit_jax._linear.method import Factors, Findings, Method, Question
from implicit_jax._linear.operator import LinearMap, Operator
from implicit_jax._linear.space import Vector

_PROBES = 3
_STEP_RTOL = 1e-2
# A residual this far below the limit on the step is safe for any `A` that an iteration can solve.
_WORST_CONDITION = 1e9


class MatrixFreeMethod(Method):
    direct: ClassVar[bool] = False

    @abc.abstractmethod
    def prepare(self, operator: Operator) -> Any:
        """The method's own part of the factors."""

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        rows = columns = vectors.each(jnp.ones_like, operator.root)
        if operator.supports(False):
            rows = _weights(operator.product(False), operator.root)
        if operator.supports(True):
            transposed = operator.product(True)
            columns = _weights(lambda v: transposed(vectors.multiply(rows, v)), operator.root)
        factors = Factors(self.prepare(operator), rows, columns)
        if question is None:
            return factors, None
        zero = jnp.zeros((), operator.domain.dtype)
        step = zero if question.step_limit is None else self._step(operator, factors, question)
        finite = vectors.total([jnp.logical_not(part > 0) for part in rows + columns]) == 0
        return factors, Findings(step, zero, zero, finite)

    def _step(self, operator: Operator, factors: Factors, question: Question) -> jax.Array:
        """Estimate the Newton step by a rough solve, unless the residual is plainly too small."""
        assert question.step_limit is not None
        residual = operator.residual()
        size = vectors.largest(vectors.multiply(factors.weights(False), residual))
        if_well_conditioned = size * vectors.largest(factors.weights(True))
        rounding = 16 * operator.domain.eps * vectors.largest(operator.root)
        negligible = jnp.minimum(rounding, question.step_limit / 100)
        negligible = jnp.maximum(negligible, question.step_limit / _WORST_CONDITION)

        def solve_roughly() -> jax.Array:
            transpose = not operator.supports(False)
            b = vectors.scale(1 / size, residual)
            step = self.solve(operator, factors, b, transpose, _STEP_RTOL)
            # A stalled iteration returns too short a step, and a broken one returns NaN.
            moved = vectors.largest(step)
            usable = jnp.isfinite(moved) & (moved > 0)
            return jnp.where(
                usable, size * vectors.largest(step[: question.measured]), if_well_conditioned
            )

        needed = if_well_conditioned > (0 if question.sharp else negligible)
        return only_where(needed & jnp.isfinite(size), solve_roughly, if_well_conditioned)


def _weights(product: LinearMap, like: Vector) -> Vector:
    """Weights that bring the rows of a linear map to about one; zero where one is not finite.

    Sizes from a few probes are noisy, and noise would spread a clustered spectrum. So all rows
    get the same weight unless they differ by more than noise can explain.
    """
    images = jax.vmap(lambda seed: product(vectors.probe(like, seed)))(jnp.arange(_PROBES))
    sizes = [sum(jnp.abs(image[k]) for k in range(_PROBES)) / _PROBES for image in images]
    count = sum(part.size for part in like)
    mean = vectors.total(vectors.scale(1 / count, sizes))
    noise_floor = min(1 / 32, (0.01 / count) ** (1 / _PROBES))
    outliers = vectors.total([(size < noise_floor * mean) | (size > 32 * mean) for size in sizes])
    weights = [vectors.reciprocal(jnp.where((outliers > 0) & (s > 0), s, mean)) for s in sizes]
    return vectors.fill(~jnp.isfinite(mean), 0, weights)
