"""Finding the active set and the multipliers from a minimiser's `y` alone, and verifying them.

Each round solves the optimality conditions of a guess, releases the constraints that pull inwards,
and holds those that are broken. A set that needs no such change is that of the exact solution. If
the guesses go round in circles, interior-point rounds find a better one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, compiled, on_mesh, only_where
from implicit_jax._core import Cause, Point, System, Verdict
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.singular.redundant import shift_size
from implicit_jax._problems.minimum import interior
from implicit_jax._problems.minimum.complementarity import Complementarity, Units, symmetric_product
from implicit_jax._problems.minimum.rounds import Outcome, choose, take_round

_CORRECTING, _INTERIOR, _CONFIRMING, _SETTLED, _FAILED = range(5)
# The most rounds in each of the first three phases.
_ROUNDS = (8, 60, 12)
# In multiples of the noise. Their difference keeps a constraint with no force from flickering.
_TOUCHING, _PULLING = 2, 8


class ActiveSet(NamedTuple):
    """Each vector is like the unknown of the conditions.

    Attributes:
        sides: As in `Problem.on_active_set`.
        solution: The exact minimiser and its multipliers, if the verdict allows.
        shift, weights: What `with_redundancy` needs.
        nudge: The change in the held constraints from moving every inequality and bound at random.
    """

    sides: Vector
    solution: Vector
    shift: Vector
    weights: Vector
    nudge: Vector
    verdict: Verdict


class _Search(NamedTuple):
    """`rounds` counts those of this phase, and `repeats` those in a row that changed nothing."""

    z: jax.Array
    sides: jax.Array
    path: interior.Path
    shifted: jax.Array
    phase: jax.Array
    rounds: jax.Array
    repeats: jax.Array
    changes: jax.Array


@compiled(static=2)
def find_active(
    system: System, active_tol: float | None, point: Point, lower: Vector, upper: Vector
) -> ActiveSet:
    """`system` holds `Problem.conditions`. The limits broadcast to the parts of its unknown."""

    space = system.state
    full = (
        [
            jnp.broadcast_to(x, like.shape).astype(space.dtype)
            for x, like in zip(side, space.parts, strict=True)
        ]
        for side in (lower, upper)
    )
    problem = Complementarity(system, point, jnp.stack(list(map(space.flatten, full))))
    forces = problem.forces(problem.start)
    search = functools.partial(_search, problem, forces, active_tol)
    if system.multipliers:
        return search()
    sides, exact = _as_given(problem, forces)
    answer = space.unflatten(problem.start)
    given = ActiveSet(space.unflatten(sides), answer, [], [], [], Verdict.passed())
    return only_where(~exact, search, on_mesh(given))


def _as_given(problem: Complementarity, forces: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sides of the entries that lie on a limit, and whether that is exact with no solve."""
    z = problem.start
    below, above = problem.gaps(z)
    sides = jnp.where(
        (below == 0) & ((above != 0) | (forces >= 0)), 1, jnp.where(above == 0, -1, 0)
    )
    sides = sides.astype(z.dtype)
    still = jnp.abs(forces) <= max(1e-11, 256 * problem.space.eps) * problem.terms(z, z, probes=4)
    return sides, jnp.all(
        jnp.where(sides == 0, still & (below > 0) & (above > 0), sides * forces >= 0)
    )


def _search(problem: Complementarity, forces: jax.Array, active_tol: float | None) -> ActiveSet:
    units, zero = problem.units(forces), jnp.int32(0)

    def advance(now: _Search) -> _Search:
        inside = now.phase == _INTERIOR
        sides = jnp.where(inside, problem.is_fixed.astype(now.sides.dtype), now.sides)
        barrier = interior.barrier_of(problem, now.path, inside)
        outcome = take_round(problem, units, now.z, sides, barrier, now.shifted)
        now = now._replace(rounds=now.rounds + 1)
        after = _correct(problem, units, forces, now, outcome)
        after = only_where(inside, lambda: _follow_path(problem, units, now, outcome), after)
        return choose(now.phase < _SETTLED, after, now)

    start = _Search(
        z=problem.start,
        sides=_first_guess(problem, units, forces, active_tol),
        path=interior.enter(problem, units, problem.start, forces)[1],
        shifted=jnp.bool_(not problem.system.method.traits.direct),
        # Other checks report an answer at which the conditions are not finite.
        phase=jnp.where(jnp.isfinite(vectors.largest([forces])), zero, _SETTLED),
        rounds=zero,
        repeats=zero,
        changes=zero,
    )
    end = lax.while_loop(lambda now: any_member(now.phase < _SETTLED), advance, on_mesh(start))
    return _conclude(problem, units, end, start)


