"""What solvers that never see the entries of `A` share: scaling and the Newton step, by probes."""

from typing import Any

import jax
import jax.numpy as jnp

from implicit_jax._base import only_where
from implicit_jax._linear.algebra import Operator, Vector, vectors
from implicit_jax._linear.algebra.scaling import scale_map
from implicit_jax._linear.method import Advice, Factors, Findings, Method, Question

_STEP_RTOL = 1e-2
# No iteration can solve a worse `A`, so the Newton step is at most this times the scaled residual.
_WORST_CONDITION = 1e9


class MatrixFreeMethod(Method):
    direct = False
    advice = Advice(
        "A may be singular. If not, raise max_steps, add a preconditioner, or use ij.GMRES() with "
        "a longer restart, ij.Sparse() or ij.Dense(). CG needs a symmetric definite A."
    )

    def prepare(self, operator: Operator) -> Any:
        """The method's own part of the factors."""
        return None

    def weigh(self, operator: Operator) -> tuple[Factors, jax.Array]:
        """The factors, and whether a row or a column is zero."""
        rows, columns, empty = scale_map(operator)
        return Factors(self.prepare(operator), rows, columns), empty

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        factors, empty = self.weigh(operator)
        if question is None:
            return factors, None
        findings = findings_by_probes(self, operator, factors, question)
        return factors, findings._replace(condition=jnp.where(empty, jnp.inf, findings.condition))


def findings_by_probes(
    method: Method, operator: Operator, factors: Factors, question: Question
) -> Findings:
    """What the weights and one rough solve tell. The condition is left at zero."""
    zero, residual = jnp.zeros((), operator.domain.dtype), operator.residual()
    root_size = vectors.largest(operator.root[: question.measured])
    step, correction = zero, None
    if question.root_tol is not None or question.thorough:
        step, correction = _step(method, operator, factors, question, root_size, residual)
    finite = vectors.every([part > 0 for part in factors.weights(False) + factors.weights(True)])
    return Findings(root_size, vectors.largest(residual), step, zero, zero, finite, correction)


def _step(
    method: Method,
    operator: Operator,
    factors: Factors,
    question: Question,
    root_size: jax.Array,
    residual: Vector,
) -> tuple[jax.Array, Vector]:
    """Estimate the Newton step by a rough solve, unless the residual is plainly too small."""
    limit = question.step_limit(root_size)
    size = vectors.largest(vectors.multiply(factors.weights(False), residual))
    if_well_conditioned = size * vectors.largest(factors.weights(True))
    guess = vectors.multiply(
        factors.weights(True), vectors.multiply(factors.weights(False), residual)
    )
    rounding = 16 * operator.domain.eps * root_size
    negligible = jnp.minimum(rounding, limit / 100)
    negligible = jnp.maximum(negligible, limit / _WORST_CONDITION)

    def solve_roughly() -> tuple[jax.Array, Vector]:
        transpose = not operator.supports(False)
        b = vectors.scale(1 / size, residual)
        step = method.estimate(operator, factors, b, transpose, _STEP_RTOL)
        # A stalled iteration returns too short a step, and a broken one returns NaN.
        moved = vectors.largest(step)
        usable = jnp.isfinite(moved) & (moved > 0)
        measured = size * vectors.largest(step[: question.measured])
        correction = vectors.select(usable, vectors.scale(size, step), guess)
        return jnp.where(usable, measured, if_well_conditioned), correction

    needed = if_well_conditioned > (0 if question.thorough else negligible)
    return only_where(needed & jnp.isfinite(size), solve_roughly, (if_well_conditioned, guess))
