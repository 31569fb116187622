"""The checks that a constrained minimum adds, with their messages."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from implicit_jax._base import only_where, select
from implicit_jax._core import Cause, Check, Evidence, Messages, Outcome, Verdict
from implicit_jax._core.checks import IsFinite
from implicit_jax._core.derivative.consistency import unbalanced
from implicit_jax._core.linearise import random_tangents
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.singular.redundant import may_be_redundant
from implicit_jax._linear.solve import refine

SMOOTH_ADVICE = (
    "The objective and the active constraints must be smooth at the solution. For a kink, as of "
    "abs, max or a norm at zero, or of eigenvalues that meet, give the projection onto the set to "
    'implicit_fixed_point: see "Constraints with a kink" in the manual.'
)
_DEGENERATE = (
    "the derivative is not unique. The active constraints are dependent, and {miss:.3g} of a "
    "change in the arguments cannot keep them all, so the minimiser has a kink or no longer "
    "exists. Compute what moves together from one argument inside the constraints, remove the "
    "redundant ones, or perturb the data."
)


class HasSettled(Check):
    """Its data is the verdict of the search."""

    messages: ClassVar[Messages] = {
        Cause.UNSETTLED: (
            "the active set did not settle, so the solver's answer is not a root of the optimality "
            "conditions: no set was found that keeps every constraint and pushes outwards. The "
            "last try changed {miss:.0f}. " + SMOOTH_ADVICE + " If all are smooth, check that the "
            "problem is feasible and bounded, that the solver succeeded, and that it imposes "
            "inequality(y) >= 0. Then tighten it, or use float64."
        ),
        Cause.NOT_FINITE: IsFinite.messages[Cause.NOT_FINITE] + " " + SMOOTH_ADVICE,
        Cause.SINGULAR: (
            "the optimality conditions are singular, with a condition number of about {miss:.3g}. "
            "The minimiser is not unique, as when a linear program is optimal along an edge: add a "
            "small quadratic term, or pass gauge=True if you use only what all minimisers share. A "
            "linear_solver of your own also needs independent active constraints."
            "{precision_advice}{solver_advice.singular}"
        ),
    }

    def run(self, evidence: Evidence, data: Verdict) -> Outcome:
        return data, {}


class KeepsItsConstraints(Check):
    """Whether a scattered `ẋ` lets dependent constraints all stay active. Reverse mode cannot tell.

    Dependent equalities are excused: off the changes that keep them there is no minimiser at all,
    and the caller may allow only those. Its data is `ActiveSet.nudge` and `ActiveSet.weights`.
    """

    directional = True
    messages: ClassVar[Messages] = {
        Cause.INCONSISTENT: _DEGENERATE,
        Cause.NO_TANGENT: _DEGENERATE + " If none is redundant, they are too hard for {solver}.",
    }

    def run(self, evidence: Evidence, data: tuple[Vector, Vector]) -> Outcome:
        system, point, active, operator, factors, *_ = evidence
        method, last = system.method, len(data[0]) - 1
        possible = jnp.bool_(True) if system.gauge else may_be_redundant(method, operator)
        if possible is None or not any(active) or not operator.supports(False):
            return Verdict.passed(), {}
        if not system.forward_order(active):
            return Verdict.passed(), {}
        nudge, moved = data[0][last], select(point.arguments, active)
        level = max(1e-6, 4 * system.state.eps**0.5)

        def unmatched(side: jax.Array) -> jax.Array:
            b = vectors.zeros_like(operator.root)
            b[last] = side
            x = refine(method, operator, factors, b, False).x
            return unbalanced(operator, x, b, data[1])[last]

        def miss() -> jax.Array:
            change = jax.vmap(
                lambda seed: system.apply_b(point, active, random_tangents(moved, seed))[last]
            )
            sides = jnp.concatenate([nudge[None], change(jnp.arange(2))])
            left = jax.vmap(unmatched)(sides)
            # One number has only one way to change.
            counts = (left[0] > level) | (sum(math.prod(jnp.shape(x)) for x in moved) == 1)
            return jnp.max(jnp.where(counts[None] & jnp.isfinite(left[1:]), left[1:], 0))

        found = only_where(possible, miss, jnp.zeros((), system.state.dtype))
        return Verdict.of(found > level, Cause.INCONSISTENT, found), {}