def _first_guess(
    problem: Complementarity, units: Units, forces: jax.Array, active_tol: float | None
) -> jax.Array:
    """Hold what is nearly touching. A solver that breaks its constraints may stop as far short."""
    primal, (below, above) = problem.is_primal, problem.gaps(problem.start)
    is_equality = ~primal & jnp.isinf(problem.limits[0])
    room = jnp.where(
        primal, jnp.minimum(below, above), jnp.where(is_equality, -jnp.abs(forces), forces)
    )
    nearer = jnp.where(below <= above, 1, -1).astype(room.dtype)
    if active_tol is None:
        room = room * jnp.where(primal, 1 / units.sizes, units.weights)
        near = jnp.clip(-30 * jnp.min(room), 2e-5, 1e-3)
        if not problem.system.multipliers:
            near = jnp.clip(nearer * forces * units.weights, 0, 1e-3)
    touching = room <= (near if active_tol is None else active_tol)
    return jnp.where(
        primal, jnp.where(touching | problem.is_fixed, nearer, 0), ~touching & ~is_equality
    )


def _correct(
    problem: Complementarity, units: Units, first_forces: jax.Array, now: _Search, outcome: Outcome
) -> _Search:
    """What follows a round that solved the conditions of a guess."""
    primal, eps, sides = (
        problem.is_primal,
        problem.space.eps,
        _better_sides(problem, units, now, outcome),
    )
    changes = jnp.sum((sides != now.sides) & ~problem.is_fixed, dtype=jnp.int32)
    distance = vectors.largest([jnp.where(primal, outcome.move / units.sizes, 0)])
    modest = vectors.largest([outcome.z / units.sizes]) < eps**-0.4
    multipliers = jnp.where(modest & (sides == 0), outcome.z, 0)
    restart = jnp.where(primal, problem.start, multipliers)
    repeats = jnp.where(changes == 0, now.repeats + 1, 0)
    moved = jnp.where((changes == 0) & outcome.defined, outcome.z, restart)
    after = now._replace(z=moved, sides=sides, repeats=repeats, changes=changes)

    # The data of redundant constraints may disagree a little, as after rounding to float32.
    held = jnp.where(primal | (now.sides != 0), 0, outcome.forces * units.weights)
    feasible = vectors.largest([held]) <= max(1e-6, eps**0.5)
    patience = 8 if problem.system.polish else 2
    done = (
        (changes == 0) & (outcome.solved | (repeats >= patience)) & feasible & (distance < jnp.inf)
    )
    after = after._replace(phase=jnp.where(done, _SETTLED, now.phase))

    # With no multipliers yet, the curvature of the constraints was missing. Keep just them.
    blind = jnp.all(primal | (now.z == 0)) & (now.rounds <= 2) & bool(problem.system.multipliers)
    blind &= (distance > 1) & (distance < jnp.inf)
    fitted = jnp.where(primal, problem.start, outcome.z)
    direct = problem.system.method.traits.direct
    after = choose(blind, now._replace(z=fitted, shifted=jnp.bool_(not direct)), after)
    retry = outcome.singular & ~now.shifted
    after = choose(retry, now._replace(shifted=jnp.bool_(True)), after)

    limit = jnp.where(now.phase == _CORRECTING, _ROUNDS[_CORRECTING], _ROUNDS[_CONFIRMING])
    lost = (now.rounds - after.repeats >= limit) | (after.repeats > 8)
    lost |= ~(distance < 1e3) & ~blind & ~retry & (changes > 0) | ~(distance < jnp.inf) & ~retry
    lost &= after.phase != _SETTLED
    zero = jnp.zeros_like(now.rounds)

    def given_up() -> _Search:
        z, path = interior.enter(problem, units, restart, first_forces)
        inside = _Search(z, now.sides, path, jnp.bool_(True), zero + _INTERIOR, zero, zero, changes)
        return choose(now.phase == _CORRECTING, inside, after._replace(phase=zero + _FAILED))

    return only_where(lost, given_up, after)


