"""Damped Newton, in one loop. It serves `newton` and `polish=True`.

Each turn evaluates the residual at one trial point, and makes one solve. If the residual has
fallen, the trial is accepted, `A` is factored there, and the solve gives the next step. If not, the
solve uses the old factors, and gives Deuflhard's natural monotonicity test, which is blind to the
units of the equations. A trial that passes that test is accepted in the next turn, and one that
fails it is moved closer.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, compiled, on_mesh, only_where, stopped
from implicit_jax._base.members import zeros_like_result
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
_TESTING, _ACCEPTING, _TRYING_ZERO, _CONVERGED, _FAILED = range(5)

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
        residual, factors: Those at `y`. The step is NaN if they give none.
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
    space, guess = system.state, system.state.pack(point.root)
    limits = _Limits(tol, max(tol, system.eps**0.5), max_steps, vectors.largest(guess))
    start = _State(
        guess,
        vectors.zeros_like(guess),
        *zeros_like_result(lambda: _at(system, system.operator(point))),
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
    y, verdict = end.y, _why_it_stopped(end, max_steps)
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
    traits, tol = system.method.traits, limits.tol
    last, exhausted = now.phase == _TRYING_ZERO, now.taken >= limits.max_steps
    allowed = jnp.where(exhausted, tol, limits.attainable)
    trial = vectors.each(
        lambda y, s: jnp.where(
            last, jnp.where(abs(s) <= allowed * abs(y), y, 0), y - now.damping * s
        ),
        now.y,
        now.step,
    )
    here = system.operator_at(point, trial).linearised()
    residual = here.residual()
    y_size, step_size, moved, before, after = vectors.together(
        [now.y, now.step, vectors.subtract(trial, now.y)],
        [vectors.each(jnp.abs, now.residual), vectors.each(jnp.abs, residual)],
    )
    small = step_size <= limits.attainable * (1 + y_size)
    side, straight = _noise(system, here, now, small)
    steady = small & straight & (now.damping == 1) & (now.taken >= 0) & jnp.isfinite(after)
    fallen = after < (1 - _SUFFICIENT_DECREASE * now.damping) * before
    searching = now.phase < _TRYING_ZERO
    accepted = searching & ((now.phase == _ACCEPTING) | fallen | steady)

    def factor() -> Factors:
        return _at(system, here)[1]

    if traits.cheap:
        factors = jax.tree.map(functools.partial(jnp.where, accepted), factor(), now.factors)
    else:
        factors = only_where(accepted, factor, now.factors)
    y = vectors.select(accepted, trial, now.y)
    step = _solve(system, here, y, factors, side, searching, accepted)
    step = vectors.fill(after == 0, 0, step)
    found = _Step.of(traits.entrywise, tol, now, trial, side, step)

    # An entry that is zero in the root never gets relative accuracy, and ends at the noise.
    settled, taken = found.settled, now.taken + accepted
    if not traits.direct:
        # An iterative solve resolves small entries only after the converged equations are zeroed.
        # So take one more step.
        steady |= settled
        settled &= (now.steady > 0) | (taken + 1 == limits.max_steps)
    run = jnp.where(steady, now.steady + 1, 0)
    needed = jnp.where(found.gaining | (not traits.direct), _STEADY_STEPS, 1)
    converged = found.usable & (settled | (run >= needed)) & (taken < limits.max_steps)
    onwards = jnp.where(taken < limits.max_steps, _TESTING, _TRYING_ZERO)
    onwards = jnp.where(converged, _CONVERGED, jnp.where(found.usable, onwards, _FAILED))

    shorter = found.shorter | (small & found.shorter_in_each)
    damping = now.damping * jnp.where(shorter, 1, jnp.where(jnp.isfinite(found.size), 0.5, 0.1))
    stalled = (moved == 0) | (damping < system.state.eps**4)
    back = jnp.where(shorter, _ACCEPTING, jnp.where(stalled, _TRYING_ZERO, _TESTING))

    is_root = last & (step_size <= allowed * (y_size + jnp.minimum(1, limits.guess_size)))
    is_root &= straight | (~exhausted & (moved == 0))
    phase = jnp.where(accepted, onwards, jnp.where(searching, back, _FAILED))
    phase = jnp.where(now.phase >= _CONVERGED, now.phase, jnp.where(is_root, _CONVERGED, phase))
    y = vectors.select(accepted & converged, vectors.subtract(trial, step), y)
    return _State(
        vectors.select(is_root, trial, y),
        vectors.select(accepted, vectors.fill(~found.usable, jnp.nan, step), now.step),
        vectors.select(accepted, side, now.residual),
        factors,
        jnp.where(accepted, 1, damping),
        phase.astype(jnp.int8),
        taken,
        jnp.where(accepted, run, now.steady),
    )


def _noise(
    system: System, here: Operator, now: _State, small: jax.Array
) -> tuple[Vector, jax.Array]:
    """The residual to solve for, and whether nothing but noise can be left in it.

    That is so if every slope is steady along the step. An equation whose slope is not is far from
    its root, or has none, and its steps only look small because of the units. In the last trial,
    every equation must hold to rounding instead.
    """
    residual, level, last = here.residual(), system.eps**0.75, now.phase == _TRYING_ZERO
    if not here.supports(False):
        return residual, vectors.is_zero(residual)
    product = here.product(False)
    slopes = product(
        vectors.select(last, vectors.multiply(vectors.probe(now.y), here.root), now.step)
    )
    holds = vectors.each(
        lambda slope, old, new: jnp.where(
            last,
            abs(new) <= level * abs(slope),
            (old == 0) | (abs(slope - old) <= _STEADY * abs(old)),
        ),
        slopes,
        now.residual,
        residual,
    )
    direct = system.method.traits.direct
    if direct and not system.half_eps:
        return residual, vectors.every(holds)
    # A step from an iteration, or in half precision, matches the slopes only roughly.
    zeros = vectors.zeros_like(residual)
    terms = only_where(small, lambda: vectors.term_sizes(product, here.root), zeros)
    holds = vectors.each(lambda ok, r, own: ok | (abs(r) <= level * own), holds, residual, terms)
    if not direct:
        # An iteration stops once the large equations' noise is solved for, so take that out.
        level = jnp.where(now.steady > 0, min(8 * system.eps, level), 0)
        residual = [beyond_rounding(*pair, level) for pair in zip(residual, terms, strict=True)]
    return residual, vectors.every(holds)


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


class _Step(NamedTuple):
    """A solve's result, beside the step that led to the trial.

    Attributes:
        usable: False if a stalled linear solver, or an infinite slope, has given no step at all.
        settled: Whether taking it leaves every entry within the tolerance.
        gaining: Whether an entry that is not settled is still converging.
        shorter: Whether it is shorter, as far as the damping leads one to expect.
        shorter_in_each: The same with each entry on its own scale, beneath the noise of the others.
    """

    size: jax.Array
    usable: jax.Array
    settled: jax.Array
    gaining: jax.Array
    shorter: jax.Array
    shorter_in_each: jax.Array

    @classmethod
    def of(
        cls, entrywise: bool, tol: float, now: _State, trial: Vector, side: Vector, step: Vector
    ) -> "_Step":
        y, new, old = (vectors.each(jnp.abs, each) for each in (trial, step, now.step))

        def marks(test: Any, *operands: Vector) -> Vector:
            return [test(*parts).astype(y[0].dtype) for parts in zip(*operands, strict=True)]

        def unsettled(y: jax.Array, new: jax.Array, old: jax.Array) -> jax.Array:
            # Once full steps shrink, the error left is less than the step times their ratio.
            contracting = (new <= tol**0.5 * y) & (new * (new / old) <= tol * y)
            return ~((new <= tol * y) | (contracting & (now.damping == 1)))

        own = vectors.each(lambda y, s: vectors.reciprocal(jnp.abs(y) + s), now.y, old)
        size, rough, gaining, stuck, *lengths = vectors.together(
            [
                new,
                marks(unsettled, y, new, old),
                marks(lambda y, new, old: (tol * y < new) & (4 * new < old), y, new, old),
                marks(lambda s, r: (s == 0) & (r != 0), step, side) if entrywise else side,
            ],
            [new, old, vectors.multiply(own, new), vectors.multiply(own, old)],
        )
        usable = jnp.isfinite(size) & ((stuck == 0) | ((size > 0) & (not entrywise)))
        shorter = (
            (left > 0) & (left <= (1 - now.damping / 2) * whole)
            for left, whole in (lengths[:2], lengths[2:])
        )
        return cls(size, usable, rough == 0, gaining > 0, *shorter)


def _why_it_stopped(end: _State, max_steps: int) -> Verdict:
    weights = end.factors.row_weights + end.factors.column_weights
    miss, step, residual, unweighted = vectors.together(
        [
            vectors.ratios(end.step, end.y),
            end.step,
            end.residual,
            [jnp.where(part > 0, 0, jnp.ones_like(part)) for part in weights],
        ]
    )
    cause = jnp.where(end.taken < max_steps, Cause.NEWTON_STALLED, Cause.OUT_OF_STEPS)
    stuck = jnp.where(unweighted > 0, Cause.BAD_SLOPE, Cause.NO_STEP)
    stuck = jnp.where(jnp.isinf(residual) & (end.taken == 0), Cause.BAD_START, stuck)
    cause = jnp.where(jnp.isinf(step), stuck, cause)
    return Verdict(
        jnp.where(end.phase == _FAILED, cause, 0).astype(jnp.int8), miss.astype(jnp.float32)
    )
