"""The Newton step `δ = -A⁻¹r`, and whether a derivative that is taken at its end can be trusted.

Taking `A` and `B` at `y + δ` squares the error that a rough root gives the derivative. What is left
to judge is whether one step is enough:

- Curvature: the growth factor of `v -> A⁻¹D²r[δ, v]`, by three steps of the power method. It has no
  units, and one bad unknown outgrows any number of good ones.
- A jump, or a point far from any root: a second Newton step that is over half the first.

All these solves are turns of one loop, so that each of its parts is compiled once.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base import any_member, on_mesh
from implicit_jax._core.equation import Point
from implicit_jax._core.linearise import linear_map
from implicit_jax._core.system import Findings, System
from implicit_jax._linear.algebra import Operator, Vector, computed_once, magnitude, packed, vectors
from implicit_jax._linear.direct import unrolled
from implicit_jax._linear.fallback import is_plain
from implicit_jax._linear.method import Factors, Goal
from implicit_jax._linear.singular.shifted import solve_in_range
from implicit_jax._linear.solve import Solved, refine, spread
from implicit_jax._linear.tolerances import beyond_rounding, rounding_level

# What each turn solves for. The three before the last are the power steps.
_STEP, _START, _FIRST_POWER, _LAST_POWER, _SECOND_STEP = 0, 1, 2, 4, 5
# An iteration finds `δ` to this share, so it cuts the derivative's error about a hundred times.
_ROUGH_RTOL = 5e-3
# After the first turn the residual is sampled this share of `δ` short of its end. If its slope does
# not explain the change between the two samples, it is only noise at the scale of `δ`.
_NUDGE = 0.00966
# A longer second step than this share of the first may come from a kink, and cross it again.
_CONTRACTING = 0.02


class Site(NamedTuple):
    """A point under examination. `terms` gives `|A||y|`, and `found` holds a guess at the step."""

    system: System
    point: Point
    operator: Operator
    factors: Factors
    terms: Callable[[], Vector]
    found: Findings


class _Expansion(NamedTuple):
    """At one point: `r`, `Aδ`, `Av` and `D²r[δ, v]`."""

    value: Vector
    along_step: Vector
    along: Vector
    change: Vector


class _Figures(NamedTuple):
    """What the turns have found. Flags among them are zero or one.

    Attributes:
        defined: Whether the residual has a slope at `y + δ`.
        harmless: Whether the first turn has shown that the others are needless.
        contracts: Whether the second step is tiny beside the first, and stays in the domain.
    """

    size: Any
    defined: Any
    harmless: Any
    first_power: Any
    growth: Any
    jump: Any
    contracts: Any


class _Turn(NamedTuple):
    """`ahead` is `r(y + δ)`. `weights` measure each unknown beside `δ` and the start."""

    number: jax.Array
    side: Vector
    step: Vector
    weights: Vector
    ahead: Vector
    figures: jax.Array


def follow(site: Site, reporting: bool) -> tuple[Vector, jax.Array]:
    """`δ`, or zero if it leaves the domain; and an array of its size and the derivative's error."""
    system, operator, found = site.system, site.operator, site.found
    residual, tolerance = operator.residual(), system.derivative_tol
    if (tolerance in (None, math.inf) and not reporting) or not (
        system.method.traits.direct or operator.supports(False)
    ):
        solved = _solve(site, residual)
        (size,) = vectors.together([_reach(site, solved)])
        return _finite(vectors.scale(-1, solved.x)), packed(
            [_or_guess(site, solved, size), found.error], size.dtype
        )

    last = _LAST_POWER if system.converged else _SECOND_STEP
    blank = packed(_Figures(0, 0, 0, 1, 0, 0, 0), system.state.dtype)
    end = lax.while_loop(
        lambda now: (now.number <= last) & any_member(_Figures(*now.figures).harmless == 0),
        functools.partial(_advance, site, None if reporting else tolerance),
        on_mesh(_Turn(jnp.int32(_STEP), residual, operator.root, operator.root, residual, blank)),
    )
    figures = _Figures(*end.figures)
    error = jnp.where(figures.harmless > 0, 0, jnp.maximum(figures.growth, figures.jump))
    step = end.step
    if system.codomain is system.state:
        # The second step is at hand, and matters to an entry that is far smaller than its error.
        needless = (figures.contracts == 0) | (figures.harmless > 0)
        step = vectors.subtract(step, vectors.fill(needless, 0, end.side))
    step = vectors.fill(figures.defined == 0, 0, step)
    if system.slack:
        step[-1] = jnp.zeros_like(step[-1])
    return step, packed([figures.size, error], error.dtype)


