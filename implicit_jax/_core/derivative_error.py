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
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import across_members, on_mesh, only_where
from implicit_jax._base.members import member_count
from implicit_jax._core.failures import Cause, Messages, Verdict
from implicit_jax._core.linearise import scattered_change
from implicit_jax._core.system import Check, Evidence, Outcome
from implicit_jax._core.variation import Variation
from implicit_jax._linear.algebra import Vector, magnitude, vectors

# A residual within this share of its own terms needs no estimate. In float32 even rounding does.
_NEGLIGIBLE = 1e-12
_RTOL = 1e-4
_ROUNDS = 6
# The residual is sampled just short of `y + δ`, where a root on a kink or a boundary would lie,
# and again a nudge further, to tell whether it is smooth there or only rounding noise.
_NEAR_END, _NUDGE = 0.9, 0.00966
# In a system this small every equation counts on its own.
_FEW = 4


class IsAccurate(Check):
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
        around = Variation(system, evidence.point, evidence.active)
        residual = evidence.operator.residual()

        def error() -> jax.Array:
            estimate = functools.partial(_estimate, evidence, around, residual)
            if evidence.reporting or not around.order:
                return estimate()
            assert tolerance is not None
            return only_where(
                ~(_rough_bound(evidence, around, residual) < tolerance), estimate, zero
            )

        # Other checks report a point that is not finite, or far from any root.
        needed = jnp.isfinite(found.residual_size) & (found.residual_size > 0) & found.finite
        if system.root_tol is not None and not evidence.reporting:
            needed &= found.step <= system.root_tol * (1 + found.root_size)
        if system.state.eps < _NEGLIGIBLE and around.order:
            needed &= ~_is_rounding(evidence, residual)
        miss = only_where(needed, error, zero)
        failed = miss > (jnp.inf if tolerance is None else tolerance)
        return Verdict.of(failed, Cause.INACCURATE, miss), {"derivative_error": miss}


def _is_rounding(evidence: Evidence, residual: Vector) -> jax.Array:
    operator, found = evidence.operator, evidence.findings
    terms = vectors.term_sizes(operator.true_product(False), operator.root)
    small = vectors.each(lambda r, own: jnp.abs(r) <= _NEGLIGIBLE * own, residual, terms)
    # Near a singular `A`, even rounding moves the root far enough to matter.
    return vectors.every(small) & (found.condition * found.step <= 1e-3 * found.root_size)


def _rough_bound(evidence: Evidence, around: Variation, residual: Vector) -> jax.Array:
    """The changes in `A` and `B` beside their own sizes, times what a solve may make of them."""
    system, operator, found = evidence.system, evidence.operator, evidence.findings
    correction = found.correction
    if correction is None:
        rtol = 0.0 if system.method.direct else 1e-2
        correction = system.method.estimate(operator, evidence.factors, residual, False, rtol)
    step = _usable(vectors.scale(-1, correction))
    end, size = around.moved(1, step), vectors.largest(step)

    # An unknown that is exact may still have a derivative that depends on the others.
    reach = [jnp.where(part == 0, size, part) for part in step]
    directions = [vectors.multiply(vectors.probe(reach, seed), reach) for seed in (1, 2)]
    images = [residual, *(around.slope(end, each, None) for each in directions)]
    terms = vectors.each(lambda *parts: sum(map(jnp.abs, parts)), *images)
    bent = vectors.largest(_ratios(around.change(1, step, directions[0], None), terms))
    bound = 4 * bent
    if around.arguments:
        dots = scattered_change(around.arguments)
        shifted = _share(around.change(1, step, None, dots), around.slope(end, None, dots))
        # In a small system, the terms of one scattered direction can cancel by chance.
        bound += max(2, 100 / system.state.size) * shifted
    gain = jnp.maximum(found.condition, 1)
    if not system.method.direct:
        gain = jnp.maximum(_length_ratio(terms, residual), 1)

    above_noise = size > 16 * system.state.eps * gain * found.root_size
    contracts = _length_ratio(around.residual(end), residual) < _kink_limit(step) / 2
    flat = jnp.bool_(True)
    if system.state.size <= _FEW:
        turned = vectors.add_scaled(around.slope(end, step, None), 1, residual)
        flat = vectors.largest(_ratios(turned, terms)) * gain < 1e-3
    return jnp.where(above_noise & ~(contracts & flat), jnp.inf, gain * bound)


