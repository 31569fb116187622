"""The Newton step `δ = -A⁻¹r`, and whether a derivative taken at `y + δ` can be trusted.

Taking `A` and `B` at `y + δ` squares the error that an inexact root causes in the derivative. Two
tests decide whether one step is enough:

- Curvature: the growth factor of `v -> A⁻¹D²r[δ, v]`, by three steps of power iteration (Golub and
  Van Loan, Matrix Computations). It has no units, and finds one bad unknown among many good ones.
- Jump: a second Newton step over half as long as the first shows a jump in `r`, or a distant root.

Each of these solves is one iteration of the same loop, so that the solve is compiled only once.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base.batching.members import while_any
from implicit_jax._core.equation import Point
from implicit_jax._core.linearise import linear_map
from implicit_jax._core.system import Findings, System
from implicit_jax._linear.algebra import Operator, Vector, magnitude, term_sizes, updated, vectors
from implicit_jax._linear.fallback import is_plain
from implicit_jax._linear.method import Factors, Goal
from implicit_jax._linear.refinement import Solved, spread
from implicit_jax._linear.singular.shifted import solve_in_range
from implicit_jax._linear.solve import refine
from implicit_jax._linear.tolerances import STEP_ROUNDINGS, beyond_rounding, rounding_level

# What each iteration solves for. Iterations 2 to 4 are the power steps.
_STEP, _RANDOM_START, _FIRST_POWER, _LAST_POWER, _SECOND_STEP = 0, 1, 2, 4, 5
# An iterative solver finds `δ` to this tolerance, which cuts the derivative's error about 100-fold.
_STEP_RTOL = 5e-3
# Later iterations sample the residual this fraction of `δ` short of `y + δ`. If its slope does not
# predict the change to `1 / _SLOPE_MATCH` of that fraction of `r`, it is noise at the scale of `δ`.
_SAMPLE_OFFSET, _SLOPE_MATCH = 0.00966, 8
# A second step over this fraction of the first is not applied: it may come from a kink, and cross
# it again. One that is not `_MIN_REDUCTION` times shorter than the first fails the test.
_MAX_CONTRACTION, _MIN_REDUCTION = 0.02, 2
# To stop after the first iteration, the curvature must pass by this factor. The residual must also
# fall by that factor, unless the step is only rounding.
_STOP_MARGIN = 4


class Site(NamedTuple):
    """A point under examination.

    `terms` is `|A||y|`, `found.step` estimates `‖δ‖`, and `limit` is what `root_tol` allows it.
    """

    system: System
    point: Point
    operator: Operator
    factors: Factors
    terms: Vector
    found: Findings
    limit: jax.Array

    def join(self, vector: Vector) -> Vector:
        return self.operator.joining(self.system.method.traits.direct)[0](vector)

    def split(self, vector: Vector) -> Vector:
        return self.operator.joining(self.system.method.traits.direct)[1](vector)


class _Expansion(NamedTuple):
    """At one point: `r`, `Aδ`, `Av` and `D²r[δ, v]`."""

    value: Vector
    along_step: Vector
    along_v: Vector
    change: Vector


class _Estimates(NamedTuple):
    """The loop's scalar results.

    Attributes:
        defined: Whether the residual and its slope are finite at `y + δ`.
        can_stop: Whether the first iteration has shown that the others are not needed.
        contracts: Whether the second step is far shorter than the first, and stays in the domain.
    """

    size: jax.Array
    first_power: jax.Array
    error: jax.Array
    defined: jax.Array
    can_stop: jax.Array
    contracts: jax.Array


class _State(NamedTuple):
    """`new_r` is `r(y + δ)`. `weights` scale each unknown by `δ` and the random start."""

    number: jax.Array
    rhs: Vector
    step: Vector
    weights: Vector
    new_r: Vector
    estimates: _Estimates


def find_step(site: Site, reporting: bool) -> tuple[Vector, tuple[jax.Array, jax.Array]]:
    """Returns `δ` (zero if it leaves the domain), with `‖δ‖` and the derivative's error."""
    system, operator, found = site.system, site.operator, site.found
    residual, tolerance = operator.residual(), system.derivative_tol
    if (tolerance in (None, math.inf) and not reporting) or not (
        system.method.traits.direct or operator.supports(False)
    ):
        solved = _solve(site, residual)
        (size,) = vectors.together([_distance_to_root(site, solved)])
        return _finite(vectors.scale(-1, solved.x)), (
            _size_or_guess(site, solved, size),
            found.error,
        )

    zero, no = jnp.zeros((), system.state.dtype), jnp.bool_(False)
    start = _Estimates(zero, zero, zero, no, no, no)
    root, residual = site.join(operator.root), site.join(residual)
    rhs = vectors.scale(-1, residual)
    last = _LAST_POWER if system.converged else _SECOND_STEP
    end = while_any(
        lambda now: (now.number <= last) & ~now.estimates.can_stop,
        functools.partial(_advance, site, None if reporting else tolerance),
        _State(jnp.int32(_STEP), rhs, root, root, residual, start),
    )
    estimates = end.estimates
    step = end.step
    if system.codomain is system.state:
        # Apply the second step too. It matters for an entry that is far smaller than its error.
        needless = ~estimates.contracts | estimates.can_stop
        step = vectors.subtract(step, vectors.fill(needless, 0, end.rhs))
    step = site.split(vectors.fill(~estimates.defined, 0, step))
    if system.slack:
        step[-1] = jnp.zeros_like(step[-1])
    return step, (estimates.size, estimates.error)


