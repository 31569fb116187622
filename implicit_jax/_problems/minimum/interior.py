"""Primal-dual interior-point steps (Wright, 1997), for when active-set updates do not converge.

At a degenerate vertex the multipliers are not unique, and the nearest need not be positive. The
central path leads to positive ones, in a number of rounds that hardly grows with the problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._linear.algebra import vectors
from implicit_jax._problems.minimum.complementarity import Complementarity, Units
from implicit_jax._problems.minimum.rounds import Barrier

# How far inside its limits each entry starts, in the problem's units.
_MARGIN = 0.1
# The fraction-to-the-boundary rule, which keeps slacks and duals positive.
_TO_BOUNDARY = 0.99
_CENTRING_RANGE = (0.05, 0.5)  # The limits on `σ`, which grows after a short step.


class Path(NamedTuple):
    """An iterate, with a row for each limit.

    Attributes:
        infeasibility: Relative to that at the start.
        target: `σμ`, the next aim for each product of a slack and its dual.
    """

    slacks: jax.Array
    duals: jax.Array
    infeasibility: jax.Array
    target: jax.Array


class Iterate(NamedTuple):
    """`sides` is the active set that the path suggests so far. `over` says that the path ends."""

    z: jax.Array
    sides: jax.Array
    path: Path
    over: jax.Array


def unused(problem: Complementarity) -> Path:
    """A placeholder, for a search that has not entered the interior."""
    one = jnp.ones((), problem.space.dtype)
    return Path(problem.limits, problem.limits, one, one)


def enter(problem: Complementarity, units: Units, z: jax.Array, residual: jax.Array) -> Iterate:
    """A well-centred point near `z`. `residual` is `F` at the solver's answer."""
    lower, upper = problem.limits
    room = jnp.minimum(_MARGIN * units.sizes, (upper - lower) / 4)
    multipliers = _MARGIN * units.sizes / jnp.maximum(residual * units.weights, _MARGIN)
    is_inequality = ~problem.is_primal & jnp.isfinite(lower)
    z = jnp.where(is_inequality, multipliers, jnp.clip(z, lower + room, upper - room))
    limited = _limited(problem)
    slacks = jnp.where(limited, jnp.stack([*map(units.scaled, problem.slacks(z))]), 1)
    one = jnp.ones_like(units.cost_scale)
    path = Path(slacks, jnp.where(limited, _MARGIN / slacks, 0), one, one * _MARGIN / 2)
    return Iterate(z, _sides(problem, slacks, limited), path, jnp.bool_(False))


def barrier_of(problem: Complementarity, path: Path, used: jax.Array) -> Barrier:
    inverses = jnp.where(_limited(problem), 1 / path.slacks, 0)
    hessian, descent = jnp.add(*(path.duals * inverses)), path.target * jnp.subtract(*inverses)
    return Barrier(jnp.where(used, hessian, 0), jnp.where(used, descent, 0), used)


def advance(
    problem: Complementarity,
    units: Units,
    z: jax.Array,
    sides: jax.Array,
    path: Path,
    move: jax.Array,
) -> Iterate:
    """Take as much of `move` as stays interior. If that is not finite, keep `z` and `sides`."""
    limited, scaled = _limited(problem), units.scaled(move)
    # Both are relative to the present values.
    slack_step = jnp.where(limited, jnp.stack([scaled, -scaled]) / path.slacks, 0)
    dual_step = jnp.where(limited, path.target / (path.slacks * path.duals) - slack_step - 1, 0)
    (shrinkage,) = vectors.together([[jnp.minimum(jnp.minimum(slack_step, dual_step), 0)]])
    fraction = _TO_BOUNDARY / jnp.maximum(shrinkage, _TO_BOUNDARY)
    slacks, duals = (
        old + fraction * step * old
        for old, step in ((path.slacks, slack_step), (path.duals, dual_step))
    )
    moved, products = z + fraction * move, slacks * duals
    size, gap, total, count = vectors.together(
        [[moved[None] + duals], [products]], [[products], [limited.astype(z.dtype)]]
    )
    centring = jnp.clip((1 - fraction) ** 2, *_CENTRING_RANGE)
    infeasibility = (1 - fraction) * path.infeasibility
    usable = jnp.isfinite(size)
    # Tapia's indicator: a slack that shrinks by a larger factor than its dual is at its limit.
    # That tells a tiny slack from a zero one long before their values do.
    suggested = _sides(problem, slacks, slack_step < dual_step)
    return Iterate(
        jnp.where(usable, moved, z),
        jnp.where(usable, suggested, sides),
        Path(slacks, duals, infeasibility, centring * total / jnp.maximum(count, 1)),
        ~usable | (jnp.maximum(gap, infeasibility) < problem.space.eps**0.85),
    )


def _sides(problem: Complementarity, slacks: jax.Array, at_limit: jax.Array) -> jax.Array:
    at_lower, at_upper = at_limit
    at_lower = problem.is_fixed | (at_lower & ((slacks[0] <= slacks[1]) | ~at_upper))
    return jnp.where(at_lower, 1, jnp.where(at_upper, -1, 0)).astype(slacks.dtype)


def _limited(problem: Complementarity) -> jax.Array:
    return jnp.isfinite(problem.limits) & ~problem.is_fixed[None]
