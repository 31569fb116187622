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
    """An iterate, with a row for each limit. `infeasibility` is relative to that at the start.

    `at_limit` marks where the last step shrank the slack by a larger factor than its dual (Tapia's
    indicator). That tells a tiny slack from a zero one long before their values do.
    """

    slacks: jax.Array
    duals: jax.Array
    at_limit: jax.Array
    infeasibility: jax.Array
    centring: jax.Array


def enter(
    problem: Complementarity, units: Units, z: jax.Array, residual: jax.Array
) -> tuple[jax.Array, Path]:
    """A well-centred point near `z`. `residual` is `F` at the solver's answer."""
    lower, upper = problem.limits
    room = jnp.minimum(_MARGIN * units.sizes, (upper - lower) / 4)
    multipliers = _MARGIN * units.sizes / jnp.maximum(residual * units.weights, _MARGIN)
    is_inequality = ~problem.is_primal & jnp.isfinite(lower)
    z = jnp.where(is_inequality, multipliers, jnp.clip(z, lower + room, upper - room))
    limited = _limited(problem)
    slacks = jnp.where(limited, problem.slacks(z) / units.sizes[None], 1)
    one = jnp.ones_like(units.cost_scale)
    return z, Path(slacks, jnp.where(limited, _MARGIN / slacks, 0), limited, one, one / 2)


def barrier_of(problem: Complementarity, path: Path, used: jax.Array) -> Barrier:
    terms = _target(problem, path) / path.slacks
    hessian = jnp.add(*(path.duals / path.slacks))
    return Barrier(jnp.where(used, hessian, 0), jnp.where(used, terms[0] - terms[1], 0), used)


def advance(problem: Complementarity, path: Path, move: jax.Array) -> tuple[jax.Array, Path]:
    """The fraction of a scaled `move` that stays interior, and the iterate after that step."""
    limited = _limited(problem)
    slack_step = jnp.where(limited, jnp.stack([move, -move]), 0)
    dual_step = (_target(problem, path) - path.duals * slack_step) / path.slacks - path.duals
    shrinkage = jnp.where(
        limited, jnp.maximum(-slack_step / path.slacks, -dual_step / path.duals), 0
    )
    fraction = _TO_BOUNDARY / jnp.maximum(jnp.max(shrinkage), _TO_BOUNDARY)
    return fraction, Path(
        path.slacks + fraction * slack_step,
        path.duals + fraction * dual_step,
        limited & (slack_step / path.slacks < dual_step / path.duals),
        (1 - fraction) * path.infeasibility,
        jnp.clip((1 - fraction) ** 2, *_CENTRING_RANGE),
    )


def has_converged(problem: Complementarity, path: Path) -> jax.Array:
    products = vectors.largest([path.slacks * path.duals])
    return jnp.maximum(products, path.infeasibility) < problem.space.eps**0.85


def sides_of(problem: Complementarity, path: Path) -> jax.Array:
    at_lower, at_upper = path.at_limit
    nearer_lower = path.slacks[0] <= path.slacks[1]
    at_lower = problem.is_fixed | (at_lower & (nearer_lower | ~at_upper))
    return jnp.where(at_lower, 1, jnp.where(at_upper, -1, 0)).astype(path.slacks.dtype)


def _limited(problem: Complementarity) -> jax.Array:
    return jnp.isfinite(problem.limits) & ~problem.is_fixed[None]


def _target(problem: Complementarity, path: Path) -> jax.Array:
    """The target `σμ` for each product of a slack and its dual."""
    limited = _limited(problem)
    mean = jnp.sum(path.slacks * path.duals) / jnp.maximum(jnp.sum(limited), 1).astype(
        path.infeasibility.dtype
    )
    return jnp.where(limited, path.centring * mean, 0)
