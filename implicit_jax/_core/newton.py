"""Damped Newton, in one loop. It serves `newton` and `polish=True`.

Each iteration evaluates the residual at one trial point, and makes one solve. If the residual has
decreased enough (Armijo, 1966), the trial is accepted, `A` is factored there, and the solve gives
the next step. If not, the solve uses the old factors for the natural monotonicity test (Deuflhard,
Newton Methods for Nonlinear Problems, 2004), which does not depend on the equations' units. A trial
that passes is accepted in the next iteration. Otherwise the step is shortened.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import compiled, only_where, stopped
from implicit_jax._base.batching.members import while_any, zeros_like_result
from implicit_jax._core.equation import Point
from implicit_jax._core.failures import Cause, Verdict
from implicit_jax._core.system import System
from implicit_jax._linear.algebra import Operator, Vector, term_sizes, updated, vectors
from implicit_jax._linear.fallback import is_plain
from implicit_jax._linear.method import Factors, Goal
from implicit_jax._linear.singular.shifted import solve_in_range
from implicit_jax._linear.solve import checked_solve
from implicit_jax._linear.tolerances import beyond_rounding

# The relative tolerance of an inexact solve for the step, and the constant of Armijo's condition.
_LINEAR_RTOL, _SUFFICIENT_DECREASE = 1e-5, 1e-4
_POLISH_STEPS = 100
# A step is steady if no slope changes by more than this fraction along it. Without noise, the next
# would be a hundred times shorter. So after this many steady steps in a row, only noise is left.
_STEADY_RTOL, _STEADY_STEPS = 0.02, 3
# The factors that shorten a rejected step, if the solve at the trial was finite and if not.
_BACKTRACK, _BACKTRACK_NAN = 0.5, 0.1
# An entry still contracts if its step is this many times shorter than the last.
_MIN_REDUCTION = 4
# Equations conflict if a relative residual ends this many times above the attainable tolerance.
_CONFLICT_MARGIN = 10

# The phase says what the next iteration does. Before giving up, one last trial sets to zero the
# entries that keep shrinking, since their root may be zero.
_TESTING, _ACCEPTING, _TRYING_ZERO = -3, -2, -1
# A phase of zero or more ends the loop, and is the `Cause` to report.
_CONVERGED = Cause.NONE
# The results of `_test_trial`. They are bits of one integer, so that one kernel computes them all.
_IS_SHORTER, _IS_STEADY, _CONTRACTS, _IS_FINITE, _HAS_MOVED, _IS_ROOT = (1 << k for k in range(6))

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
    """The accepted iterate `y`. The next trial point is `y - damping * step`.

    Attributes:
        residual, factors: Those at `y`.
        taken: The number of steps that led to `y`.
        steady: The number of consecutive steady steps that led to `y`.
        going: Whether `phase` is negative. Carrying it saves the loop's test a kernel.
    """

    y: Vector
    step: Vector
    residual: Vector
    factors: Factors
    damping: jax.Array
    phase: jax.Array
    taken: jax.Array
    steady: jax.Array
    going: jax.Array


class _Trial(NamedTuple):
    """`A` at the trial point, and the right-hand side and result of the solve made there.

    Attributes:
        y_size, step_size: The norms of the iterate and the step that led here.
    """

    here: Operator
    rhs: Vector
    step: Vector
    factors: Factors
    y_size: jax.Array
    step_size: jax.Array


class _Limits(NamedTuple):
    """`attainable` is the tolerance where rounding in the residual stops all progress."""

    tol: float
    attainable: float
    max_steps: int
    guess_size: jax.Array

    def allowed(self, taken: jax.Array) -> jax.Array:
        """The tolerance of the last trial. Running out of steps is not down to rounding."""
        return jnp.where(taken < self.max_steps, self.attainable, self.tol)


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
    residual, factors = zeros_like_result(lambda: _evaluate(system, system.operator(point)))
    start = _State(
        guess,
        vectors.zeros_like(guess),
        residual,
        factors,
        damping=jnp.ones((), space.dtype),
        phase=jnp.int8(_ACCEPTING),
        taken=jnp.int32(-1),
        steady=jnp.int8(0),
        going=jnp.bool_(True),
    )
    end = while_any(
        lambda now: now.going, functools.partial(_advance, system, point, limits), start
    )
    miss = vectors.largest(vectors.ratios(end.step, end.y))
    y = vectors.select(end.phase == _CONVERGED, vectors.subtract(end.y, end.step), end.y)
    verdict = Verdict(end.phase, miss.astype(jnp.float32))
    if system.slack:
        y = [*y[:-1], jnp.zeros_like(y[-1])]
    if system.slack or not system.method.traits.inverts:
        # These steps also converge to a least-squares fit, so check that the equations hold.
        operator, size = system.operator_at(point, y), 1 + vectors.largest(y)
        sizes = [jnp.full_like(part, size) for part in y[: -1 if system.slack else None]]
        terms = term_sizes(operator.product(False), sizes + y[len(sizes) :], probes=4)
        miss = vectors.largest(vectors.ratios(operator.residual(), terms))
        conflict = miss > _CONFLICT_MARGIN * limits.attainable
        verdict = verdict.fail_if(conflict, Cause.NEWTON_CONFLICT, miss)
    return y, verdict


def _evaluate(system: System, operator: Operator) -> tuple[Vector, Factors]:
    method = system.method
    factors = method.factor(operator).for_solves()
    if is_plain(method) and method.traits.inverts and operator.supports(False):
        # Only a transposed solve needs these, but XLA would compute them to carry them.
        factors = factors._replace(column_weights=[])
    return operator.residual(), factors


def _advance(system: System, point: Point, limits: _Limits, now: _State) -> _State:
    traits, tol, eps = system.method.traits, limits.tol, system.state.eps
    searching, last = now.phase < _TRYING_ZERO, now.phase == _TRYING_ZERO

    def moved(y: jax.Array, step: jax.Array) -> jax.Array:
        vanishing = ~(jnp.abs(step) <= limits.allowed(now.taken) * jnp.abs(y))
        return jnp.where(last, jnp.where(vanishing, 0, y), y - now.damping * step)

    trial = vectors.each(moved, now.y, now.step)
    here = system.operator_at(point, trial).linearised(traits.is_diagonal(system.state.size))
    rhs = here.residual()
    y_size, step_size, *lengths = vectors.together(
        [now.y, now.step], _norm_terms(rhs, now.residual)
    )
    decreased = _is_shorter(lengths, 1 - jnp.maximum(_SUFFICIENT_DECREASE * now.damping, eps))
    accepted = searching & ((now.phase == _ACCEPTING) | decreased)
    if not traits.direct and here.supports(False):
        # Zero the converged equations, or an iterative solver would solve only for their noise.
        level = min(8 * system.eps, system.eps**0.75)
        rhs = only_where(now.steady > 0, lambda: _residual_beyond(here, level), rhs)

    def factor() -> Factors:
        return _evaluate(system, here)[1]

    if traits.cheap:
        factors = jax.tree.map(functools.partial(jnp.where, accepted), factor(), now.factors)
    else:
        factors = only_where(accepted, factor, now.factors)
    y = vectors.select(accepted, trial, now.y)
    step = _solve(system, here, y, factors, rhs, searching, accepted)
    tried = _Trial(here, rhs, step, factors, y_size, step_size)
    # An exact root needs no step, even if `A` is singular there. It ends the loop untested.
    step = vectors.fill(lengths[0] == 0, 0, step)
    settled, stop = _progress(
        traits.entrywise, tol, now, tried._replace(step=step), jnp.isfinite(lengths[0])
    )

    doubtful = now.going & (~accepted | (_is_small(limits, now, tried) & ~settled))
    outcome = only_where(doubtful, lambda: _test_trial(system, limits, now, tried), jnp.int8(0))
    steady, taken = outcome & _IS_STEADY > 0, now.taken + accepted
    if not traits.direct:
        # An iterative solve resolves small entries only after the converged equations are zeroed.
        # So take one more step.
        steady |= settled
        settled &= (now.steady > 0) | (taken + 1 == limits.max_steps)
    # An entry whose root is zero never gets relative accuracy, so steady steps also end the loop.
    streak = jnp.where(steady, now.steady + 1, 0)
    needed = jnp.where((outcome & _CONTRACTS > 0) | (not traits.direct), _STEADY_STEPS, 1)
    if_accepted = jnp.where(settled | (streak >= needed), _CONVERGED, _TESTING)
    if_accepted = jnp.where(
        stop > 0, stop, jnp.where(taken < limits.max_steps, if_accepted, _TRYING_ZERO)
    )

    passes = outcome & (_IS_SHORTER | _IS_STEADY) > 0
    damping = now.damping * jnp.where(
        passes, 1, jnp.where(outcome & _IS_FINITE > 0, _BACKTRACK, _BACKTRACK_NAN)
    )
    stalled = (outcome & _HAS_MOVED == 0) | (damping < eps**4)
    if_rejected = jnp.where(passes, _ACCEPTING, jnp.where(stalled, _TRYING_ZERO, _TESTING))
    failure = jnp.where(now.taken < limits.max_steps, Cause.NEWTON_STALLED, Cause.OUT_OF_STEPS)
    end = jnp.where(last, jnp.where(outcome & _IS_ROOT > 0, _CONVERGED, failure), now.phase)
    phase = jnp.where(accepted, if_accepted, jnp.where(searching, if_rejected, end))
    return updated(
        now,
        damping=jnp.where(accepted, 1, damping),
        phase=phase,
        taken=taken,
        steady=jnp.where(accepted, streak, now.steady),
        going=phase < _CONVERGED,
    )._replace(
        y=vectors.select(accepted | (outcome & _IS_ROOT > 0), trial, now.y),
        step=vectors.select(accepted, step, vectors.fill(outcome & _IS_ROOT > 0, 0, now.step)),
        residual=vectors.select(accepted, rhs, now.residual),
        factors=factors,
    )


def _progress(
    entrywise: bool, tol: float, now: _State, tried: _Trial, defined: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether every entry is within `tol`; and a `Cause` if the step is unusable, or else zero."""

    def unsettled(y: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
        y, new, old = jnp.abs(y), jnp.abs(new), jnp.abs(old)
        # Once undamped steps contract, the error left is below the step times the contraction rate.
        contracting = (new <= tol**0.5 * y) & (new * (new / old) <= tol * y) & (now.damping == 1)
        return ~((new <= tol * y) | contracting)

    left = tried.rhs
    if entrywise:
        left = _as_floats(vectors.each(lambda s, r: (s == 0) & (r != 0), tried.step, left), now)
    size, any_unsettled, stuck, broken = vectors.together(
        [
            tried.step,
            _as_floats(vectors.each(unsettled, tried.here.root, tried.step, now.step), now),
            left,
            _as_floats([~(weight > 0) for weight in tried.factors.row_weights], now),
        ]
    )
    # A stalled linear solver, or an infinite slope, gives no step at all.
    usable = jnp.isfinite(size) & ((stuck == 0) | ((size > 0) & (not entrywise)))
    cause = jnp.where(
        defined, jnp.where(broken > 0, Cause.BAD_SLOPE, Cause.NO_STEP), Cause.BAD_START
    )
    return any_unsettled == 0, jnp.where(usable, 0, cause)


def _is_small(limits: _Limits, now: _State, tried: _Trial) -> jax.Array:
    """Whether the step that led to the trial is within the attainable tolerance."""
    return (tried.step_size <= limits.attainable * (1 + tried.y_size)) & (now.taken >= 0)


def _test_trial(system: System, limits: _Limits, now: _State, tried: _Trial) -> jax.Array:
    """Test a trial that was rejected, or whose step was small. Returns the flags as bits."""
    trial, new, old = tried.here.root, tried.step, now.step
    weights = vectors.each(lambda y, s: vectors.reciprocal(abs(y) + abs(s)), now.y, old)
    contracts = vectors.each(
        lambda y, new, old: (
            (limits.tol * abs(y) < abs(new)) & (_MIN_REDUCTION * abs(new) < abs(old))
        ),
        trial,
        new,
        old,
    )
    size, moved, any_contracts, unconverged, *lengths = vectors.together(
        [
            new,
            vectors.subtract(trial, now.y),
            _as_floats(contracts, now),
            _as_floats(_unconverged_equations(system, now, tried), now),
        ],
        [
            *_norm_terms(new, old),
            *_norm_terms(vectors.multiply(weights, new), vectors.multiply(weights, old)),
        ],
    )
    # The norm of a small step may be dominated by noise in the large entries. So the test is then
    # also made with each entry scaled by its own size.
    ratio, finite, small = 1 - now.damping / 2, jnp.isfinite(size), _is_small(limits, now, tried)
    shorter = _is_shorter(lengths[:4], ratio) | (small & _is_shorter(lengths[4:], ratio))
    stalled_at_root = (now.taken < limits.max_steps) & (moved == 0)
    scale = tried.y_size + jnp.minimum(1, limits.guess_size)
    may_end = (now.phase == _TRYING_ZERO) & (tried.step_size <= limits.allowed(now.taken) * scale)
    bits = {
        _IS_SHORTER: shorter & finite & (size > 0),
        _IS_STEADY: small & (unconverged == 0) & finite & (now.damping == 1),
        _CONTRACTS: any_contracts > 0,
        _IS_FINITE: finite,
        _HAS_MOVED: moved > 0,
        _IS_ROOT: may_end & ((unconverged == 0) | stalled_at_root),
    }
    return sum(jnp.where(flag, jnp.int8(bit), 0) for bit, flag in bits.items())  # type: ignore[return-value]


def _unconverged_equations(system: System, now: _State, tried: _Trial) -> Vector:
    """Marks the equations whose residual may be more than noise.

    If an equation's slope changes along the step, it is far from its root or has none, and only its
    units make the steps look small. In the last trial, every equation must hold to rounding.
    """
    here, level, last = tried.here, system.eps**0.75, now.phase == _TRYING_ZERO
    if not here.supports(False):
        return [part != 0 for part in here.residual()]
    signed = vectors.multiply(vectors.probe(now.y), here.root)
    slopes = here.product(False)(vectors.select(last, signed, now.step))

    def is_unconverged(slope: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        steady = (old == 0) | (jnp.abs(slope - old) <= _STEADY_RTOL * jnp.abs(old))
        return ~jnp.where(last, jnp.abs(new) <= level * jnp.abs(slope), steady)

    marks = vectors.each(is_unconverged, slopes, now.residual, here.residual())
    if system.method.traits.direct and not system.half_eps:
        return marks
    # With an iterative solver or half precision, the step matches the slopes only roughly.
    return vectors.each(lambda mark, left: mark & (left != 0), marks, _residual_beyond(here, level))


def _residual_beyond(here: Operator, level: float) -> Vector:
    """The residual, with zeros for the equations that hold to this `level` of their terms."""
    terms = term_sizes(here.product(False), here.root)
    return beyond_rounding(here.residual(), terms, level)


def _as_floats(flags: Vector, now: _State) -> Vector:
    return [part.astype(now.damping.dtype) for part in flags]


def _solve(
    system: System,
    here: Operator,
    y: Vector,
    factors: Factors,
    rhs: Vector,
    searching: jax.Array,
    accepted: jax.Array,
) -> Vector:
    """`A⁻¹ rhs`, for the `A` at the accepted iterate `y`."""
    method, traits = system.method, system.method.traits
    if traits.entrywise:
        return method.apply(here, factors, rhs, False, Goal())[0]
    if traits.direct and not (traits.calls_host or traits.shifted):
        # After a rejected trial the solve is only for the monotonicity test, so is not refined.
        return checked_solve(method, here, factors, rhs, False, refining=accepted)[0]
    rhs = vectors.fill(~searching, 0, rhs)
    return solve_in_range(method, here.at(y), factors, rhs, _LINEAR_RTOL, rough=False).x


def _norm_terms(new: Vector, old: Vector) -> list[Vector]:
    """The terms of the 1-norms of two vectors, and then those of their squared 2-norms."""
    return [vectors.each(fn, each) for fn in (jnp.abs, jnp.square) for each in (new, old)]


def _is_shorter(sums: list[jax.Array], ratio: jax.Array) -> jax.Array:
    """Whether `‖new‖ <= ratio ‖old‖` in the 1-norm, or in the 2-norm if its square is in range."""
    new, old, new_square, old_square = sums
    in_range = (old_square > jnp.finfo(old.dtype).tiny ** 0.8) & jnp.isfinite(old_square)
    # XLA would give `ratio**2` a kernel of its own.
    return (in_range & (new_square <= ratio * (ratio * old_square))) | (new <= ratio * old)
