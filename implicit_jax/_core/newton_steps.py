"""Newton's iteration with every safeguard. It serves `newton` and `polish=True`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, compiled, on_mesh, only_where, stopped
from implicit_jax._core.equation import Point
from implicit_jax._core.failures import Cause, Verdict
from implicit_jax._core.system import System
from implicit_jax._linear.algebra import Operator, Vector, vectors

LINEAR_RTOL = 1e-5
SUFFICIENT_DECREASE = 1e-4
_MAX_BACKTRACKS = 60
_LOOK_AHEAD = 32

_POLISH_STEPS = 100

_FAILED = "Newton's method did not converge, and its last iterate is not a root: "
MESSAGES = {
    Cause.NEWTON_STALLED: (
        _FAILED + "no step makes progress, and the next is {miss:.3g} of the entry that it moves "
        "most. Start from a better y0, or raise tol. Check that a root exists: if the residual is "
        "the misfit of noisy data, use implicit_minimum."
    ),
    Cause.NEWTON_CONFLICT: (
        _FAILED + "the equations conflict, and one is off by {miss:.3g} of its terms. For a best "
        "fit, use implicit_minimum. With conserved=, check that the equations keep those laws."
    ),
    Cause.OUT_OF_STEPS: (
        _FAILED + "it ran out of steps, and the last was {miss:.3g} of the entry that it moved "
        "most. Raise max_steps, or start from a better y0. Check that a root exists."
    ),
    Cause.NO_STEP: (
        _FAILED + "{solver} finds no step there, because the Jacobian is singular or too hard for "
        "it. Start from another y0, and check that a root exists."
    ),
    Cause.BAD_SLOPE: (
        _FAILED + "the residual's Jacobian there is not finite. Look for a sqrt, norm or power at "
        "zero, and start from a y0 where the residual has a derivative."
    ),
    Cause.BAD_START: (
        "Newton's method did not converge, and y0 is not a root: the residual there is not finite. "
        "Start from a y0 where the residual is defined, and check the arguments for NaN."
    ),
}


class Start(NamedTuple):
    """The iterate to go on from, the steps that led to it, and whether it is a root already."""

    y: Vector
    count: Any
    converged: jax.Array


class _Iterate(NamedTuple):
    """`step` is the last Newton step, and `full` says whether all of it was taken.

    `at_floor` counts the steps in a row at which rounding seemed to be all that was left.
    """

    y: Vector
    residual: Vector
    step: Vector
    full: jax.Array
    size: jax.Array
    at_floor: jax.Array
    converged: jax.Array
    active: jax.Array


class _Trial(NamedTuple):
    damping: jax.Array
    residual: Vector
    pending: jax.Array


def polish(system: System, point: Point) -> Point:
    """`point` with its root refined to working precision. If that fails, the root stays."""
    return point._replace(root=_polished(system, stopped(point)))


@compiled(static=1)
def _polished(system: System, point: Point) -> list[jax.Array]:
    space = system.state
    start = Start(space.pack(point.root), 0, jnp.bool_(False))
    y, verdict = damped_steps(system, system.eps, _POLISH_STEPS, point, start)
    return space.unpack(vectors.select(verdict.cause == Cause.NONE, y, start.y))


def damped_steps(
    system: System, tol: float, max_steps: int, point: Point, start: Start
) -> tuple[Vector, Verdict]:
    """The last iterate, and the verdict on it. `point.root` is the user's guess."""
    space, method = system.state, system.method
    # Where no step makes progress, rounding in the residual is the likely cause.
    attainable = max(tol, system.eps**0.5)
    operator_at = functools.partial(system.operator_at, point)

    def advance(carried: tuple[int, _Iterate]) -> tuple[int, _Iterate]:
        count, now = carried
        # Members that came with different counts run out at different times.
        exhausted = now.active & (count >= max_steps)
        now = now._replace(active=now.active & ~exhausted)
        operator = method.assembled(operator_at(now.y))
        factors = method.factor(operator, None)[0]
        side = now.residual
        if not method.direct:
            # An iteration stops once the large equations' noise is solved for, so take that out.
            side = only_where(
                now.at_floor > 0, lambda: _unresolved(operator, now.residual, 8 * system.eps), side
            )
        step = method.solve(operator, factors, side, False, LINEAR_RTOL)
        step = vectors.fill(vectors.largest(side) == 0, 0, step)
        size, scale = vectors.largest(step), 1 + vectors.largest(now.y)
        usable = jnp.isfinite(size) & is_step(system, step, side)
        previous = vectors.fill(~now.full, 0, now.step)
        settled = close_enough(now.y, step, previous, tol)

        # An entry that is zero in the root never gets relative accuracy.
        shrinking = size <= 0.75 * now.size
        # A step that is no shorter than the last is noise, which an ill-conditioned `A` magnifies.
        small = (
            jnp.where(
                (size >= now.size) | (now.at_floor > 0), attainable, max(tol, system.eps**0.75)
            )
            * scale
        )
        stagnant = now.active & ~settled & ~shrinking & (size <= small)

        def is_noise() -> jax.Array:
            left = _unresolved(operator, now.residual, system.eps**0.75)
            return vectors.is_zero(left) | _only_rounding(now, step, operator_at)

        rounding = only_where(stagnant, is_noise, jnp.bool_(False))
        if not method.direct:
            # Its step can be believed of the small entries only once that noise is out.
            rounding |= settled
            settled &= (now.at_floor > 0) | (count + 1 == max_steps)
        at_floor = (now.at_floor + 1) * rounding.astype(jnp.int32)
        # A small entry may still be converging beneath the noise of the large ones.
        gaining = vectors.each(
            lambda y, new, old: (tol * abs(y) < abs(new)) & (4 * abs(new) < abs(old)),
            now.y,
            step,
            previous,
        )
        extra_steps = jnp.where(vectors.some(gaining) | (not method.direct), 2, 0)
        converged = usable & (settled | (at_floor > extra_steps))

        searching = now.active & usable & ~converged
        trial = _damp(
            now,
            step,
            searching & ~rounding,
            size <= attainable * scale,
            lambda y: operator_at(y).residual(),
            lambda residual: method.estimate(operator, factors, residual, False, LINEAR_RTOL),
            searching,
        )
        moved = now.active & usable & ~trial.pending
        after = _Iterate(
            vectors.select(moved, vectors.add_scaled(now.y, -trial.damping, step), now.y),
            vectors.select(moved, trial.residual, now.residual),
            vectors.select(now.active, step, now.step),
            moved & (trial.damping == 1),
            jnp.where(now.active, jnp.where(usable, size, jnp.inf), now.size),
            at_floor,
            now.converged | (now.active & converged),
            # A step that leads nowhere is taken up once more, to ask whether rounding is why.
            exhausted | (searching & (moved | shrinking)),
        )
        return count + 1, after

    first = _Iterate(
        y=start.y,
        residual=operator_at(start.y).residual(),
        step=vectors.zeros_like(start.y),
        full=jnp.bool_(False),
        size=jnp.array(jnp.inf, space.dtype),
        at_floor=jnp.int32(0),
        converged=start.converged,
        active=~start.converged,
    )
    _, end = lax.while_loop(
        lambda carried: any_member((carried[0] < max_steps) & carried[1].active),
        advance,
        on_mesh((start.count, first)),
    )

    def examined() -> tuple[Vector, Verdict]:
        allowed = jnp.where(end.active, tol, attainable)
        y, verdict = _examine_end(end, space.pack(point.root), allowed, system.eps, operator_at)
        broken = ~jnp.isfinite(vectors.largest(first.residual))
        return y, verdict.fail_if(broken, Cause.BAD_START, verdict.miss)

    y, verdict = only_where(~end.converged, examined, on_mesh((end.y, Verdict.passed())))
    if system.slack:
        y = [*y[:-1], jnp.zeros_like(y[-1])]
    if system.slack or not method.inverts:
        # These steps also end at a best fit, where equations that conflict are still unsolved.
        operator, size = operator_at(y), 1 + vectors.largest(y)
        sizes = [jnp.full_like(part, size) for part in y[: -1 if system.slack else None]]
        terms = vectors.term_sizes(operator.product(False), sizes + y[len(sizes) :], probes=4)
        miss = vectors.largest(vectors.ratios(operator.residual(), terms))
        verdict = verdict.fail_if(miss > 10 * attainable, Cause.NEWTON_CONFLICT, miss)
    return y, verdict


