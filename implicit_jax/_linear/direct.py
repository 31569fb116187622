"""What all factorisations share: flat vectors, the condition estimate and the Newton step."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base.members import only_where
from implicit_jax._linear import vectors
from implicit_jax._linear.method import SINGULAR_SHARE, Factors, Findings, Method, Question
from implicit_jax._linear.operator import Operator
from implicit_jax._linear.space import Vector


class Decomposition(NamedTuple):
    """The factors of `A`, and what is known of its entries while they are at hand.

    Attributes:
        state: What `DirectMethod.solve_flat` needs.
        row_weights, column_weights: As in `Factors`, flat. A row that is not finite weighs zero.
        weigh: `|u|ᵀ |A| |v|`, given `|u|` and `|v|`.
        inverse_bound: An upper bound on `‖(RA)⁻¹‖∞` for the row weights `R`, if one comes cheap.
    """

    state: Any
    row_weights: jax.Array
    column_weights: jax.Array
    weigh: Callable[[jax.Array, jax.Array], jax.Array]
    inverse_bound: jax.Array | None = None


class DirectMethod(Method):
    @abc.abstractmethod
    def decompose(self, operator: Operator) -> Decomposition: ...

    @abc.abstractmethod
    def solve_flat(self, state: Any, b: jax.Array, transpose: bool) -> jax.Array: ...

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        found = self.decompose(operator)
        factors = Factors(found.state)
        if question is None:
            return factors, None
        if self.tolerance(operator.domain.eps) is not None:
            rows = operator.codomain.unflatten(found.row_weights)
            factors = Factors(found.state, rows, operator.domain.unflatten(found.column_weights))
        return factors, self.examine(operator, found, question)

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        source, target = operator.spaces(transpose)
        return source.unflatten(self.solve_flat(factors.state, target.flatten(b), transpose))

    def examine(self, operator: Operator, found: Decomposition, question: Question) -> Findings:
        """Settle the question by the cheap bound where it suffices, and by solves elsewhere."""
        if found.inverse_bound is None or question.sharp:
            return self._estimate(operator, found, question)
        bound = found.inverse_bound
        step = bound * vectors.largest([found.row_weights * operator.flat_residual()])
        settled = bound * operator.domain.eps < SINGULAR_SHARE / 1000
        if question.step_limit is not None:
            settled &= step <= question.step_limit
        bounds = Findings(step, bound, jnp.zeros_like(bound), jnp.ones_like(settled))
        return only_where(~settled, lambda: self._estimate(operator, found, question), bounds)

    def _estimate(self, operator: Operator, found: Decomposition, question: Question) -> Findings:
        """Find the Newton step and the condition number, in two solves.

        With `Av = z` for a scattered `z`, and `Aᵀu = sign(v)`, a relative change of `δ` in each
        entry of `A` moves `‖v‖₁` by up to `δ |u|ᵀ|A||v|`. That ratio, unlike `‖A‖‖A⁻¹‖`, is
        large only if no scaling makes `A` well conditioned. Near a singular `A`, `u` and `v`
        are its null vectors and the estimate is sharp.
        """
        residual = operator.flat_residual()
        scattered = vectors.probe([residual])[0] / found.row_weights
        v, step = jax.vmap(lambda b: self.solve_flat(found.state, b, False))(
            jnp.stack([scattered, residual])
        )
        v = v / vectors.largest([v])
        u = self.solve_flat(found.state, jnp.sign(v), True)
        length = jnp.sum(jnp.abs(v))
        return Findings(
            step=vectors.largest(operator.domain.unflatten(step)[: question.measured]),
            condition=vectors.largest([found.weigh(jnp.abs(u), jnp.abs(v)) / length]),
            inverse_norm=vectors.largest([vectors.norm([u]) * vectors.norm([v]) / length]),
            finite=jnp.all(found.row_weights > 0),
        )
