"""The error that a derivative has because `y` is not exactly a root.

The true root is about the Newton step `δ = -A⁻¹r` away. Three things on the way there can spoil
the derivative, and the error is the largest of them:

- `A` changes. The measure is the growth factor of `v -> A⁻¹D²r[δ, v]`, which no change of units
  or offsets alters, and in which one bad unknown outgrows any number of good ones.
- The tangent `t = -A⁻¹Bẋ` changes, by `A⁻¹D²r[δ, (t, ẋ)]`. This sees the change in `B` too.
- The residual has a kink or a jump, so that a second Newton step is no shorter than the first.

Finding these takes many solves. So it is skipped if `r` is only rounding, or if a few products
show that all three are far below the tolerance.
"""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import across_members, on_mesh, only_where
from implicit_jax._base.members import member_count
from implicit_jax._base.turns import rarely
from implicit_jax._core.equation import Point
from implicit_jax._core.failures import Cause, Messages, Verdict
from implicit_jax._core.linearise import scattered_change
from implicit_jax._core.system import Check, Evidence, Outcome, System
from implicit_jax._core.variation import Variation
from implicit_jax._linear.algebra import Operator, Vector, magnitude, vectors
from implicit_jax._linear.direct.refinement import refine
from implicit_jax._linear.method import Factors, Findings

# A residual within this share of its own terms needs no estimate. In float32 even rounding does.
_NEGLIGIBLE = 1e-12
_RTOL = 1e-4
_POWER_STEPS, _DIRECTIONS = 5, 4
# The residual is sampled just short of `y + δ`, where a root on a kink or a boundary would lie,
# and again a nudge further, to tell whether it is smooth there or only rounding noise.
_NEAR_END, _NUDGE = 0.9, 0.00966
# In a system this small every equation counts on its own.
_FEW = 4
# Up to this size, more probes are needed to keep the terms of every equation from cancelling.
_SMALL = 1000


@dataclass(frozen=True)
class IsAccurate(Check):
    """`converged` says that `δ` is about rounding, as after `newton`. Then just `A` can change."""

    converged: bool = False
    messages: ClassVar[Messages] = {
        Cause.INACCURATE: (
            "the derivative is inaccurate. The solver's answer is near a root, but the derivative "
            "changes by about {miss:.3g} of itself on the way there, and derivative_tol is "
            "{derivative_tol:.3g}. Pass polish=True, or tighten the solver's tolerance for the "
            "smallest unknowns. If that does not help, the root is repeated or lies on a kink."
            "{advice}"
        ),
    }

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        system, found = evidence.system, evidence.findings
        tolerance = system.derivative_tol
        if tolerance is None and not evidence.reporting:
            return Verdict.passed(), {}
        zero = on_mesh(jnp.zeros((), system.state.dtype))
        if not (system.method.direct or evidence.operator.supports(False)):
            return Verdict.passed(), {"derivative_error": zero + jnp.nan}

        # Other checks report a point that is not finite, or far from any root.
        needed = jnp.isfinite(found.residual_size) & (found.residual_size > 0) & found.finite
        if system.root_tol is not None and not evidence.reporting:
            needed &= found.step <= system.root_tol * (1 + found.root_size)
        if system.state.eps < _NEGLIGIBLE and evidence.operator.supports(False):
            needed &= ~_is_rounding(evidence.operator, found)
        if evidence.postponing:
            return Verdict.passed(), {"postponed": needed}
        members = member_count(zero + found.residual_size.astype(zero.dtype))
        miss = rarely(needed, lambda: _error(evidence, self.converged, members), zero)
        failed = miss > (jnp.inf if tolerance is None else tolerance)
        return Verdict.of(failed, Cause.INACCURATE, miss), {"derivative_error": miss}


def _error(evidence: Evidence, converged: bool, members: jax.Array) -> jax.Array:
    """The estimate, or zero where a rough bound makes it needless."""
    system, point, factors = evidence.system, evidence.point, evidence.factors
    around = Variation(system, point, () if converged else evidence.active)
    estimate = functools.partial(_estimate, system, around, point, factors, members, converged)
    if evidence.reporting or converged or not around.order or system.derivative_tol is None:
        return estimate()
    bound = _rough_bound(system, around, system.operator(point), factors, evidence.findings)
    return only_where(~(bound < system.derivative_tol), estimate, jnp.zeros_like(bound))