def _advance(site: Site, tolerance: float | None, now: _State) -> _State:
    system, root = site.system, site.join(site.operator.root)
    old, order, first = now.estimates, system.forward_order(), now.number == _STEP
    solved, square = _solve(site, site.split(now.rhs)), system.codomain is system.state
    v, left, terms = map(site.join, (solved.x, solved.left, solved.terms))
    image = vectors.subtract(now.rhs, left)
    step = vectors.select(first, _finite(v), now.step)
    new_weights = _inverse(vectors.each(lambda s, each: jnp.maximum(abs(s), abs(each)), step, v))
    weights = vectors.select(now.number <= _RANDOM_START, new_weights, now.weights)

    # Where the step leaves the residual's domain, the second derivative is taken at `y` itself.
    fraction = jnp.where(first, 1, old.defined.astype(old.size.dtype) * (1 - _SAMPLE_OFFSET))
    y, final = vectors.add_scaled(root, fraction, step), now.number == _SECOND_STEP
    if not system.converged:
        y = vectors.select(final, vectors.add_scaled(root, 1, vectors.subtract(step, v)), y)
    there = _expand(site, y, step, v, image)
    # A finite difference of `A` would mistake one ReLU that flips, among thousands, for curvature.
    # So it is used only where the second derivative does not exist or overflows.
    difference = vectors.fill(fraction == 0, jnp.nan, vectors.subtract(there.along_v, image))
    change = vectors.each(
        lambda d, other: jnp.where(jnp.isfinite(d), d, other), there.change, difference
    )
    new_r = vectors.select(first, there.value, now.new_r)
    if system.method.traits.matrix_free:
        terms = vectors.each(
            lambda b, term: abs(b) + term, now.rhs, _step_terms(site, first, step, terms)
        )

    rhs = vectors.select(first, vectors.multiply(vectors.probe(terms), terms), change)
    if not system.converged:
        denoised = _denoised_residual(site, new_r, there)
        rhs = vectors.select(now.number == _LAST_POWER, denoised, rhs)
        rhs = vectors.select(final, v, rhs) if square else rhs

    per_term = _inverse(terms)
    curvatures = vectors.each(_weighted, change, per_term)
    if system.method.traits.direct and not system.converged:
        # An entry of `y + δ` that nearly cancels needs the second step, which is cheap here.
        cancelled = vectors.ratios(step, vectors.add_scaled(root, 1, step))
        if not system.method.traits.entrywise:
            cancelled = [vectors.largest(cancelled)] * len(curvatures)
        curvatures = vectors.each(
            lambda each, ratio: each * jnp.fmax(abs(ratio), 1), curvatures, cancelled
        )
    # The first iteration compares two residuals, and the last compares two steps.
    nonlinear_part = vectors.add_scaled(new_r, 1, left)
    if not system.converged:
        nonlinear_part = beyond_rounding(
            nonlinear_part, site.join(site.terms), rounding_level(system.eps)
        )
    of_residuals = [_capped(x, per_term) for x in (nonlinear_part, now.rhs)]
    of_steps = [_capped(x, weights) for x in (v, step)]
    size, curvature, peak, *sums = vectors.together(
        [
            _distance_to_root(site, solved),
            # The maximum is finite unless the residual or its slope is undefined.
            vectors.each(
                lambda curvature, r, slope: jnp.fmin(curvature, 1 / system.eps) + 0 * r + 0 * slope,
                curvatures,
                there.value,
                there.along_v,
            ),
            vectors.each(_weighted, v, weights),
        ],
        list(map(vectors.select, [first] * 2, of_residuals, of_steps))
        if square
        else of_residuals + of_steps,
    )
    (after, before), (second_length, first_length) = sums[:2], sums[-2:]
    size, defined = _size_or_guess(site, solved, size), jnp.isfinite(curvature)
    can_stop = jnp.bool_(False)
    if tolerance is not None:
        # Stop early if `A` changes too little to matter, even after a solve amplifies the change,
        # and the residual has fallen or the step is only rounding error.
        gain = jnp.maximum(
            site.found.condition, sum(each.size for each in terms) / jnp.maximum(before, 1)
        )
        scale = site.found.root_size
        if unmeasured := _unmeasured(site, solved):
            # Where `y` is zero, its step is rounding error from the step of the multipliers.
            scale += vectors.largest(unmeasured)
        noise = STEP_ROUNDINGS * system.eps * gain * scale
        can_stop = (_STOP_MARGIN * gain * curvature < tolerance) & defined & (order > 0)
        if not system.converged:
            can_stop &= (after < before / _STOP_MARGIN) | (size <= noise)
            can_stop |= size > site.limit
    # If the residual has no forward derivative, only the second step can show curvature.
    too_long = second_length > first_length / _MIN_REDUCTION
    jump = jnp.where(too_long, second_length / first_length, 0 if order else 2 * peak)
    growth = magnitude(jnp.where(peak == 0, 0, jnp.sqrt(peak / old.first_power)))
    jump = jnp.where(old.defined | (order > 0), jump, jnp.inf)
    error = jnp.where(now.number == _LAST_POWER, growth, old.error)
    contracts = old.contracts
    if not system.converged:
        error = jnp.where(final, jnp.maximum(error, jump), error)
        contracts = final & defined & (second_length <= _MAX_CONTRACTION * first_length)
    estimates = updated(
        old,
        size=jnp.where(first, size, old.size),
        defined=jnp.where(first, defined, old.defined),
        can_stop=jnp.where(first, can_stop, old.can_stop),
        first_power=jnp.where(now.number == _FIRST_POWER, peak, old.first_power),
        error=jnp.where(old.can_stop, 0, error),
        contracts=contracts,
    )
    return _State(now.number + 1, rhs, step, weights, new_r, estimates)


