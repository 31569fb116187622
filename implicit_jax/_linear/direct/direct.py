"""What all factorisations share: flat vectors, the condition estimate and the Newton step."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base.turns import rarely
from implicit_jax._linear.algebra import Operator, Vector, magnitude, peaks_and_sums, vectors
from implicit_jax._linear.direct.refinement import keeping_digits
from implicit_jax._linear.method import SETTLED_SHARE, Factors, Findings, Method, Question


class MatrixFactors(NamedTuple):
    """The factors of `A`, and what is known of its entries while they are at hand.

    Attributes:
        data: What `DirectMethod.solve_flat` needs.
        row_weights: As in `Factors`, flat. A row that is not finite weighs zero.
        column_weights: Computes those, for the methods that check their solves.
        absolute_product: `v -> |A| v`.
        inverse_bound: If one comes cheap, a number or a flat array whose maximum bounds
            `‖(RA)⁻¹‖∞` from above, for the row weights `R`.
    """

    data: Any
    row_weights: jax.Array
    column_weights: Callable[[], jax.Array]
    absolute_product: Callable[[jax.Array], jax.Array]
    inverse_bound: jax.Array | None = None


class DirectMethod(Method):
    @abc.abstractmethod
    def decompose(self, operator: Operator) -> MatrixFactors: ...

    @abc.abstractmethod
    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array: ...

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        found = self.decompose(operator)
        factors, findings = self.conclude(operator, found, question)
        if findings is None:
            return factors, None
        terms = found.absolute_product(jnp.abs(operator.domain.flatten(operator.root)))
        return factors, findings._replace(terms=operator.codomain.unflatten(terms))

    def conclude(
        self, operator: Operator, found: MatrixFactors, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        """What `factor` returns, from a decomposition."""
        factors = Factors(found.data)
        if question is None:
            return factors, None
        if self.tolerance(operator.domain.eps) is not None:
            rows = operator.codomain.unflatten(found.row_weights)
            factors = Factors(found.data, rows, operator.domain.unflatten(found.column_weights()))
        return factors, self.examine(operator, found, question)

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        inverse = functools.partial(self.estimate, operator, factors, transpose=transpose)
        if self.entrywise or operator.domain.size == 1:
            return inverse(b)
        regular: Any = True
        if self.pseudo_inverse:
            # With a null space, a residual is left that no step can remove.
            null = self.null_spaces(operator.domain, operator.codomain, factors)
            regular = ~(null.of_matrix | null.of_transpose)
        return keeping_digits(operator, inverse, b, transpose, regular)

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        source, target = operator.spaces(transpose)
        return source.unflatten(self.solve_flat(factors.data, target.flatten(b), transpose))

    def examine(self, operator: Operator, found: MatrixFactors, question: Question) -> Findings:
        """Use the cheap bound where it shows that all is well, and estimate by solves elsewhere."""
        if found.inverse_bound is None or question.thorough:
            return self._estimate(operator, found, question)
        residual, root = operator.flat_residual(), measured(operator, question, operator.root)
        each_bound = jnp.broadcast_to(found.inverse_bound, root.shape)
        root_size, residual_size, weighted, bound = peaks_and_sums(
            [root, residual, found.row_weights * residual, each_bound]
        )
        step = bound * weighted
        settled = bound * operator.domain.eps < SETTLED_SHARE
        settled &= step <= question.step_limit(root_size)
        bounds = (step, bound, jnp.ones_like(settled))

        def estimates() -> tuple[jax.Array, ...]:
            findings = self._estimate(operator, found, question)
            return findings.step, findings.condition, findings.finite

        step, condition, finite = rarely(~settled, estimates, bounds)
        return Findings(root_size, residual_size, step, condition, jnp.zeros_like(step), finite)

    def _estimate(self, operator: Operator, found: MatrixFactors, question: Question) -> Findings:
        """Find the Newton step and the condition number, in two solves.

        With `Av = z` for a scattered `z`, and `Aᵀu = sign(v)`, a relative change of `δ` in each
        entry of `A` moves `‖v‖₁` by up to `δ |u|ᵀ|A||v|`. That ratio, unlike `‖A‖‖A⁻¹‖`, is
        large only if no scaling makes `A` well conditioned. Near a singular `A`, `u` and `v`
        are its null vectors and the estimate is sharp. But rounding in the factors also fills the
        zero block of a saddle-point matrix. The error that this leaves in `‖v‖₁` is `uᵀ(Av - z)`.
        """
        residual = operator.flat_residual()
        scattered = vectors.probe([residual])[0] / found.row_weights
        v, step = jax.vmap(lambda b: self.solve_flat(found.data, b, False))(
            jnp.stack([scattered, residual])
        )
        u = self.solve_flat(found.data, jnp.sign(v), True)
        step = measured(operator, question, operator.domain.unflatten(step))
        broken = (found.row_weights == 0).astype(v.dtype)
        left = operator.flat_product(False)(v) - scattered if operator.supports(False) else 0
        root_size, residual_size, step_size, any_broken, peak, length, moved, error, reach = (
            peaks_and_sums(
                [measured(operator, question, operator.root), residual, step, broken, v],
                [
                    jnp.abs(v),
                    jnp.abs(u) * found.absolute_product(jnp.abs(v)),
                    u * left,
                    jnp.abs(u * scattered),
                ],
            )
        )
        # If `v` is of modest size, an error in it comes from a wrong pattern, and is reported so.
        eps = operator.domain.eps
        moved = jnp.maximum(
            moved, jnp.where(eps * reach * peak > 1e-3 * length, jnp.abs(error) / eps, 0)
        )
        inverse_norm = jnp.zeros_like(length)
        if question.thorough:
            inverse_norm = magnitude(vectors.norm([u]) * vectors.norm([v / length]))
        condition = magnitude(moved / length)
        return Findings(
            root_size, residual_size, step_size, condition, inverse_norm, any_broken == 0
        )


def measured(operator: Operator, question: Question, vector: Vector) -> jax.Array:
    """`vector`, flat, with zeros for the arrays that the root check leaves out."""
    count = question.measured
    return operator.domain.flatten(vector[:count] + vectors.zeros_like(vector[count:]))