def _is_rounding(operator: Operator, found: Findings) -> jax.Array:
    residual = operator.residual()
    terms = found.terms or vectors.term_sizes(operator.true_product(False), operator.root)
    small = vectors.each(lambda r, own: jnp.abs(r) <= _NEGLIGIBLE * own, residual, terms)
    # Near a singular `A`, even rounding moves the root far enough to matter.
    return vectors.every(small) & (found.condition * found.step <= 1e-3 * found.root_size)


def _rough_bound(
    system: System, around: Variation, operator: Operator, factors: Factors, found: Findings
) -> jax.Array:
    """The changes in `A` and `B` beside their own sizes, times what a solve may make of them."""
    residual, correction = operator.residual(), found.correction
    if correction is None:
        rtol = 0.0 if system.method.direct else 1e-2
        correction = system.method.estimate(operator, factors, residual, False, rtol)
    step = _usable(vectors.scale(-1, correction))
    end, size = around.moved(1, step), vectors.largest(step)

    # An unknown that is exact may still have a derivative that depends on the others.
    reach = [jnp.where(part == 0, size, part) for part in step]
    directions = [vectors.multiply(vectors.probe(reach, seed), reach) for seed in (1, 2)]
    after, image, change = around.expand(1, step, directions[0], None)
    images = [residual, image, around.slope(end, directions[1], None)]
    terms = vectors.each(lambda *parts: sum(map(jnp.abs, parts)), *images)
    bound = 4 * vectors.largest(vectors.ratios(change, terms))
    if around.arguments:
        _, image, change = around.expand(1, step, None, scattered_change(around.arguments))
        # In a small system, the terms of one scattered direction can cancel by chance.
        bound += max(4, 100 / system.state.nominal_size) * _share(change, image, member_count(size))
    gain = jnp.maximum(found.condition, 1)
    if not (system.method.direct and system.method.inverts):
        gain = jnp.maximum(_length_ratio(terms, residual), gain)

    above_noise = size > 16 * system.state.eps * gain * found.root_size
    contracts = _length_ratio(after, residual) < _kink_limit(step) / 2
    flat = jnp.bool_(True)
    if system.state.nominal_size <= _FEW:
        turned = vectors.add_scaled(around.slope(end, step, None), 1, residual)
        flat = vectors.largest(vectors.ratios(turned, terms)) * gain < 1e-3
    return jnp.where(above_noise & ~(contracts & flat), jnp.inf, gain * bound)


class _Solve(NamedTuple):
    """One of the estimate's solves, which are rows of a table so that one loop makes them all.

    The right-hand side mixes what `Variation.expand` gives at a `share` of `δ`, along the slot
    `along` and the scattered `ẋ` of `seed` (zero for none). The solution replaces the slot `into`,
    or `adds` to it.
    """

    into: int
    share: float
    mix: tuple[float, float, float]
    along: int = 0
    seed: int = 0
    adds: bool = False


# The slots. `_ERRORS` holds the units of the power steps until the tangents need it.
_STEP, _SECOND, _ERRORS, _TRUTHS, _LAST, _BEND = range(6)


def _table(around: Variation, size: int, converged: bool) -> list[_Solve]:
    if converged:
        return [
            _Solve(_STEP, 0, (1, 0, 0)),
            _Solve(_LAST, 0, (0, 0, 1)),
            _Solve(_LAST, 0, (0, 0, 1), _LAST),
        ]
    table = [
        _Solve(_STEP, 0, (1, 0, 0)),
        _Solve(_SECOND, _NEAR_END, (1, 0, 0)),
        *[_Solve(_BEND, _NEAR_END, (0, 1, 0))] * (size <= _FEW),
        # The midpoint gives the better mean of `D²r`.
        _Solve(_LAST, 0.5, (0, 0, 1)),
        *[_Solve(_LAST, 0.5, (0, 0, 1), _LAST)] * (_POWER_STEPS - 1),
    ]
    for seed in range(1, _DIRECTIONS + 1) if around.arguments else ():
        table += [
            _Solve(_LAST, 0, (0, 1, 0), -1, seed),
            _Solve(_ERRORS, 0.5, (0, 0, 1), _LAST, seed),
        ]
    # The difference of these two is the residual's noise.
    return [
        *table,
        _Solve(_LAST, _NEAR_END, (-1, -_NUDGE, 0)),
        _Solve(_LAST, _NEAR_END + _NUDGE, (1, 0, 0), adds=True),
    ]