def _advance(site: Site, tolerance: float | None, now: _Turn) -> _Turn:
    system, operator = site.system, site.operator
    old, order, first = _Figures(*now.figures), system.forward_order(), now.number == _STEP
    solved, square = _solve(site, now.side), system.codomain is system.state
    sign = jnp.where(first, -1, 1)
    v, image = (
        vectors.scale(sign, each) for each in (solved.x, vectors.subtract(now.side, solved.left))
    )
    step = vectors.select(first, _finite(v), now.step)
    own = _inverse(vectors.each(lambda s, each: jnp.maximum(abs(s), abs(each)), step, v))
    weights = vectors.select(now.number <= _START, own, now.weights)

    # Where the step leaves the residual's domain, the second derivative is taken at `y` itself.
    share = jnp.where(first, 1, old.defined * (1 - _NUDGE))
    y, final = vectors.add_scaled(operator.root, share, step), now.number == _SECOND_STEP
    if not system.converged:
        y = vectors.select(
            final, vectors.add_scaled(operator.root, 1, vectors.subtract(step, v)), y
        )
    there = _expand(site, y, step, v, image)
    # A difference of `A` would take one ReLU that flips, among thousands, for a change of `A`. So
    # it serves only where there is no second derivative, or where that overflows.
    difference = vectors.fill(share == 0, jnp.nan, vectors.subtract(there.along, image))
    change = vectors.each(
        lambda d, other: jnp.where(jnp.isfinite(d), d, other), there.change, difference
    )
    ahead = vectors.select(first, there.value, now.ahead)
    terms = solved.terms
    if system.method.traits.matrix_free or system.method.traits.shifted:
        terms = vectors.each(
            lambda b, own: abs(b) + own, now.side, _first_terms(site, first, step, terms)
        )

    side = vectors.select(first, vectors.multiply(vectors.probe(terms), terms), change)
    if not system.converged:
        signal = functools.partial(_signal, site, ahead, there)
        if site.factors.known.terms is None:
            side = lax.cond(now.number == _LAST_POWER, signal, lambda: side)
        else:
            side = vectors.select(now.number == _LAST_POWER, signal(), side)
        side = vectors.select(final, v, side) if square else side

    per_term = _inverse(terms)
    bends = vectors.each(_weighted, change, per_term)
    if system.method.traits.direct and not system.converged:
        # An entry that the step nearly cancels needs the second step, which is cheap here.
        cancelled = vectors.ratios(step, vectors.add_scaled(operator.root, 1, step))
        if not system.method.traits.entrywise:
            cancelled = [vectors.largest(cancelled)] * len(bends)
        bends = vectors.each(lambda each, share: each * jnp.fmax(abs(share), 1), bends, cancelled)
    # The first turn compares two residuals, and the last turn two steps.
    of_residuals = [_shares(x, per_term) for x in (vectors.subtract(ahead, solved.left), now.side)]
    of_steps = [_shares(x, weights) for x in (v, step)]
    size, bend, peak, *sums = vectors.together(
        [
            _reach(site, solved),
            # The peak is infinite only where the residual or its slope is not defined.
            vectors.each(
                lambda bend, r, slope: jnp.fmin(bend, 1 / system.eps) + 0 * r + 0 * slope,
                bends,
                there.value,
                there.along,
            ),
            vectors.each(_weighted, v, weights),
        ],
        list(map(vectors.select, [first] * 2, of_residuals, of_steps))
        if square
        else of_residuals + of_steps,
    )
    (after, before), (second, whole) = sums[:2], sums[-2:]
    size, defined = _or_guess(site, solved, size), jnp.isfinite(bend)
    harmless = jnp.bool_(False)
    if tolerance is not None:
        # The first turn may show that nothing is left to find: `A` changes too little for any solve
        # to make much of it, and the step contracts or is only rounding.
        gain = jnp.maximum(
            site.found.condition, sum(each.size for each in terms) / jnp.maximum(before, 1)
        )
        scale = site.found.root_size
        if unmeasured := _unmeasured(site, solved):
            # Where `y` is zero, its step is the rounding of that of the multipliers.
            scale += vectors.largest(unmeasured)
        noise = 16 * system.eps * gain * scale
        harmless = (4 * gain * bend < tolerance) & defined & (order > 0)
        harmless &= system.converged | (after < before / 4) | (size <= noise)
        if system.root_tol is not None:
            harmless |= size > system.root_tol * (1 + site.found.root_size)
    # With no slope at all, the second step is all that shows curvature.
    jump = jnp.where(second > whole / 2, second / whole, 0 if order else 2 * peak)
    growth = magnitude(jnp.where(peak == 0, 0, jnp.sqrt(peak / old.first_power)))
    jump = jnp.where((old.defined > 0) | (order > 0), jump, jnp.inf)
    contracts = defined & (second <= _CONTRACTING * whole)
    new = packed(_Figures(size, defined, harmless, peak, growth, jump, contracts), size.dtype)
    turns = np.array([_STEP, _STEP, _STEP, _FIRST_POWER, _LAST_POWER, *[_SECOND_STEP] * 2])
    figures = jnp.where(turns == now.number, new, now.figures)
    return _Turn(now.number + 1, side, step, weights, ahead, figures)