def is_step(system: System, step: Vector, residual: Vector) -> jax.Array:
    """False if a stalled linear solver, or an infinite slope, has given no step at all."""
    if system.method.entrywise:
        return vectors.every(vectors.each(lambda s, r: (s != 0) | (r == 0), step, residual))
    return (vectors.largest(step) > 0) | (vectors.largest(residual) == 0)


def _unresolved(operator: Operator, residual: Vector, share: float) -> Vector:
    """`residual`, with zeros for the equations that hold to this share of their terms."""
    terms = operator.terms(not operator.supports(False))(operator.root)
    limits = vectors.scale(share, terms)
    return vectors.zero_at(vectors.each(lambda r, at: jnp.abs(r) <= at, residual, limits), residual)


def _examine_end(
    end: _Iterate,
    guess: Vector,
    allowed: jax.Array,
    eps: float,
    operator_at: Callable[[Vector], Operator],
) -> tuple[Vector, Verdict]:
    """Judge an iteration that stalled or ran out of steps. It may be at a root all the same."""
    shares = vectors.ratios(end.step, end.y)
    # An entry whose root is zero only ever shrinks, so try zero itself.
    reached = vectors.largest(end.y) + jnp.minimum(1, vectors.largest(guess))
    vanishing = [~(jnp.abs(share) <= allowed) for share in shares]
    small = end.size <= allowed * reached
    y = vectors.zero_at([marks & small for marks in vanishing], end.y)
    operator = operator_at(y)
    left = _unresolved(operator, operator.residual(), eps**0.75)
    is_root = small & ((vectors.largest(left) == 0) | (~end.active & ~vectors.some(vanishing)))

    miss, no_step = vectors.largest(shares), ~jnp.isfinite(end.size)
    verdict = Verdict.of(jnp.bool_(True), Cause.NEWTON_STALLED, miss)
    verdict = verdict.fail_if(end.active, Cause.OUT_OF_STEPS, miss)
    verdict = verdict.fail_if(no_step, Cause.NO_STEP, miss)
    slopes = operator.product(not operator.supports(False))(vectors.probe(y))
    bad_slope = no_step & vectors.some(vectors.not_finite(slopes))
    verdict = verdict.fail_if(bad_slope, Cause.BAD_SLOPE, miss)
    return vectors.select(is_root, y, end.y), verdict.only_if(~is_root)


