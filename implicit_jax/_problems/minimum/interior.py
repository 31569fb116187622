"""Interior-point steps, for an active set that corrections alone do not settle.

At a degenerate vertex many multipliers fit, and the nearest need not be positive. The central path
leads to positive ones, in a number of rounds that hardly grows with the size of the problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._linear.algebra import vectors
from implicit_jax._problems.minimum.complementarity import Complementarity, Units
from implicit_jax._problems.minimum.rounds import Barrier

# How far inside its limits each entry starts, in the problem's units.
_MARGIN = 0.1


class Path(NamedTuple):
    """`gaps` and `pressures` have a row for each limit. `left` is the share of the first misfit.

    A limit is `held` if the last step shrank its gap more than its pressure. That tells a tiny gap
    from none long before the two values do.
    """

    gaps: jax.Array
    pressures: jax.Array
    held: jax.Array
    left: jax.Array
    centring: jax.Array


def enter(
    problem: Complementarity, units: Units, z: jax.Array, forces: jax.Array
) -> tuple[jax.Array, Path]:
    """A well-centred point near `z`. `forces` are those at the solver's answer."""
    lower, upper = problem.limits
    room = jnp.minimum(_MARGIN * units.sizes, (upper - lower) / 4)
    pull = _MARGIN * units.sizes / jnp.maximum(forces * units.weights, _MARGIN)
    is_inequality = ~problem.is_primal & jnp.isfinite(lower)
    z = jnp.where(is_inequality, pull, jnp.clip(z, lower + room, upper - room))
    limited = _limited(problem)
    gaps = jnp.where(limited, problem.gaps(z) / units.sizes[None], 1)
    one = jnp.ones_like(units.energy)
    return z, Path(gaps, jnp.where(limited, _MARGIN / gaps, 0), limited, one, one / 2)


def barrier_of(problem: Complementarity, path: Path, used: jax.Array) -> Barrier:
    pushes = _target(problem, path) / path.gaps
    stiffness = jnp.add(*(path.pressures / path.gaps))
    return Barrier(jnp.where(used, stiffness, 0), jnp.where(used, pushes[0] - pushes[1], 0), used)


def advance(problem: Complementarity, path: Path, move: jax.Array) -> tuple[jax.Array, Path]:
    """The share of a `move`, in the problem's units, that stays inside; and the path after it."""
    limited = _limited(problem)
    opening = jnp.where(limited, jnp.stack([move, -move]), 0)
    rise = (_target(problem, path) - path.pressures * opening) / path.gaps - path.pressures
    closing = jnp.where(limited, jnp.maximum(-opening / path.gaps, -rise / path.pressures), 0)
    share = 0.99 / jnp.maximum(jnp.max(closing), 0.99)
    return share, Path(
        path.gaps + share * opening,
        path.pressures + share * rise,
        limited & (opening / path.gaps < rise / path.pressures),
        (1 - share) * path.left,
        jnp.clip((1 - share) ** 2, 0.05, 0.5),
    )


def has_arrived(problem: Complementarity, path: Path) -> jax.Array:
    products = vectors.largest([path.gaps * path.pressures])
    return jnp.maximum(products, path.left) < problem.space.eps**0.85


def sides_of(problem: Complementarity, path: Path) -> jax.Array:
    at_lower, at_upper = path.held
    nearer_lower = path.gaps[0] <= path.gaps[1]
    at_lower = problem.is_fixed | (at_lower & (nearer_lower | ~at_upper))
    return jnp.where(at_lower, 1, jnp.where(at_upper, -1, 0)).astype(path.gaps.dtype)


def _limited(problem: Complementarity) -> jax.Array:
    return jnp.isfinite(problem.limits) & ~problem.is_fixed[None]


def _target(problem: Complementarity, path: Path) -> jax.Array:
    """What each gap times its pressure should become."""
    limited = _limited(problem)
    mean = jnp.sum(path.gaps * path.pressures) / jnp.maximum(jnp.sum(limited), 1).astype(
        path.left.dtype
    )
    return jnp.where(limited, path.centring * mean, 0)
