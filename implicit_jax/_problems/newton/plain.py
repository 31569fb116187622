"""Newton's iteration with full steps, for as long as they need no safeguard.

Where a step is cheap, the safeguards cost more than it does. This takes the same path as the
damped iteration, and hands over to it as soon as any member of a batch would leave that path.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import across_members, on_mesh
from implicit_jax._core import Point, System
from implicit_jax._core.newton_steps import (
    LINEAR_RTOL,
    SUFFICIENT_DECREASE,
    Start,
    close_enough,
    is_step,
)
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.direct.diagonal import Diagonal

_CONVERGED, _TROUBLED = -1.0, math.inf


class _Run(NamedTuple):
    """`status` is `‖r‖²` at `previous`, or one of the two marks. `worst` is its batch's highest."""

    steps: jax.Array
    worst: jax.Array
    y: Vector
    previous: Vector
    status: jax.Array


def full_steps(system: System, tol: float, max_steps: int, point: Point) -> Start:
    space, method = system.state, system.method
    elementwise = isinstance(method, Diagonal)

    def evaluate(y: Vector) -> Any:
        operator = system.operator_at(point, y)
        residual, factors = operator.residual(), method.factor(operator, None)[0]
        return pair(residual, method.estimate(operator, factors, residual, False, LINEAR_RTOL))

    def pair(residual: Vector, step: Vector) -> Any:
        # A CPU kernel has one output. As the halves of a complex number, `r` and the step share
        # their work, such as a sine and its cosine.
        return vectors.each(lax.complex, residual, step) if elementwise else (residual, step)

    def advance(now: _Run) -> _Run:
        # The `cond` is always taken. Without it, XLA would recompute the step in every kernel
        # that uses it.
        both = lax.cond(now.steps >= 0, evaluate, lambda y: pair(y, y), now.y)
        if elementwise:
            both = vectors.each(jnp.real, both), vectors.each(jnp.imag, both)
        residual, step = both
        square, size = vectors.dot(residual, residual), vectors.largest(step)
        sound = (square < (1 - SUFFICIENT_DECREASE) ** 2 * now.status) & jnp.isfinite(size)
        sound &= is_step(system, step, residual)
        settled = close_enough(now.y, step, vectors.subtract(now.previous, now.y), tol)
        done = now.status == _CONVERGED
        status = jnp.where(
            done | (sound & settled), _CONVERGED, jnp.where(sound, square, _TROUBLED)
        )
        y = vectors.select(status == _TROUBLED, now.previous, vectors.subtract(now.y, step))
        worst = across_members(status, _highest)
        return _Run(now.steps + 1, worst, vectors.select(done, now.y, y), now.y, status)

    def going(status: jax.Array) -> jax.Array:
        return (status > _CONVERGED) & (status < _TROUBLED)

    y, largest = space.pack(point.root), jnp.asarray(jnp.finfo(space.dtype).max)
    start = _Run(jnp.int32(0), largest, y, y, largest)
    end = lax.while_loop(
        lambda now: going(now.worst) & (now.steps < max_steps), advance, on_mesh(start)
    )
    # Nothing has checked where the last step led, so the damped iteration takes it again.
    taken = jnp.maximum(end.steps - jnp.where(end.status == _TROUBLED, 2, 1), 0)
    y = vectors.select(going(end.status), end.previous, end.y)
    converged = end.status == _CONVERGED
    if not elementwise:
        # These solves are not refined, so they may have lost a tiny entry in the others' rounding.
        converged &= ~vectors.is_spread(y, space.eps)
    return Start(y, taken, converged)


def _highest(values: jax.Array, axis: int | None = None) -> jax.Array:
    """Unlike `jnp.max`, this takes an empty batch at no cost."""
    return lax.reduce_max(values, range(values.ndim) if axis is None else [axis])
