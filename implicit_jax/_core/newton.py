"""Damped Newton, in one loop. It serves `newton` and `polish=True`.

Each turn evaluates the residual at one trial point, and makes one solve. If the residual has
fallen, the trial is accepted, `A` is factored there, and the solve gives the next step. If not, the
solve uses the old factors, and gives Deuflhard's natural monotonicity test, which is blind to the
units of the equations. A trial that passes that test is accepted in the next turn, and one that
fails it is moved closer.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, compiled, on_mesh, only_where, stopped
from implicit_jax._base.batching.members import zeros_like_result
from implicit_jax._core.equation import Point
from implicit_jax._core.failures import Cause, Verdict
from implicit_jax._core.system import System
from implicit_jax._linear.algebra import Operator, Vector, vectors
from implicit_jax._linear.method import Factors, Goal
from implicit_jax._linear.singular.shifted import solve_in_range
from implicit_jax._linear.solve import checked_solve
from implicit_jax._linear.tolerances import beyond_rounding

_LINEAR_RTOL = 1e-5
_SUFFICIENT_DECREASE = 1e-4
_POLISH_STEPS = 100
# If no slope changes by more than this share over a step, the next step would be a hundred times
# shorter but for noise. After this many such steps in a row, noise is all that is left.
_STEADY, _STEADY_STEPS = 0.02, 3

# What the next turn does. The last trial of an iteration that has failed sets to zero the entries
# that only ever shrink, since zero may be their root.
_TESTING, _ACCEPTING, _TRYING_ZERO = -3, -2, -1
# The phases from here on are the cause of the end.
_CONVERGED = Cause.NONE
# What a closer look at a trial finds. They are bits, so that one kernel gives them all.
_IS_SHORTER, _IS_STEADY, _IS_GAINING, _IS_FINITE, _HAS_MOVED, _IS_ROOT = (1 << k for k in range(6))

_NO_ROOT = "Newton's method did not converge, and its last iterate is not a root: "
MESSAGES = {
    Cause.NEWTON_STALLED: (
        _NO_ROOT + "no step makes progress, and the next is {miss:.3g} of the entry that it moves "
        "most. Start from a better y0, or raise tol. Check that a root exists: if the residual is "
        "the misfit of noisy data, use implicit_minimum."
    ),
    Cause.NEWTON_CONFLICT: (
        _NO_ROOT + "the equations conflict, and one is off by {miss:.3g} of its terms. For a best "
        "fit, use implicit_minimum. With conserved=, check that the equations keep those laws."
    ),
    Cause.OUT_OF_STEPS: (
        _NO_ROOT + "it ran out of steps, and the next is {miss:.3g} of the entry that it moves "
        "most. Raise max_steps, or start from a better y0. Check that a root exists."
    ),
    Cause.NO_STEP: (
        _NO_ROOT + "{solver} finds no step there, because the Jacobian is singular or too hard for "
        "it. Start from another y0, and check that a root exists."
    ),
    Cause.BAD_SLOPE: (
        _NO_ROOT + "the residual's Jacobian there is not finite. Look for a sqrt, norm or power at "
        "zero, and start from a y0 where the residual has a derivative."
    ),
    Cause.BAD_START: (
        "Newton's method did not converge, and y0 is not a root: the residual there is not finite. "
        "Start from a y0 where the residual is defined, and check the arguments for NaN."
    ),
}


class _State(NamedTuple):
    """The accepted iterate `y`, from which the next trial is `damping` times `step` back.

    Attributes:
        residual, factors: Those at `y`.
        taken: The number of steps that led to `y`.
        steady: How many of the last ones were steady, in a row.
    """

    y: Vector
    step: Vector
    residual: Vector
    factors: Factors
    damping: jax.Array
    phase: jax.Array
    taken: jax.Array
    steady: jax.Array


class _Turn(NamedTuple):
    """The trial point, the residual that was solved for there, and the solve's result.

    Attributes:
        small: Whether the step that led here is within what rounding may leave.
        may_end: Whether this is the last trial, and near enough to count as a root.
    """

    here: Operator
    side: Vector
    step: Vector
    factors: Factors
    accepted: jax.Array
    small: jax.Array
    may_end: jax.Array


class _Limits(NamedTuple):
    """`attainable` is the tolerance where rounding in the residual stops all progress."""

    tol: float
    attainable: float
    max_steps: int
    guess_size: jax.Array


def polish(system: System, point: Point) -> Point:
    """`point` with its root refined to working precision. If that fails, the root stays."""
    return point._replace(root=_polished(system, stopped(point)))


@compiled(static=1)
def _polished(system: System, point: Point) -> list[jax.Array]:
    space = system.state
    y, verdict = iterate(system, system.eps, _POLISH_STEPS, point)
    return space.unpack(vectors.select(verdict.cause == Cause.NONE, y, space.pack(point.root)))


def iterate(system: System, tol: float, max_steps: int, point: Point) -> tuple[Vector, Verdict]:
    """The last iterate from the guess `point.root`, and the verdict on it."""
    system, space, guess = system.with_inner("trial"), system.state, system.state.pack(point.root)
    limits = _Limits(tol, max(tol, system.eps**0.5), max_steps, vectors.largest(guess))
    residual, factors = zeros_like_result(lambda: _at(system, system.operator(point)))
    start = _State(
        guess,
        vectors.zeros_like(guess),
        residual,
        factors,
        damping=jnp.ones((), space.dtype),
        phase=jnp.int8(_ACCEPTING),
        taken=jnp.int32(-1),
        steady=jnp.int8(0),
    )
    end = lax.while_loop(
        lambda now: any_member(now.phase < _CONVERGED),
        functools.partial(_advance, system, point, limits),
        on_mesh(start),
    )
    miss = vectors.largest(vectors.ratios(end.step, end.y))
    y = vectors.select(end.phase == _CONVERGED, vectors.subtract(end.y, end.step), end.y)
    verdict = Verdict(end.phase, miss.astype(jnp.float32))
    if system.slack:
        y = [*y[:-1], jnp.zeros_like(y[-1])]
    if system.slack or not system.method.traits.inverts:
        # These steps also end at a best fit, where equations that conflict are still unsolved.
        operator, size = system.operator_at(point, y), 1 + vectors.largest(y)
        sizes = [jnp.full_like(part, size) for part in y[: -1 if system.slack else None]]
        terms = vectors.term_sizes(operator.product(False), sizes + y[len(sizes) :], probes=4)
        miss = vectors.largest(vectors.ratios(operator.residual(), terms))
        verdict = verdict.fail_if(miss > 10 * limits.attainable, Cause.NEWTON_CONFLICT, miss)
    return y, verdict


def _at(system: System, operator: Operator) -> tuple[Vector, Factors]:
    return operator.residual(), system.method.factor(operator).for_solves()


def _advance(system: System, point: Point, limits: _Limits, now: _State) -> _State:
    traits, tol, eps = system.method.traits, limits.tol, system.state.eps
    searching, last = now.phase < _TRYING_ZERO, now.phase == _TRYING_ZERO
    allowed = jnp.where(now.taken < limits.max_steps, limits.attainable, tol)

    def moved(y: jax.Array, step: jax.Array) -> jax.Array:
        vanishing = ~(jnp.abs(step) <= allowed * jnp.abs(y))
        return jnp.where(last, jnp.where(vanishing, 0, y), y - now.damping * step)

    trial = vectors.each(moved, now.y, now.step)
    here = system.operator_at(point, trial).linearised()
    side = here.residual()
    y_size, step_size, *lengths = vectors.together(
        [now.y, now.step], _for_norms(side, now.residual)
    )
    fallen = _is_shorter(lengths, 1 - jnp.maximum(_SUFFICIENT_DECREASE * now.damping, eps))
    accepted = searching & ((now.phase == _ACCEPTING) | fallen)
    if not traits.direct and here.supports(False):
        # An iteration stops once the large equations' noise is solved for, so take that out.
        level = min(8 * system.eps, system.eps**0.75)
        side = only_where(now.steady > 0, lambda: _beyond(here, level), side)

    def factor() -> Factors:
        return _at(system, here)[1]

    if traits.cheap:
        factors = jax.tree.map(functools.partial(jnp.where, accepted), factor(), now.factors)
    else:
        factors = only_where(accepted, factor, now.factors)
    y = vectors.select(accepted, trial, now.y)
    step = _solve(system, here, y, factors, side, searching, accepted)
    step = vectors.fill(lengths[0] == 0, 0, step)
    small = (step_size <= limits.attainable * (1 + y_size)) & (now.taken >= 0)
    reach = y_size + jnp.minimum(1, limits.guess_size)
    turn = _Turn(here, side, step, factors, accepted, small, last & (step_size <= allowed * reach))
    settled, stop = _progress(traits.entrywise, tol, now, turn, jnp.isfinite(lengths[0]))

    doubtful = (now.phase < _CONVERGED) & (small | ~accepted)
    seen = only_where(
        doubtful, lambda: _look_closer(system, limits, now, turn), on_mesh(jnp.int8(0))
    )
    steady, taken = seen & _IS_STEADY > 0, now.taken + accepted
    if not traits.direct:
        # An iterative solve resolves small entries only after the converged equations are zeroed.
        # So take one more step.
        steady |= settled
        settled &= (now.steady > 0) | (taken + 1 == limits.max_steps)
    # An entry that is zero in the root never gets relative accuracy, and ends at the noise.
    run = jnp.where(steady, now.steady + 1, 0)
    needed = jnp.where((seen & _IS_GAINING > 0) | (not traits.direct), _STEADY_STEPS, 1)
    onwards = jnp.where(settled | (run >= needed), _CONVERGED, _TESTING)
    onwards = jnp.where(stop > 0, stop, jnp.where(taken < limits.max_steps, onwards, _TRYING_ZERO))

    passes = seen & (_IS_SHORTER | _IS_STEADY) > 0
    damping = now.damping * jnp.where(passes, 1, jnp.where(seen & _IS_FINITE > 0, 0.5, 0.1))
    stalled = (seen & _HAS_MOVED == 0) | (damping < eps**4)
    back = jnp.where(passes, _ACCEPTING, jnp.where(stalled, _TRYING_ZERO, _TESTING))
    failure = jnp.where(now.taken < limits.max_steps, Cause.NEWTON_STALLED, Cause.OUT_OF_STEPS)
    end = jnp.where(last, jnp.where(seen & _IS_ROOT > 0, _CONVERGED, failure), now.phase)
    return _State(
        vectors.select(accepted | (seen & _IS_ROOT > 0), trial, now.y),
        vectors.select(accepted, step, vectors.fill(seen & _IS_ROOT > 0, 0, now.step)),
        vectors.select(accepted, side, now.residual),
        factors,
        jnp.where(accepted, 1, damping),
        jnp.where(accepted, onwards, jnp.where(searching, back, end)).astype(jnp.int8),
        taken,
        jnp.where(accepted, run, now.steady),
    )


def _progress(
    entrywise: bool, tol: float, now: _State, turn: _Turn, defined: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether the new step leaves every entry within `tol`; and why there is none, if so."""

    def unsettled(y: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
        y, new, old = jnp.abs(y), jnp.abs(new), jnp.abs(old)
        # Once full steps shrink, the error left is less than the step times their ratio.
        contracting = (new <= tol**0.5 * y) & (new * (new / old) <= tol * y) & (now.damping == 1)
        return ~((new <= tol * y) | contracting)

    left = turn.side
    if entrywise:
        left = _marks(vectors.each(lambda s, r: (s == 0) & (r != 0), turn.step, left), now)
    size, rough, stuck, broken = vectors.together(
        [
            turn.step,
            _marks(vectors.each(unsettled, turn.here.root, turn.step, now.step), now),
            left,
            _marks([~(weight > 0) for weight in turn.factors.row_weights], now),
        ]
    )
    # A stalled linear solver, or an infinite slope, gives no step at all.
    usable = jnp.isfinite(size) & ((stuck == 0) | ((size > 0) & (not entrywise)))
    cause = jnp.where(
        defined, jnp.where(broken > 0, Cause.BAD_SLOPE, Cause.NO_STEP), Cause.BAD_START
    )
    return rough == 0, jnp.where(usable, 0, cause)


def _look_closer(system: System, limits: _Limits, now: _State, turn: _Turn) -> jax.Array:
    """The tests of a trial whose residual has not fallen, or whose step was small, as bits."""
    trial, new, old = turn.here.root, turn.step, now.step
    own = vectors.each(lambda y, s: vectors.reciprocal(abs(y) + abs(s)), now.y, old)
    gains = vectors.each(
        lambda y, new, old: (limits.tol * abs(y) < abs(new)) & (4 * abs(new) < abs(old)),
        trial,
        new,
        old,
    )
    size, moved, gaining, bent, *lengths = vectors.together(
        [
            new,
            vectors.subtract(trial, now.y),
            _marks(gains, now),
            _marks(_bends(system, now, turn), now),
        ],
        [
            *_for_norms(new, old),
            *_for_norms(vectors.multiply(own, new), vectors.multiply(own, old)),
        ],
    )
    # If the step is small, the noise of large entries may be all that a norm sees. So each entry is
    # then measured on its own scale too.
    share, finite = 1 - now.damping / 2, jnp.isfinite(size)
    shorter = _is_shorter(lengths[:4], share) | (turn.small & _is_shorter(lengths[4:], share))
    stalled_at_root = (now.taken < limits.max_steps) & (moved == 0)
    bits = {
        _IS_SHORTER: shorter & finite & (size > 0),
        _IS_STEADY: turn.small & (bent == 0) & finite & (now.damping == 1),
        _IS_GAINING: gaining > 0,
        _IS_FINITE: finite,
        _HAS_MOVED: moved > 0,
        _IS_ROOT: turn.may_end & ((bent == 0) | stalled_at_root),
    }
    return sum(jnp.where(flag, jnp.int8(bit), 0) for bit, flag in bits.items())  # type: ignore[return-value]


def _bends(system: System, now: _State, turn: _Turn) -> Vector:
    """Marks the equations in which more than noise may be left.

    One whose slope changes along the step is far from its root, or has none, and its steps only
    look small because of the units. In the last trial, every equation must hold to rounding.
    """
    here, level, last = turn.here, system.eps**0.75, now.phase == _TRYING_ZERO
    if not here.supports(False):
        return [part != 0 for part in here.residual()]
    signed = vectors.multiply(vectors.probe(now.y), here.root)
    slopes = here.product(False)(vectors.select(last, signed, now.step))

    def bends(slope: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        steady = (old == 0) | (jnp.abs(slope - old) <= _STEADY * jnp.abs(old))
        return ~jnp.where(last, jnp.abs(new) <= level * jnp.abs(slope), steady)

    marks = vectors.each(bends, slopes, now.residual, here.residual())
    if system.method.traits.direct and not system.half_eps:
        return marks
    # A step from an iteration, or in half precision, matches the slopes only roughly.
    return vectors.each(lambda mark, left: mark & (left != 0), marks, _beyond(here, level))


def _beyond(here: Operator, level: float) -> Vector:
    """The residual, with zeros for the equations that hold to this `level` of their terms."""
    terms = vectors.term_sizes(here.product(False), here.root)
    return [beyond_rounding(*pair, level) for pair in zip(here.residual(), terms, strict=True)]


def _marks(flags: Vector, now: _State) -> Vector:
    return [part.astype(now.damping.dtype) for part in flags]


def _solve(
    system: System,
    here: Operator,
    y: Vector,
    factors: Factors,
    side: Vector,
    searching: jax.Array,
    accepted: jax.Array,
) -> Vector:
    """`A⁻¹ side`, for the `A` at the accepted iterate `y`."""
    method, traits = system.method, system.method.traits
    if traits.entrywise:
        return method.apply(here, factors, side, False, Goal())[0]
    if traits.direct and not (traits.calls_host or traits.shifted):
        # Only a test is made after a rejected trial, and for that the factors do as they are.
        return checked_solve(method, here, factors, side, False, refining=accepted)[0]
    side = vectors.fill(~searching, 0, side)
    return solve_in_range(method, here.at(y), factors, side, _LINEAR_RTOL, rough=False).x


def _for_norms(new: Vector, old: Vector) -> list[Vector]:
    """The terms of the 1-norms of two vectors, and then those of their squared 2-norms."""
    return [vectors.each(fn, each) for fn in (jnp.abs, jnp.square) for each in (new, old)]


def _is_shorter(sums: list[jax.Array], share: jax.Array) -> jax.Array:
    """In either norm, by the sums of `_for_norms`. The squares may be out of range."""
    new, old, new_square, old_square = sums
    in_range = (old_square > jnp.finfo(old.dtype).tiny ** 0.8) & jnp.isfinite(old_square)
    return (in_range & (new_square <= share**2 * old_square)) | (new <= share * old)