def _estimate(
    system: System,
    around: Variation,
    point: Point,
    factors: Factors,
    members: jax.Array,
    converged: bool,
) -> jax.Array:
    operator = system.operator(point)
    method, dtype, zeros = system.method, system.state.dtype, vectors.zeros_like(operator.root)
    rtol = 0.0 if method.direct else _RTOL
    solve = functools.partial(method.estimate, operator, factors, transpose=False, rtol=rtol)
    has_small_digits = method.direct and method.inverts and not (method.entrywise or converged)
    if has_small_digits and system.state.nominal_size > 1 and operator.supports(False):
        solve = functools.partial(refine, operator, solve, transpose=False)

    def advance(carried: tuple[Any, ...], row: Any) -> tuple[tuple[Any, ...], None]:
        slots, growths, defined, blind = carried
        step = slots[_STEP]
        along = vectors.fill(
            row.along < 0, 0, vectors.select(row.along == _LAST, slots[_LAST], step)
        )
        dots = [
            jnp.where(row.seed > 0, dot, 0) for dot in scattered_change(around.arguments, row.seed)
        ]
        share = jnp.where(defined | (row.mix[2] == 0), row.share, 0)
        parts = around.expand(share, step, along, dots or None)
        side = vectors.each(
            lambda *each: sum(
                jnp.where(m == 0, 0, m * p) for m, p in zip(row.mix, each, strict=True)
            ),
            *parts,
        )
        finite = jnp.isfinite(vectors.largest(side))
        x = _usable(vectors.scale(-1, solve(_usable(side))))

        is_power = (row.mix[2] != 0) & (row.seed == 0)
        # Each unknown is measured in the size of its own first two iterates.
        units = vectors.each(lambda s, v: jnp.maximum(jnp.abs(s), jnp.abs(v)), step, x)
        units = vectors.select(row.along == _STEP, units, slots[_ERRORS])
        growth = vectors.largest(
            [jnp.where(u == 0, 0, v / u) for u, v in zip(units, x, strict=True)]
        )
        x = vectors.scale(jnp.where(is_power, vectors.reciprocal(growth), 1), x)

        def updated(slot: int) -> Vector:
            old, here = slots[slot], row.into == (_ERRORS if slot == _TRUTHS else slot)
            new = vectors.add_scaled(vectors.fill(~row.adds, 0, old), 1, x)
            if slot == _TRUTHS:
                new = vectors.each(lambda total, t, e: total + jnp.abs(t + e), old, slots[_LAST], x)
            if slot == _ERRORS:
                new = vectors.each(
                    lambda total, e: jnp.where(row.seed == 1, 0, total) + jnp.abs(e), old, x
                )
                old = vectors.select(is_power, units, old)
            return vectors.select(here, new, old)

        return (
            list(map(updated, range(len(slots)))),
            vectors.select(is_power, [growths[1], growth], growths),
            # Where the step leaves the residual's domain, `D²r` is taken at `y` itself.
            defined & (finite | (row.into != _SECOND)),
            # A second derivative can overflow where the first does not.
            blind | (is_power & ~finite),
        ), None

    columns = zip(*_table(around, system.state.nominal_size, converged), strict=True)
    types = (jnp.int32, dtype, dtype, jnp.int32, jnp.int32, bool)
    table = _Solve(*map(jnp.asarray, columns, types))  # type: ignore[arg-type]
    slots = [zeros] * (_BEND + (system.state.nominal_size <= _FEW))
    start = (slots, [vectors.largest(zeros)] * 2, jnp.bool_(True), jnp.bool_(not around.order))
    slots, growths, defined, blind = lax.scan(advance, on_mesh(start), on_mesh(table))[0]
    growth = jnp.sqrt(growths[0] * growths[1])
    if converged:
        return magnitude(growth)
    return _judge(system, operator, around, slots, growth, defined, blind, members)


