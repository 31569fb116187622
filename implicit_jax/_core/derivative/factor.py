"""Factoring `A` at the root, and running the system's checks on what that finds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import compiled, stopped
from implicit_jax._base.program import cached, is_staging, is_tracer
from implicit_jax._core import Active, Evidence, System, Verdict
from implicit_jax._core.equation import CheckedFactors, Point
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.method import Factors, Findings, Question


class Examination(NamedTuple):
    """`figures` are the numbers that the checks measured for the user."""

    factors: Factors
    findings: Findings
    verdict: Verdict
    broken: Vector | None
    figures: dict[str, jax.Array]


def with_factors(system: System, point: Point, active: Active = ()) -> Point:
    """`point` with its factors, checked for a derivative in the `active` arguments.

    Every order and every direction shares the factors.
    """
    if point.prepared is None:
        return point._replace(prepared=_checked_factors(system, active, stopped(point)))
    if point.prepared.verdict is None or not any(active):
        return point
    verdict = _recheck(system, active, stopped(point))
    return point._replace(prepared=point.prepared._replace(verdict=verdict))


def examine(
    system: System,
    point: Point,
    active: Active,
    *,
    reporting: bool = False,
    postponing: bool = False,
) -> Examination:
    """Factor `A`, and run every check. The flags are as in `Evidence`."""
    if system.method.entrywise and not reporting:
        unchecked: Any = None
        point = point._replace(prepared=CheckedFactors(unchecked, None, _broken(system, point)))
    operator = system.operator(point)
    measured = len(system.state.parts) - (len(system.state.avals) - system.measured)
    question = Question(system.root_tol, measured, reporting or system.thorough)
    factors, findings = system.method.factor(operator, question)
    assert findings is not None
    evidence = Evidence(system, point, active, operator, factors, findings, reporting, postponing)
    verdict, figures = Verdict.passed(), {}
    for check, data in zip(system.checks, point.extras.checks, strict=True):
        own, measures = check.run(evidence, data)
        verdict = verdict.or_worse(own)
        figures.update(measures)
    return Examination(factors, findings, verdict, point.broken, figures)


def _broken(system: System, point: Point) -> Vector:
    operator = system.operator(point)
    ones = vectors.each(jnp.ones_like, operator.root)
    diagonal = operator.product(not operator.supports(False))(ones)
    return vectors.not_finite(operator.root, operator.residual(), diagonal)


def _checked_factors(system: System, active: Active, point: Point) -> CheckedFactors:
    """Outside `jit`, the checks' rare work is compiled only once a call has needed it."""
    concrete = not (is_staging() or any(map(is_tracer, jax.tree.leaves(point))))
    needed = _needed_by(system)
    if concrete and not needed and system.state.eps < 1e-10:
        prepared, postponed = _prepare(system, active, True, point)
        if postponed is None or (postponed.is_fully_addressable and not postponed):
            return prepared
        needed.add(active)
    return _prepare(system, active, False, point)[0]


@cached(256)
def _needed_by(system: System) -> set[Active]:
    return set()


@compiled(static=3)
def _prepare(
    system: System, active: Active, postponing: bool, point: Point
) -> tuple[CheckedFactors, jax.Array | None]:
    # A constant root would have XLA work out the checks while it compiles.
    point = point._replace(root=jax.lax.optimization_barrier(point.root))
    if system.on_failure == "ignore":
        return CheckedFactors(system.method.factor(system.operator(point), None)[0], None), None
    found = examine(system, point, active, postponing=postponing)
    checked = CheckedFactors(found.factors, found.verdict, found.broken)
    return checked, found.figures.get("postponed")


@compiled(static=2)
def _recheck(system: System, active: Active, point: Point) -> Verdict:
    assert point.prepared is not None and point.prepared.verdict is not None
    factors, verdict = point.prepared.factors, point.prepared.verdict
    no_findings: Any = None
    evidence = Evidence(system, point, active, system.operator(point), factors, no_findings)
    for check, data in zip(system.checks, point.extras.checks, strict=True):
        if check.directional:
            verdict = verdict.or_worse(check.run(evidence, data)[0])
    return verdict