def _better_sides(
    problem: Complementarity, units: Units, now: _Search, outcome: Outcome
) -> jax.Array:
    """Hold each constraint or bound that touches, and release each that pulls inwards."""
    primal, eps = problem.is_primal, problem.space.eps
    # The multipliers of redundant constraints wander a little, so late rounds excuse more.
    late = eps * 30.0 ** now.rounds.astype(outcome.z.dtype)
    excused = jnp.where(
        now.phase == _CONFIRMING, jnp.minimum(late, min(1e-3, 4 * eps ** (1 / 3))), 0
    )
    # Among dependent constraints, one that is let go by mistake would hide a kink.
    touching = jnp.where(now.shifted, _PULLING, _TOUCHING)
    pressure = now.sides * outcome.forces
    leaves = jnp.where(
        primal,
        pressure < -(_PULLING * outcome.force_noise + excused / units.weights),
        pressure <= touching * outcome.force_noise,
    )
    gaps = problem.gaps(outcome.z)
    gap = jnp.minimum(gaps[0], gaps[1])
    arrives = jnp.where(
        primal,
        gap <= touching * outcome.z_noise,
        gap < -(_PULLING * outcome.z_noise + excused * units.sizes),
    )
    nearer = jnp.where(gaps[0] <= gaps[1], 1, -1)
    sides = jnp.where(
        now.sides == 0, jnp.where(arrives, nearer, 0), jnp.where(leaves, 0, now.sides)
    )
    # Equal bounds may move apart. The entry then follows the one that it presses on.
    return jnp.where(problem.is_fixed, jnp.where(outcome.forces >= 0, 1, -1), sides).astype(
        gap.dtype
    )


def _follow_path(problem: Complementarity, units: Units, now: _Search, outcome: Outcome) -> _Search:
    """What follows an interior-point round."""
    share, path = interior.advance(problem, now.path, outcome.move / units.sizes)
    moved = now._replace(z=now.z + share * outcome.move, path=path)
    usable = jnp.isfinite(vectors.largest([moved.z, path.pressures]))
    moved = choose(usable, moved, now)
    over = ~usable | interior.has_arrived(problem, moved.path) | (now.rounds >= _ROUNDS[_INTERIOR])
    zero = jnp.zeros_like(now.rounds)
    sides = interior.sides_of(problem, moved.path)
    return choose(over, moved._replace(sides=sides, phase=zero + _CONFIRMING, rounds=zero), moved)


def _conclude(problem: Complementarity, units: Units, end: _Search, start: _Search) -> ActiveSet:
    failed, space = end.phase == _FAILED, problem.space
    sides = jnp.where(failed, start.sides, end.sides)
    solution = space.unflatten(jnp.where(failed, start.z, end.z))
    verdict = Verdict.of(failed, Cause.UNSETTLED, end.changes)
    if not problem.system.multipliers:
        return ActiveSet(space.unflatten(sides), solution, [], [], [], verdict)
    primal, held = problem.is_primal, ~problem.is_primal & (sides == 0)
    limits = jnp.finfo(space.dtype)
    stiffness = jnp.clip(1 / units.weights / units.sizes, limits.tiny, limits.max)
    # The shift must exceed the rounding in `JH⁻¹Jᵀ`, which is large if the objective is nearly
    # linear.
    steps = jnp.where(primal, units.sizes, 0)
    bending = jnp.sum(problem.terms(end.z, steps) * steps) / (
        space.size - problem.system.multipliers
    )
    boost = jnp.where(bending > 0, jnp.clip(units.energy / bending, 1, 1e12), 1)
    share = jnp.where(held & end.shifted, shift_size(space.eps) * boost, 0)
    shift, weights = -share * stiffness, units.weights / jnp.maximum(share, 1)
    probe = vectors.probe([sides])[0]
    bounds_moved = jnp.where(primal & (sides != 0) & ~problem.is_fixed, probe * units.sizes, 0)
    nudge = symmetric_product(problem.operator(start.z))(bounds_moved)
    nudge = jnp.where(held, nudge + jnp.where(problem.limits[0] == 0, probe / units.weights, 0), 0)
    sides_by_part, *others = map(space.unflatten, (sides * stiffness, shift, weights, nudge))
    return ActiveSet(sides_by_part, solution, others[0], others[1], others[2], verdict)