def _solve(site: Site, b: Vector) -> Solved:
    method, operator, factors = site.system.method, site.operator, site.factors
    traits = method.traits
    rough = site.system.converged or site.system.derivative_tol == math.inf
    if (
        is_plain(method)
        and traits.inverts
        and (rough or traits.entrywise or operator.domain.size == 1)
    ):
        # No tiny entry needs its digits, so the factors do as they are.
        x = method.apply(operator, factors, b, False, Goal())[0]
        return Solved(x, vectors.zeros_like(b), vectors.each(jnp.abs, b), site.found.error)
    if not (traits.direct or operator.supports(False)):
        # With no forward product, the step of the transposed system shows how far the root is.
        return refine(method, operator, factors, b, True, _ROUGH_RTOL, rough=True)
    # A small residual can hide a long step along a soft direction, or in an equation whose weight
    # is only a guess.
    hiding = jnp.fmax(jnp.fmax(spread(factors, jnp.maximum), site.found.condition), 1)
    rtol = _ROUGH_RTOL**2 if traits.direct else _ROUGH_RTOL / hiding
    return solve_in_range(method, operator, factors, b, rtol, rough=True)


def _reach(site: Site, solved: Solved) -> Vector:
    """The step, and in the units of `y` any part of `r` that no step can remove."""
    system, factors = site.system, site.factors
    if system.method.traits.inverts:
        return system.measured_part(solved.x)
    left = vectors.multiply(factors.row_weights, solved.left)
    unit = 1 if system.method.traits.pseudo_inverse else vectors.largest(factors.column_weights)
    return system.measured_part(solved.x) + vectors.scale(unit, left)


def _or_guess(site: Site, solved: Solved, size: jax.Array) -> jax.Array:
    """A method that stalls or declines returns no step, and a broken iteration NaN."""
    returned = size > 0
    if unmeasured := _unmeasured(site, solved):
        # At an exact vertex, only the multipliers have a step.
        returned |= (size == 0) & (vectors.largest(unmeasured) > 0)
    usable = returned & (jnp.isfinite(size) | site.system.method.traits.direct)
    return jnp.where(usable, size, site.found.step)


def _unmeasured(site: Site, solved: Solved) -> Vector:
    return solved.x[len(site.system.measured_part(solved.x)) :]


def _expand(site: Site, y: Vector, step: Vector, v: Vector, image: Vector) -> _Expansion:
    """What cannot be differentiated is NaN, or else taken to be as at the root."""
    system = site.system
    function = system.with_inner("trial").as_function(site.point, ())[0]

    def residual(y: Vector) -> Vector:
        return function(y, [])

    if system.forward_order() == 2:
        (value, along), (along_step, change) = jax.jvp(
            lambda y: jax.jvp(residual, (y,), (v,)), (y,), (step,)
        )
        if system.state.nominal_size > unrolled.MAX_SIZE:
            return _Expansion(value, along_step, along, change)
        # Here the residual is most of the work, and XLA would repeat it in every kernel.
        once = vectors.each(
            lambda *parts: computed_once(jnp.stack(parts)), value, along_step, along, change
        )
        return _Expansion(*([part[k] for part in once] for k in range(4)))
    value = residual(y)
    if system.forward_order() == 0:
        return _Expansion(
            value, vectors.scale(-1, site.operator.residual()), image, vectors.zeros_like(value)
        )
    product = linear_map(residual, y, transpose=False, reverse_only=system.reverse_only)
    return _Expansion(value, product(step), product(v), vectors.scale(jnp.nan, value))


def _first_terms(site: Site, first: jax.Array, step: Vector, like: Vector) -> Vector:
    """About `|A||δ|`, in the first turn."""

    def terms() -> Vector:
        return vectors.term_sizes(site.operator.true_product(False), step)

    return lax.cond(first, terms, lambda: vectors.zeros_like(like))


def _signal(site: Site, ahead: Vector, near: _Expansion) -> Vector:
    """`r(y + δ)`, with zeros for the equations in which it is rounding or other noise."""
    level = rounding_level(site.system.eps)

    def one(ahead: jax.Array, value: jax.Array, slope: jax.Array, terms: jax.Array) -> jax.Array:
        smooth = jnp.abs(ahead - value - _NUDGE * slope) < _NUDGE / 8 * jnp.abs(ahead)
        return jnp.where(smooth, beyond_rounding(ahead, terms, level), 0)

    return vectors.each(one, ahead, near.value, near.along_step, site.terms())


def _inverse(sizes: Vector) -> Vector:
    """Weights from sizes. What has no size weighs nothing."""
    return [1 / jnp.where(size >= jnp.finfo(size.dtype).tiny, size, jnp.inf) for size in sizes]


def _weighted(x: jax.Array, weight: jax.Array) -> jax.Array:
    return jnp.where(weight == 0, 0, weight * jnp.abs(x))


def _shares(vector: Vector, weights: Vector) -> Vector:
    """Each weighted entry, up to one, so that no single entry decides a sum."""
    return [jnp.fmin(each, 1) for each in map(_weighted, vector, weights)]


def _finite(vector: Vector) -> Vector:
    return vectors.zero_at(vectors.not_finite(vector), vector)
