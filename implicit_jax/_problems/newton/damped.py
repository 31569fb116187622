"""Newton's iteration with every safeguard: damping, and a test for the limit set by rounding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, on_mesh, only_where
from implicit_jax._core import Cause, Point, System, Verdict
from implicit_jax._linear.algebra import Vector, vectors

LINEAR_RTOL = 1e-5
SUFFICIENT_DECREASE = 1e-4
_MAX_BACKTRACKS = 60
_LOOK_AHEAD = 32

MESSAGES = {
    Cause.NEWTON_STALLED: (
        "Newton's method did not converge, and its last iterate is not a root: the next step is "
        "{miss:.3g} of 1 + max|y|. Start from a better y0, raise max_steps or tol, and check that "
        "a root exists. An infinite step means a singular Jacobian at that iterate."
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
    """`step` is the last Newton step if it was taken in full, and zero if not."""

    y: Vector
    residual: Vector
    step: Vector
    size: jax.Array
    converged: jax.Array
    active: jax.Array


class _Trial(NamedTuple):
    damping: jax.Array
    residual: Vector
    pending: jax.Array


def damped_steps(
    system: System, tol: float, max_steps: int, point: Point, start: Start
) -> tuple[list[jax.Array], Verdict]:
    """The root, and the verdict on it. `point.root` is the user's guess."""
    space, method = system.state, system.method
    # Where no step makes progress, rounding in the residual is the likely cause.
    attainable = max(tol, space.eps**0.5)

    def residual_at(y: Vector) -> Vector:
        return system.operator_at(point, y).residual()

    def advance(carried: tuple[int, _Iterate]) -> tuple[int, _Iterate]:
        count, now = carried
        # Members that came with different counts run out at different times.
        exhausted = now.active & (count >= max_steps)
        now = now._replace(active=now.active & ~exhausted)
        operator = system.operator_at(point, now.y)
        factors = method.factor(operator, None)[0]

        def correction(residual: Vector) -> Vector:
            return method.solve(operator, factors, residual, False, LINEAR_RTOL)

        solved = vectors.largest(now.residual) == 0
        step = vectors.fill(solved, 0, correction(now.residual))
        size = vectors.largest(step)
        # A linear solver that has stalled returns no step at all.
        usable = jnp.isfinite(size) & ((size > 0) | solved)
        settled = close_enough(now.y, step, now.step, tol)
        shrinking = size <= 0.75 * now.size
        # An entry that is zero in the root never gets relative accuracy.
        small = jnp.where(size == now.size, attainable, tol) * (1 + vectors.largest(now.y))
        stagnant = ~settled & ~shrinking & (size <= small)
        at_floor = only_where(
            now.active & stagnant, lambda: _only_rounding(now, step, residual_at), jnp.bool_(False)
        )
        converged = usable & (settled | at_floor)
        searching = now.active & usable & ~converged
        trial = _damp(now, step, size, searching, residual_at, correction)
        moved = now.active & usable & ~trial.pending
        after = _Iterate(
            vectors.select(moved, vectors.add_scaled(now.y, -trial.damping, step), now.y),
            vectors.select(moved, trial.residual, now.residual),
            vectors.fill(trial.damping < 1, 0, step),
            jnp.where(now.active, jnp.where(usable, size, jnp.inf), now.size),
            now.converged | (now.active & converged),
            # A step that leads nowhere is taken up once more, to ask whether rounding is why.
            exhausted | (searching & (moved | shrinking)),
        )
        return count + 1, after

    y, infinity = start.y, jnp.array(jnp.inf, space.dtype)
    first = _Iterate(
        y, residual_at(y), vectors.zeros_like(y), infinity, start.converged, ~start.converged
    )
    _, end = lax.while_loop(
        lambda carried: any_member((carried[0] < max_steps) & carried[1].active),
        advance,
        on_mesh((start.count, first)),
    )
    reached = vectors.largest(end.y)
    miss = end.size / (1 + reached)
    # In small units every step is small, so there the guess and the iterate set the scale.
    scale = reached + jnp.minimum(1, vectors.largest(space.pack(point.root)))
    allowed = jnp.where(end.active, tol, attainable)
    failed = ~(end.converged | (end.size <= allowed * scale))
    verdict = Verdict.passed().fail_if(failed, Cause.NEWTON_STALLED, miss)
    broken = failed & ~jnp.isfinite(vectors.largest(first.residual))
    verdict = verdict.fail_if(broken, Cause.BAD_START, miss)
    y = vectors.fill(failed, jnp.nan, end.y) if system.on_failure == "nan" else end.y
    return space.unpack(y), verdict