def _solve(site: Site, b: Vector) -> Solved:
    method, operator, factors = site.system.method, site.operator, site.factors
    traits = method.traits
    rough = site.system.converged or site.system.derivative_tol == math.inf
    if (
        is_plain(method)
        and traits.inverts
        and (rough or traits.entrywise or operator.domain.size == 1)
    ):
        # No tiny entry needs relative accuracy here, so skip iterative refinement.
        x = method.apply(operator, factors, b, False, Goal())[0]
        return Solved(x, vectors.zeros_like(b), vectors.each(jnp.abs, b), site.found.error)
    if not (traits.direct or operator.supports(False)):
        # Without products `Ax`, a solve with `Aᵀ` estimates the distance to the root.
        return refine(method, operator, factors, b, True, _STEP_RTOL, rough=True)
    # A small residual can hide a long step along a nearly singular direction, or in an equation
    # whose weight is only a guess. So tighten the tolerance.
    amplification = jnp.fmax(jnp.fmax(spread(factors, jnp.maximum), site.found.condition), 1)
    rtol = _STEP_RTOL**2 if traits.direct else _STEP_RTOL / amplification
    return solve_in_range(method, operator, factors, b, rtol, rough=True)


def _distance_to_root(site: Site, solved: Solved) -> Vector:
    """The step, followed by any part of `r` that no step can remove, in the units of `y`."""
    system, factors = site.system, site.factors
    if system.method.traits.inverts:
        return system.measured_part(solved.x)
    left = vectors.multiply(factors.row_weights, solved.left)
    unit = 1 if system.method.traits.pseudo_inverse else vectors.largest(factors.column_weights)
    return system.measured_part(solved.x) + vectors.scale(unit, left)