def close_enough(y: Vector, step: Vector, previous: Vector, tol: float) -> jax.Array:
    """Whether `y - step` is within `tol`, entry by entry. The `previous` step led to `y`."""

    def entries_settled(y: jax.Array, step: jax.Array, previous: jax.Array) -> jax.Array:
        y, step, previous = jnp.abs(y), jnp.abs(step), jnp.abs(previous)
        # Once steps shrink, the error left is less than the step times their ratio.
        contracting = (step <= tol**0.5 * y) & (step * (step / previous) <= tol * y)
        return (step <= tol * y) | contracting

    return vectors.every(vectors.each(entries_settled, y, step, previous))


def _only_rounding(
    now: _Iterate, step: Vector, operator_at: Callable[[Vector], Operator]
) -> jax.Array:
    """Whether small steps fail to shrink because of rounding, rather than curvature.

    Near a simple root each equation is straight over many steps, and keeps its slope. One that
    does not is far from its root, or has none, and its steps only look small because of the units.
    """

    def look(length: jax.Array) -> tuple[Vector, Vector]:
        operator = operator_at(vectors.add_scaled(now.y, -length, step))
        slope = operator.product(False)(step) if operator.supports(False) else now.residual
        return operator.residual(), slope

    def straight(values: jax.Array, slopes: jax.Array) -> jax.Array:
        here, rise = jnp.abs(values[0]), jnp.abs(values[1] - values[0])
        bend = jnp.abs(values[2] - 2 * values[1] + values[0])
        # An equation that the step is too short to change can show no bend.
        even = (rise <= here / 2) | (bend <= rise / 2)
        steady = jnp.abs(slopes[1] - slopes[0]) <= 0.75 * here
        return jnp.isfinite(bend) & ((here == 0) | (even & steady))

    lengths = _LOOK_AHEAD * jnp.arange(3, dtype=step[0].dtype)
    return vectors.every(vectors.each(straight, *lax.map(look, lengths)))


def _damp(
    now: _Iterate,
    step: Vector,
    testing: jax.Array,
    is_small: jax.Array,
    residual_at: Callable[[Vector], Vector],
    correction: Callable[[Vector], Vector],
    going_on: jax.Array,
) -> _Trial:
    """Shorten the step until the residual falls, or the next Newton correction does.

    The second test costs a solve, but is blind to the units of the equations. If the step
    `is_small`, the noise of large entries may be all that a norm sees, so each entry is then
    measured on its own scale too. A member that is `going_on` but not `testing` takes it in full.
    """

    unit = vectors.reciprocal(vectors.largest(now.residual))
    before = vectors.scale(unit, now.residual)
    square = vectors.dot(before, before)

    def shrinkage(damping: jax.Array, residual: Vector) -> jax.Array:
        following = correction(residual)

        def is_shorter(sizes: Vector) -> jax.Array:
            weights = vectors.each(vectors.reciprocal, sizes)
            old, new = (vectors.multiply(weights, each) for each in (step, following))
            left = vectors.dot(new, new)
            return (left > 0) & (left <= (1 - damping / 2) ** 2 * vectors.dot(old, old))

        own = vectors.each(lambda y, s: jnp.abs(y) + jnp.abs(s), now.y, step)
        common = [vectors.largest(step)] * len(step)
        shorter = is_shorter(common) | (is_small & is_shorter(own))
        shrink = jnp.where(jnp.isfinite(vectors.largest(following)), 0.5, 0.1)
        return jnp.where(shorter, 1, shrink).astype(damping.dtype)

    def attempt(carried: tuple[int, _Trial]) -> tuple[int, _Trial]:
        count, (damping, _, pending) = carried
        residual = residual_at(vectors.add_scaled(now.y, -damping, step))
        after = vectors.scale(unit, residual)
        fallen = vectors.dot(after, after) < (1 - SUFFICIENT_DECREASE * damping) ** 2 * square
        factor = only_where(
            pending & ~fallen, lambda: shrinkage(damping, residual), jnp.ones_like(damping)
        )
        return count + 1, _Trial(factor * damping, residual, factor < 1)

    def worth_trying(carried: tuple[int, _Trial]) -> jax.Array:
        count, trial = carried
        return (count <= _MAX_BACKTRACKS) & any_member(trial.pending | (going_on & (count == 0)))

    first = _Trial(jnp.ones_like(now.size), now.residual, testing)
    return lax.while_loop(worth_trying, attempt, on_mesh((0, first)))[1]