class _Round(NamedTuple):
    """`tangent` belongs to the scattered `ẋ` of the round before. `errors` and `truths` add up."""

    step: Vector
    power: Vector
    units: Vector
    tangent: Vector
    errors: Vector
    truths: Vector
    blind: jax.Array


def _estimate(evidence: Evidence, around: Variation, residual: Vector) -> jax.Array:
    """The error itself. One loop makes all the solves, so that they are compiled once."""
    system, operator = evidence.system, evidence.operator
    method, zeros = system.method, vectors.zeros_like(operator.root)
    solve = method.solve if method.direct else functools.partial(method.estimate, rtol=_RTOL)
    solve_all = jax.vmap(lambda b: solve(operator, evidence.factors, b, False))
    # Round 0 finds `δ`, and rounds 1 to 3 take the samples that `_judge` needs.
    shares = [0, _NEAR_END, _NEAR_END + _NUDGE] + [_NEAR_END] * (_ROUNDS - 3)

    def advance(now: _Round, at: tuple[jax.Array, jax.Array]) -> tuple[_Round, Any]:
        k, y = at[0], around.moved(at[1], now.step)
        sample = around.residual(y)
        # The midpoint gives the better mean of `D²r`, if the residual is defined so far.
        share = jnp.where(jnp.isfinite(vectors.largest(sample)), 0.5, 0).astype(at[1].dtype)
        sides = {"sample": sample, "power": vectors.zeros_like(sample)}
        if around.order:
            sides["sample"] = vectors.select(k == 3, around.slope(y, now.step, None), sample)
            sides["power"] = around.change(share, now.step, now.power, None)
        if around.order and around.arguments:
            dots, last = (scattered_change(around.arguments, seed) for seed in (k + 1, k))
            sides["error"] = around.change(share, now.step, now.tangent, last)
            sides["tangent"] = around.slope(around.moved(0, now.step), None, dots)
        # A second derivative can overflow where the first does not.
        blind = (k > 0) & ~jnp.isfinite(vectors.largest(sides["power"]))
        stack = [jnp.stack(parts) for parts in zip(*map(_usable, sides.values()), strict=True)]
        solved = solve_all(stack)
        found = {name: [-part[row] for part in solved] for row, name in enumerate(sides)}

        step = vectors.select(k == 0, _usable(found["sample"]), now.step)
        power = vectors.select(k == 0, step, found["power"])
        # Each unknown is measured in the size of its own first two iterates.
        wider = vectors.each(lambda unit, v: jnp.maximum(unit, jnp.abs(v)), now.units, power)
        units = vectors.select(k <= 1, wider, now.units)
        growth = vectors.largest(
            vectors.zero_at([unit == 0 for unit in units], _ratios(power, units))
        )
        error = found.get("error", zeros)
        after = _Round(
            step,
            vectors.scale(vectors.reciprocal(growth), power),
            units,
            found.get("tangent", zeros),
            vectors.each(lambda total, e: total + jnp.abs(e), now.errors, error),
            vectors.each(
                lambda total, t, e: total + jnp.abs(t + e), now.truths, now.tangent, error
            ),
            now.blind | blind,
        )
        defined = jnp.where(share > 0, 1, jnp.nan).astype(share.dtype)
        return after, (vectors.scale(defined, found["sample"]), growth)

    start = _Round(zeros, zeros, zeros, zeros, zeros, zeros, jnp.bool_(not around.order))
    rounds = (jnp.arange(_ROUNDS), jnp.asarray(shares, system.state.dtype))
    end, (samples, growths) = lax.scan(advance, on_mesh(start), rounds)
    growth = jnp.sqrt(growths[-1] * growths[-2])
    return _judge(evidence, around, end, [[part[k] for part in samples] for k in (1, 2, 3)], growth)