def _judge(
    system: System,
    operator: Operator,
    around: Variation,
    slots: list[Vector],
    growth: jax.Array,
    defined: jax.Array,
    blind: jax.Array,
    members: jax.Array,
) -> jax.Array:
    """Combine the measures, from the slots that `_estimate` has filled."""
    step = slots[_STEP]
    # With no slope to go by, the nudge is taken to follow `A`.
    noise = vectors.add_scaled(slots[_LAST], 0 if around.order else _NUDGE, step)
    second = vectors.add_scaled(slots[_SECOND], _NEAR_END - 1, step)
    seen = [step, second, noise, slots[_ERRORS], slots[_TRUTHS]]
    seen += [vectors.add_scaled(each, 1, step) for each in slots[_BEND:] if around.order]
    if operator.supports(False) and not system.method.entrywise:
        # An equation sees a vector as the sum of its terms in it, which ignores the units of `y`.
        sizes = functools.partial(vectors.term_sizes, operator.true_product(False))
        stack = [jnp.stack(parts) for parts in zip(*seen, strict=True)]
        # One vector at a time, since a batch of small systems makes each of them large.
        probes = 4 if system.state.nominal_size <= _SMALL else 2
        stack = lax.map(functools.partial(sizes, probes=probes), stack)
        seen = [[part[row] for part in stack] for row in range(len(seen))]
    first, second, noise, errors, truths, *bends = (vectors.each(jnp.abs, each) for each in seen)

    # Where `δ` is itself rounding noise, so is all that follows from it but the change in `A`.
    noisy = vectors.each(lambda left, own: ~((left < _NUDGE / 8 * own) & defined), noise, first)
    second = vectors.zero_at(noisy, second)
    contraction, limit = _length_ratio(second, first), _kink_limit(step)
    kink = jnp.where(blind, 2 * vectors.largest(vectors.ratios(second, first)), 0)
    for bend in bends:
        turned = vectors.largest(vectors.ratios(vectors.zero_at(noisy, bend), first))
        kink = jnp.maximum(kink, jnp.where(limit < 0.5, turned, 0))
    kink = jnp.maximum(kink, jnp.where(contraction > limit, contraction, 0))
    if system.half_eps:
        # Half precision makes the residual a staircase, whose steps would pass for kinks.
        stair = 8 * system.half_eps * vectors.largest(operator.root)
        kink = jnp.where(vectors.largest(step) <= stair, 0, kink)

    # A derivative that is zero as far as `δ` can tell, as at a trivial root, has no relative error.
    doubt = vectors.each(
        lambda s, n, own: (8 * s + 1e3 * n) / own + 8 * growth, second, noise, first
    )
    vanishes = vectors.each(lambda at, t, d, e: at | ~(t > d * e), noisy, truths, doubt, errors)
    shifted = _share(vectors.zero_at(vanishes, errors), truths, members) if around.arguments else 0
    return jnp.maximum(jnp.maximum(magnitude(growth), kink), shifted)


def _share(errors: Vector, truths: Vector, members: jax.Array) -> jax.Array:
    """The size of `errors` beside `truths`, as a whole, and in a small system for each equation."""
    error, truth = vectors.largest(errors), vectors.largest(truths)
    # In a large batch some member's derivative passes near zero by chance. It is measured against
    # the batch's mean, unless it is too small for chance to explain.
    count, known = member_count(truth), jnp.where(jnp.isfinite(truth), truth, 0)
    mean = across_members(known, jnp.sum) / count
    excused = jnp.where((truth < mean) & (truth * members**2 > mean), truth / mean, 1)
    whole, own = (
        vectors.ratios([error], [truth])[0],
        vectors.each(jnp.abs, vectors.ratios(errors, truths)),
    )
    # The units of the equations decide which of them `whole` sees, so alone it counts for half.
    # The mean over equations has no units, but alone it would count the far tail of a decay.
    size = sum(part.size for part in errors)
    worst = vectors.largest(own) if vectors.count(errors) <= _FEW else whole
    return excused * jnp.maximum(worst / 2, jnp.minimum(4 * whole, vectors.total(own) / size))


def _kink_limit(step: Vector) -> jax.Array:
    """The contraction that shows a kink. Among many unknowns, a few always cross one harmlessly."""
    unknowns = vectors.count(step) * member_count(vectors.largest(step))
    return jnp.where(unknowns <= _FEW, 0.01, 0.5)


def _length_ratio(top: Vector, bottom: Vector) -> jax.Array:
    unit = vectors.reciprocal(vectors.largest(bottom))
    return vectors.norm(vectors.scale(unit, top)) / vectors.norm(vectors.scale(unit, bottom))


def _usable(vector: Vector) -> Vector:
    return vectors.zero_at(vectors.not_finite(vector), vector)