def close_enough(y: Vector, step: Vector, previous: Vector, tol: float) -> jax.Array:
    """Whether `y - step` is within `tol`, entry by entry. The `previous` step led to `y`."""

    def entries_settled(y: jax.Array, step: jax.Array, previous: jax.Array) -> jax.Array:
        y, step, previous = jnp.abs(y), jnp.abs(step), jnp.abs(previous)
        # Once steps shrink, the error left is less than the step times their ratio.
        contracting = (step <= tol**0.5 * y) & (step * (step / previous) <= tol * y)
        return (step <= tol * y) | contracting

    return vectors.every(vectors.each(entries_settled, y, step, previous))


def _only_rounding(
    now: _Iterate, step: Vector, residual_at: Callable[[Vector], Vector]
) -> jax.Array:
    """Whether small steps fail to shrink because of rounding, rather than curvature.

    Near a simple root each equation is straight over many steps. One that bends is still far from
    its root, or has none, and its steps only look small because of the units.
    """

    def straight(here: jax.Array, ahead: jax.Array) -> jax.Array:
        slope, bend = jnp.abs(ahead[0] - here), jnp.abs(ahead[1] - 2 * ahead[0] + here)
        unseen = (here == 0) | (slope <= jnp.abs(here) / 2)
        return jnp.isfinite(bend) & (unseen | (bend <= slope / 2))

    lengths = jnp.array([_LOOK_AHEAD, 2 * _LOOK_AHEAD], step[0].dtype)
    ahead = lax.map(lambda length: residual_at(vectors.add_scaled(now.y, -length, step)), lengths)
    return vectors.every(vectors.each(straight, now.residual, ahead))


def _damp(
    now: _Iterate,
    step: Vector,
    size: jax.Array,
    searching: jax.Array,
    residual_at: Callable[[Vector], Vector],
    correction: Callable[[Vector], Vector],
) -> _Trial:
    """Shorten the step until the residual falls, or the next Newton correction does.

    The second test costs a solve, but is blind to the units of the equations.
    """

    def attempt(damping: jax.Array, pending: jax.Array) -> _Trial:
        residual = residual_at(vectors.add_scaled(now.y, -damping, step))
        unit = vectors.reciprocal(vectors.largest(now.residual))
        before, after = (vectors.scale(unit, each) for each in (now.residual, residual))
        required = (1 - SUFFICIENT_DECREASE * damping) ** 2 * vectors.dot(before, before)
        return _Trial(damping, residual, pending & ~(vectors.dot(after, after) < required))

    def backtrack(carried: tuple[int, _Trial]) -> tuple[int, _Trial]:
        count, trial = carried
        length, following = (
            vectors.norm(vectors.scale(1 / size, each))
            for each in (step, correction(trial.residual))
        )
        pending = trial.pending & ~(
            (following > 0) & (following <= (1 - trial.damping / 2) * length)
        )
        shrink = jnp.where(jnp.isfinite(following), 0.5, 0.1)
        return count + 1, attempt(
            jnp.where(pending, shrink * trial.damping, trial.damping), pending
        )

    def worth_trying(carried: tuple[int, _Trial]) -> jax.Array:
        count, trial = carried
        return (count < _MAX_BACKTRACKS) & any_member(trial.pending)

    full = jnp.ones_like(size)
    first = lax.cond(
        any_member(searching),
        lambda: attempt(full, searching),
        lambda: _Trial(full, now.residual, searching),
    )
    return lax.while_loop(worth_trying, backtrack, on_mesh((0, first)))[1]
