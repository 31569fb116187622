"""The checks that every equation gets, each with its message. A problem type adds its own."""

from typing import Any, ClassVar

import jax.numpy as jnp

from implicit_jax._core.failures import Cause, Messages, Verdict
from implicit_jax._core.system import Check, Evidence, Outcome
from implicit_jax._linear.tolerances import SINGULAR_SHARE

FAMILY_ADVICE = (
    "If the roots form a family, pass gauge=True when you use only what is the same along it, or "
    "conserved= when the solver picks one by keeping quantities of y0, such as total mass."
)
SINGULAR_ADVICE = FAMILY_ADVICE + " If not, the root is repeated, or an equation is missing."


class IsRoot(Check):
    messages: ClassVar[Messages] = {
        Cause.NOT_A_ROOT: (
            "the solver's answer is not a root. A Newton step would move it by {miss:.3g} × "
            "(1 + max|y|), and root_tol is {root_tol}. Tighten the solver's tolerance, or pass "
            "polish=True.{advice}"
        ),
    }

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        findings, root_tol = evidence.findings, evidence.system.root_tol
        figures = {"residual_norm": findings.residual_size, "newton_step": findings.step}
        if root_tol is None:
            return Verdict.passed(), figures
        scale = 1 + findings.root_size
        too_far = findings.step > root_tol * scale
        return Verdict.of(too_far, Cause.NOT_A_ROOT, findings.step / scale), figures


class IsAccurate(Check):
    messages: ClassVar[Messages] = {
        Cause.INACCURATE: (
            "the derivative is inaccurate. The solver's answer is near a root, but the derivative "
            "changes by about {miss:.3g} of itself on the way there, and derivative_tol is "
            "{derivative_tol:.3g}. Tighten the solver's tolerance, or pass polish=True. If that "
            "does not help, the root is repeated or lies on a kink.{advice}"
        ),
    }

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        error, tolerance = evidence.findings.error, evidence.system.derivative_tol
        verdict = Verdict.of(error > (tolerance or jnp.inf), Cause.INACCURATE, error)
        return verdict if tolerance else Verdict.passed(), {"derivative_error": error}


class IsRegular(Check):
    messages: ClassVar[Messages] = {
        Cause.SINGULAR: (
            "the Jacobian A = ∂r/∂y is singular to working precision. Its condition number, "
            "whatever the units, is about {miss:.3g}, and {dtype} allows {max_condition:.3g}. "
            + SINGULAR_ADVICE
            + "{precision_advice}{solver_advice.singular}"
        ),
    }

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        system, condition = evidence.system, evidence.findings.condition
        if system.method.traits.pseudo_inverse:
            return Verdict.passed(), {}
        singular = condition * system.state.eps > SINGULAR_SHARE
        return Verdict.of(singular, Cause.SINGULAR, condition), {}


class IsFinite(Check):
    messages: ClassVar[Messages] = {
        Cause.NOT_FINITE: (
            "the root, the residual or its Jacobian is not finite: NaN or infinity in {miss:.0f} "
            "of these three. Check that a root exists for these arguments, and that the solver "
            "starts near it and stays where the residual is defined."
        ),
    }

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        found = evidence.findings
        finite = (jnp.isfinite(found.root_size), jnp.isfinite(found.residual_size), found.finite)
        count = jnp.asarray(sum(jnp.logical_not(each).astype(jnp.int8) for each in finite))
        return Verdict.of(count > 0, Cause.NOT_FINITE, count), {}