def _judge(
    evidence: Evidence, around: Variation, end: _Round, samples: list[Vector], growth: jax.Array
) -> jax.Array:
    """Combine the measures. `samples` are `-A⁻¹` times `r`, `r` a nudge further, and `Aδ` there."""
    step, (near, nudged, turned) = end.step, samples
    turned = turned if around.order else vectors.scale(-1, step)
    differences = [
        step,
        vectors.add_scaled(near, _NEAR_END - 1, step),
        vectors.add_scaled(vectors.subtract(nudged, near), -_NUDGE, turned),
        vectors.add_scaled(turned, 1, step),
        end.errors,
        end.truths,
    ]
    # An equation sees a vector as the sum of its terms in it, which ignores the units of `y`.
    seen = differences
    if evidence.operator.supports(False):
        product = evidence.operator.true_product(False)
        stack = [jnp.stack(parts) for parts in zip(*differences, strict=True)]
        sizes = jax.vmap(lambda vector: vectors.term_sizes(product, vector, probes=4))(stack)
        seen = [[part[row] for part in sizes] for row in range(len(differences))]
    first, second, noise, bend, errors, truths = (vectors.each(jnp.abs, each) for each in seen)

    # Where `δ` is itself rounding noise, so is all that follows from it but the change in `A`.
    noisy = vectors.each(lambda left, own: ~(left < _NUDGE / 8 * own), noise, first)
    second, bend = vectors.zero_at(noisy, second), vectors.zero_at(noisy, bend)
    contraction, limit = _length_ratio(second, first), _kink_limit(step)
    worst = vectors.largest(_ratios(second, first))
    kink = jnp.where(limit < 0.5, vectors.largest(_ratios(bend, first)), 0)
    kink = jnp.maximum(kink, jnp.where(end.blind, 2 * worst, 0))
    kink = jnp.maximum(kink, jnp.where(contraction > limit, contraction, 0))

    # A derivative that is zero as far as `δ` can tell, as at a trivial root, has no relative error.
    doubt = vectors.each(
        lambda s, n, own: (8 * s + 1e3 * n) / own + 8 * growth, second, noise, first
    )
    vanishes = vectors.each(lambda at, t, d, e: at | ~(t > d * e), noisy, truths, doubt, errors)
    shifted = _share(vectors.zero_at(vanishes, errors), truths)
    return jnp.maximum(jnp.maximum(magnitude(growth), kink), shifted)


def _share(errors: Vector, truths: Vector) -> jax.Array:
    """The size of `errors` beside `truths`, as a whole, and in a small system for each equation."""
    error, truth = vectors.largest(errors), vectors.largest(truths)
    # In a large batch some member's derivative passes near zero by chance. It is measured against
    # the batch's mean, unless it is too small for chance to explain.
    count, known = member_count(truth), jnp.where(jnp.isfinite(truth), truth, 0)
    mean = across_members(known, jnp.sum) / count
    excused = jnp.where((truth < mean) & (truth * count**2 > mean), truth / mean, 1)
    share = _ratios([error], [truth])[0]
    if sum(part.size for part in errors) <= _FEW:
        share = jnp.maximum(share, vectors.largest(_ratios(errors, truths)) / 2)
    return excused * share


def _kink_limit(step: Vector) -> jax.Array:
    """The contraction that shows a kink. Among many unknowns, a few always cross one harmlessly."""
    unknowns = sum(part.size for part in step) * member_count(vectors.largest(step))
    return jnp.where(unknowns <= _FEW, 0.01, 0.5)


def _ratios(top: Vector, bottom: Vector) -> Vector:
    return vectors.each(lambda a, b: jnp.where(a == 0, 0, a / b), top, bottom)


def _length_ratio(top: Vector, bottom: Vector) -> jax.Array:
    unit = vectors.reciprocal(vectors.largest(bottom))
    return vectors.norm(vectors.scale(unit, top)) / vectors.norm(vectors.scale(unit, bottom))


def _usable(vector: Vector) -> Vector:
    return vectors.zero_at(vectors.not_finite(vector), vector)
