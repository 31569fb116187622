"""Factoring `A` at the root, and judging whether the root can be differentiated."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base.devices import per_device
from implicit_jax._base.program import is_tracer
from implicit_jax._core.failures import Cause, Verdict
from implicit_jax._core.system import Point, Prepared, System
from implicit_jax._linear import vectors
from implicit_jax._linear.method import SINGULAR_SHARE, Factors, Findings, Method, Question
from implicit_jax._linear.operator import Operator


def with_factors(system: System, point: Point) -> Point:
    """`point` with its factors. Every order and every direction shares them."""
    if point.prepared is not None:
        return point
    return point._replace(prepared=_prepare(system, stopped(point)))


def stopped(tree: Any) -> Any:
    """`stop_gradient` for the tracers of a pytree that may hold anything."""
    return jax.tree.map(lambda leaf: _stop(leaf) if is_tracer(leaf) else leaf, tree)


def _stop(tracer: Any) -> jax.Array:
    # Outside `jit`, reading the value is many times quicker than a pass through AD.
    value = tracer.to_concrete_value()
    readable = isinstance(value, jax.Array) and jax.typeof(value) == tracer.aval
    return value if readable else lax.stop_gradient(tracer)


@functools.partial(jax.jit, static_argnums=0)
def _prepare(system: System, point: Point) -> Prepared:
    def prepare(point: Point) -> Prepared:
        if system.on_failure == "ignore":
            return Prepared(system.method.factor(system.operator(point), None)[0], None)
        factors, _, verdict = examine(system, point, sharp=point.extras.uncertainty is not None)
        return Prepared(factors, verdict)

    return per_device(prepare)(point)


def examine(system: System, point: Point, *, sharp: bool) -> tuple[Factors, Findings, Verdict]:
    """Factor `A`, and check the root. `sharp` asks for estimates where bounds would do."""
    operator, extras = system.operator(point), point.extras
    measured = len(system.state.parts) - (len(system.state.avals) - system.measured)
    question = Question(system.root_tol, measured, sharp)
    factors, findings = system.method.factor(operator, question)
    assert findings is not None

    verdict = Verdict.passed() if extras.verdict is None else extras.verdict
    if system.root_tol is not None:
        too_far = findings.step > question.step_limit(findings.root_size)
        verdict = verdict.unless(
            too_far, Cause.NOT_A_ROOT, findings.step / (1 + findings.root_size)
        )
    if extras.uncertainty is not None:
        uncertainty = extras.uncertainty * _eigenvalue_sensitivity(system.method, operator, factors)
        unresolved = findings.inverse_norm * uncertainty > SINGULAR_SHARE
        verdict = verdict.unless(unresolved, Cause.REPEATED, 1 / findings.inverse_norm)
    singular = findings.condition * system.state.eps > SINGULAR_SHARE
    if extras.uncertainty is None and not system.method.generalised:
        verdict = verdict.unless(singular, Cause.SINGULAR, findings.condition)
    broken = sum(
        jnp.logical_not(finite).astype(jnp.int8)
        for finite in (
            jnp.isfinite(findings.root_size),
            jnp.isfinite(findings.residual_size),
            findings.finite,
        )
    )
    count = jnp.asarray(broken)
    return factors, findings, verdict.unless(count > 0, Cause.NOT_FINITE, count)


def _eigenvalue_sensitivity(method: Method, operator: Operator, factors: Factors) -> Any:
    """How far the eigenvalue magnifies an error in its matrix. A defective one has no bound.

    Only eigenpairs have an `uncertainty`. Their unknowns are the vector and then the value, so
    the last row of `A⁻¹` holds the left eigenvector.
    """
    if not method.direct:
        return 1
    zeros, half = vectors.zeros_like(operator.root), len(operator.root) // 2
    left = method.solve(operator, factors, [*zeros[:-1], jnp.ones_like(zeros[-1])], True)[:half]
    return jnp.fmax(1, vectors.norm(left) * vectors.norm(operator.root[:half]))
