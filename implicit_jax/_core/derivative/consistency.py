"""Whether a right-hand side lies in the range of a singular `A`.

`Aẏ = -Bẋ` has a solution exactly when a root survives the change in `x`. With a gauge, `Aᵀu = ȳ`
has one exactly when the loss is constant along the family of roots. The test depends on how the
system was made solvable. It reads the residual of a shifted or least-squares solve, or the slack
variables of a bordered one.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from implicit_jax._base import only_where, select
from implicit_jax._core import Cause, Check, Evidence, Messages, Outcome, System, Verdict
from implicit_jax._core.linearise import random_tangents
from implicit_jax._linear.algebra import Operator, Vector, term_sizes, vectors
from implicit_jax._linear.method import Factors
from implicit_jax._linear.refinement import residual_and_terms
from implicit_jax._linear.singular.gauge import shift_for_gap
from implicit_jax._linear.singular.shifted import weighted_sum
from implicit_jax._linear.solve import checked_solve

# The slack may always carry this fraction of the equations' terms, however accurate the solver.
_MIN_SLACK_RTOL = 1e-3
# A shifted solve fails if the shift accounts for this fraction of `b`.
_MAX_SHIFT_EFFECT = 0.5
# At first order, a `b` within this many `eps` of the residual's terms counts as noise.
_NOISE_ROUNDINGS = 16
# The largest multiple of the residual that a cotangent can be and still count as noise.
_MAX_RESIDUAL_MULTIPLE = 100
_OR_TOO_HARD = (
    " If that cannot be, A may be too ill conditioned for {dtype}, for {solver}, or for so rough a "
    "root: try float64, a direct solver, or polish=True."
)
MESSAGES = {
    Cause.NOT_INVARIANT: (
        "gauge=True, but the loss is not invariant along the family of roots, so it has no "
        "derivative: a fraction {miss:.3g} of its gradient in y cannot be matched. Use only what "
        "is the same for all roots, such as differences, or fix one root with conserved=."
        + _OR_TOO_HARD
    ),
    Cause.NO_TANGENT: (
        "the equations are inconsistent along this tangent: {miss:.3g} of it cannot be balanced by "
        "any change in y. Move the arguments only in ways that keep the symmetry or the "
        "conservation law, such as a stochastic matrix through a softmax." + _OR_TOO_HARD
    ),
}


def unbalanced(operator: Operator, x: Vector, b: Vector, weights: Vector) -> Vector:
    """`|Ax - b|` in each equation, relative to the largest entry of `b`. Both are weighted."""
    left = vectors.multiply(weights, vectors.subtract(operator.true_product(False)(x), b))
    unit = vectors.reciprocal(vectors.largest(vectors.multiply(weights, b)))
    return [unit * jnp.abs(part) for part in left]


class IsConsistent(Check):
    """Whether `Bẋ` lies in the range of `A`, for a random `ẋ`.

    Reverse mode never forms `Bẋ`, so its solve cannot notice this by itself.
    """

    directional = True

    messages: ClassVar[Messages] = {
        Cause.INCONSISTENT: (
            "the linear solve by {solver} did not converge, because the equations are "
            "inconsistent: {miss:.3g} of a change in the arguments cannot be balanced by any "
            "change in y. Remove the conflicting equations, or use implicit_minimum for a "
            "least-squares fit."
        ),
    }

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        system, point, active, operator, factors, *_ = evidence
        if not (system.method.traits.pseudo_inverse and any(active)):
            return Verdict.passed(), {}
        dots = random_tangents(select(point.arguments, active))
        b = system.apply_b(point, active, dots)
        x = checked_solve(system.method, operator, factors, b, False)[0]
        miss = vectors.largest(unbalanced(operator, x, b, factors.weights(False)))
        return Verdict.of(miss > system.state.eps**0.5, Cause.INCONSISTENT, miss), {}


def judge_gauge(
    system: System,
    operator: Operator,
    factors: Factors,
    x: Vector,
    b: Vector,
    transpose: bool,
    higher: bool,
    step: Vector | None,
) -> Verdict:
    """Check a solve with `gauge=True`. `higher` marks a second or higher derivative.

    The loss is taken at the solver's root, but `A` one `step` further, where a curved family of
    roots has another direction. The tolerance allows for that.
    """
    traits, eps = system.method.traits, system.state.eps
    shift, weights = factors.data.size, factors.weights(transpose)
    unit = vectors.reciprocal(weighted_sum(weights, b))
    left, terms = (
        unit * weighted_sum(weights, each)
        for each in residual_and_terms(operator.true_product(transpose), x, b)
    )
    level = jnp.maximum(max(eps**0.5, traits.plain_tolerance or traits.allowed(eps)), shift)
    if step is not None:
        relative_step = vectors.largest(step) * vectors.reciprocal(vectors.largest(operator.root))
        level = jnp.maximum(level, shift_for_gap(relative_step, eps))
    # Away from the exact root, an iterative solver can match any `b` with `x` of size `1 / shift`.
    solved = (left <= level + 2 * eps * terms) & (shift * terms < _MAX_SHIFT_EFFECT)
    relative_miss = jnp.where(solved | (unit == 0), 0, jnp.fmin(jnp.fmax(left, shift * terms), 1))
    cause = Cause.NOT_INVARIANT if transpose else Cause.NO_TANGENT
    # At higher orders the terms of `b` may cancel and leave noise. At first order that happens to a
    # cotangent if the loss is the objective that `y` minimises, since `b` is then the residual.
    suspect = relative_miss > 0
    may_be_noise: Any = True
    if transpose and not higher:
        may_be_noise = operator.domain is operator.codomain and _is_along_residual(operator, b)
    failed = only_where(suspect & may_be_noise, lambda: ~_is_noise(operator, b, level), suspect)
    return Verdict.of(failed, cause, relative_miss)


def judge_slack(system: System, operator: Operator, x: Vector, b: Vector) -> Verdict:
    """Fail if a tangent needs a nonzero slack `μ`, which the true equations do not have."""
    level = max(system.method.traits.allowed(system.state.eps), _MIN_SLACK_RTOL)
    product = operator.true_product(False)
    taken = vectors.largest(product([*vectors.zeros_like(x[:-1]), x[-1]]))
    relative_miss = taken * vectors.reciprocal(
        vectors.largest(b[:-1] + term_sizes(product, x)[:-1])
    )
    noise = _is_noise(operator, b, system.state.eps**0.5)
    return Verdict.of(
        (relative_miss > level) & jnp.isfinite(relative_miss) & ~noise,
        Cause.NO_TANGENT,
        relative_miss,
    )


def judge_redundant(operator: Operator, b: Vector, excess: jax.Array, higher: bool) -> Verdict:
    """With dependent equations, an `excess` residual means that `b` breaks their dependence."""
    eps = operator.domain.eps

    def unexplained() -> jax.Array:
        return ~_is_noise(operator, b, eps ** (2 / 3) if higher else _NOISE_ROUNDINGS * eps)

    failed = only_where(excess > 0, unexplained, jnp.bool_(False))
    return Verdict.of(failed, Cause.NO_TANGENT, excess)


def _is_noise(operator: Operator, b: Vector, level: jax.Array | float) -> jax.Array:
    """Whether all of `b` is below the accuracy of the residual's terms, as after they cancel."""
    terms = term_sizes(operator.true_product(not operator.supports(False)), operator.root)
    return vectors.largest(b) <= level * vectors.largest(terms)


def _is_along_residual(operator: Operator, b: Vector) -> jax.Array:
    """Whether `b` is about a modest multiple of the residual."""
    residual = operator.residual()
    sizes = [vectors.largest(each) for each in (b, residual)]
    first, second = (
        vectors.scale(vectors.reciprocal(size), each)
        for size, each in zip(sizes, (b, residual), strict=True)
    )
    cosine = vectors.dot(first, second) / (vectors.norm(first) * vectors.norm(second))
    # Short vectors can be nearly parallel by chance, so they need a larger cosine.
    parallel = cosine**2 > min(0.25 + 2 / operator.domain.size, 0.9)
    return parallel & (sizes[0] <= _MAX_RESIDUAL_MULTIPLE * sizes[1])