def _size_or_guess(site: Site, solved: Solved, size: jax.Array) -> jax.Array:
    """Keeps the earlier estimate if the solve gave zero (stalled, declined) or NaN (broke down)."""
    returned = size > 0
    if unmeasured := _unmeasured(site, solved):
        # At an exact vertex, only the multipliers have a step.
        returned |= (size == 0) & (vectors.largest(unmeasured) > 0)
    usable = returned & (jnp.isfinite(size) | site.system.method.traits.direct)
    return jnp.where(usable, size, site.found.step)


def _unmeasured(site: Site, solved: Solved) -> Vector:
    return solved.x[len(site.system.measured_part(solved.x)) :]


def _expand(site: Site, y: Vector, step: Vector, v: Vector, image: Vector) -> _Expansion:
    """A derivative that JAX cannot take is returned as NaN, or as its value at the root."""
    system = site.system
    function = system.with_inner("trial").as_function(site.point, ())[0]

    def residual(y: Vector) -> Vector:
        return site.join(function(site.split(y), []))

    if system.forward_order() == 2:
        (value, along_v), (along_step, change) = jax.jvp(
            lambda y: jax.jvp(residual, (y,), (v,)), (y,), (step,)
        )
        return _Expansion(value, along_step, along_v, change)
    value = residual(y)
    if system.forward_order() == 0:
        return _Expansion(
            value,
            vectors.scale(-1, site.join(site.operator.residual())),
            image,
            vectors.zeros_like(value),
        )
    product = linear_map(residual, y, transpose=False, reverse_only=system.reverse_only)
    return _Expansion(value, product(step), product(v), vectors.scale(jnp.nan, value))


def _step_terms(site: Site, first: jax.Array, step: Vector, like: Vector) -> Vector:
    """About `|A||δ|`, in the first iteration, and zero in the others."""

    def terms() -> Vector:
        return term_sizes(site.operator.true_product(False), step)

    return lax.cond(first, terms, lambda: vectors.zeros_like(like))


def _denoised_residual(site: Site, new_r: Vector, near: _Expansion) -> Vector:
    """`r(y + δ)`, with zeros for the equations in which it is rounding or other noise."""

    def if_smooth(new_r: jax.Array, value: jax.Array, slope: jax.Array) -> jax.Array:
        mismatch = jnp.abs(new_r - value - _SAMPLE_OFFSET * slope)
        return jnp.where(mismatch < _SAMPLE_OFFSET / _SLOPE_MATCH * jnp.abs(new_r), new_r, 0)

    smooth = vectors.each(if_smooth, new_r, near.value, near.along_step)
    return beyond_rounding(smooth, site.join(site.terms), rounding_level(site.system.eps))


def _inverse(sizes: Vector) -> Vector:
    """The reciprocals of `sizes`, as weights. A zero or subnormal size gets the weight zero."""
    return [1 / jnp.where(size >= jnp.finfo(size.dtype).tiny, size, jnp.inf) for size in sizes]


def _weighted(x: jax.Array, weight: jax.Array) -> jax.Array:
    return jnp.where(weight == 0, 0, weight * jnp.abs(x))


def _capped(vector: Vector, weights: Vector) -> Vector:
    """The weighted entries, capped at one so that no single entry dominates a sum."""
    return [jnp.fmin(each, 1) for each in map(_weighted, vector, weights)]


def _finite(vector: Vector) -> Vector:
    return vectors.zero_at(vectors.not_finite(vector), vector)
