"""Factoring `A` at the root, and running the system's checks there."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import compiled, on_mesh, only_where, stopped
from implicit_jax._base.batching.chunks import one_by_one
from implicit_jax._base.programs.program import Program, fact, is_staging, is_tracer
from implicit_jax._core import Active, Evidence, System, Verdict
from implicit_jax._core.derivative.solve import InParts, needs_probe, probe_for_singular
from implicit_jax._core.equation import CheckedFactors, Point
from implicit_jax._core.examination import examine
from implicit_jax._core.system import Findings
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.fallback import Fallback
from implicit_jax._linear.method import Factors
from implicit_jax._linear.refinement import lacks_product
from implicit_jax._linear.tolerances import is_double


class Judgement(NamedTuple):
    """`figures` are the numbers that the checks measured for the user."""

    factors: Factors
    findings: Findings
    verdict: Verdict
    broken: Vector | None
    figures: dict[str, jax.Array]


def factored(system: System, point: Point, active: Active = ()) -> Point:
    """`point` with its factors, checked for a derivative in the `active` arguments.

    Every order and every direction shares the factors.
    """
    if point.prepared is None:
        prepared = _checked_factors(system, active, stopped(point))
        if isinstance(system.method, InParts) and (steps := prepared.factors.data.step):
            # Later derivatives need the parts' corrections too. The user never gets this value.
            point = point._replace(root=list(map(jnp.add, point.root, system.state.unpack(steps))))
        return point._replace(prepared=prepared)
    if point.prepared.verdict is None or not any(active):
        return point
    verdict = _recheck(system, active, stopped(point))
    return point._replace(prepared=point.prepared._replace(verdict=verdict))


def run_checks(
    system: System,
    point: Point,
    active: Active,
    *,
    reporting: bool = False,
    postponing: bool = False,
) -> Judgement:
    """Factor `A`, examine the point, and run every check. The flags are those of `examine`."""
    if system.method.traits.screening and isinstance(system.method, Fallback):
        return _run_screened(system, system.method, point, active, reporting, postponing)
    if system.method.traits.entrywise and not reporting:
        unchecked: Any = None
        point = point._replace(prepared=CheckedFactors(unchecked, None, _broken(system, point)))
    operator = system.operator(point).linearised(
        system.method.traits.is_diagonal(system.state.size)
    )
    factors = system.method.factor(operator)
    findings = examine(system, point, operator, factors, reporting=reporting, postponing=postponing)
    evidence = Evidence(system, point, active, operator, factors, findings)
    verdict, figures = Verdict.passed(), {}
    for check, data in zip(system.checks, point.extras.checks, strict=True):
        own, measures = check.run(evidence, data)
        verdict = verdict.or_worse(own)
        figures.update(measures)
    return Judgement(factors.for_solves(), findings, verdict, point.broken, figures)


def _run_screened(
    system: System,
    method: Fallback,
    point: Point,
    active: Active,
    reporting: bool,
    postponing: bool,
) -> Judgement:
    """Batch members that the first method declines are examined by the second, one at a time.

    The second method's factors are not kept, since every member would then need memory for them.
    """
    first, second = (replace(system, solver=each) for each in (method.first, method.second))
    found = run_checks(first, point, active, reporting=reporting, postponing=postponing)
    assert found.factors.usable is not None
    declined = ~found.factors.usable
    if postponing:
        postponed = declined | (found.findings.postponed is not None and found.findings.postponed)
        return found._replace(findings=found.findings._replace(postponed=postponed))

    def examined() -> tuple[Any, ...]:
        own = run_checks(second, point, active, reporting=reporting)
        if needs_probe(second):
            probed = probe_for_singular(second.method, second.operator(point), own.factors)
            own = own._replace(verdict=own.verdict.or_worse(probed))
        return own[1:]

    def each_member() -> tuple[Any, ...]:
        return one_by_one(lambda own: only_where(own[0], examined, own[1]), (declined, found[1:]))

    return Judgement(found.factors, *only_where(declined, each_member, found[1:]))


def _broken(system: System, point: Point) -> Vector:
    operator = system.operator(point)
    ones = vectors.each(jnp.ones_like, operator.root)
    diagonal = operator.product(not operator.supports(False))(ones)
    return vectors.not_finite(operator.root, operator.residual(), diagonal)


def _checked_factors(system: System, active: Active, point: Point) -> CheckedFactors:
    """Outside `jit`, the solves for the Newton step are compiled only once a call needs them."""
    concrete = not (is_staging() or any(map(is_tracer, jax.tree.leaves(point))))
    needed = _needed_step_before(system.residual)
    if concrete and not needed and is_double(system.state.eps):
        prepared, postponed = _prepare(system, active, True, point)
        if postponed is None or (postponed.is_fully_addressable and not postponed):
            return prepared
        needed.add(active)
    return _prepare(system, active, False, point)[0]


@fact
def _needed_step_before(residual: Program) -> set[Active]:
    return set()


@compiled(static=3)
def _prepare(
    system: System, active: Active, postponing: bool, point: Point
) -> tuple[CheckedFactors, jax.Array | None]:
    # A constant root would make XLA constant-fold the checks while it compiles.
    point = point._replace(root=jax.lax.optimization_barrier(point.root))
    method, operator = system.method, system.operator(point)
    if system.on_failure == "ignore" or system.role == "repeat":
        passed = None if system.on_failure == "ignore" else on_mesh(Verdict.passed())
        broken = _broken(system, point) if passed and method.traits.entrywise else None
        return CheckedFactors(method.factor(operator).for_solves(), passed, broken), None
    factors, findings, verdict, broken, _ = run_checks(system, point, active, postponing=postponing)
    step = findings.correction
    if step is not None and any(lacks_product(method.traits, operator, t) for t in (False, True)):
        # Without both products, refinement cannot correct the solve to `y + δ`. So factor there.
        there = operator.at(vectors.add_scaled(operator.root, 1, step))
        moved = ~vectors.is_zero(step)
        factors = only_where(moved, lambda: method.factor(there).for_solves(), factors)
    return CheckedFactors(factors, verdict, broken, step), findings.postponed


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
