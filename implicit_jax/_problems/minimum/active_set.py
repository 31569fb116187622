"""Finding and verifying the active set and the multipliers, given only the minimiser `y`.

This is the primal-dual active set method (Hintermüller, Ito and Kunisch, 2002). Each round solves
the KKT system of a guessed set, releases constraints whose multipliers have the wrong sign, and
adds violated ones. A set that needs no change is that of the exact solution. If the guesses cycle,
interior-point rounds find a better one, which is then confirmed in the same way.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import compiled, only_where
from implicit_jax._base.batching.chunks import rarely
from implicit_jax._base.batching.members import while_any
from implicit_jax._core import Cause, Point, System, Verdict
from implicit_jax._linear.algebra import Vector, term_sizes, vectors
from implicit_jax._linear.singular.redundant import shift_size
from implicit_jax._problems.minimum import interior
from implicit_jax._problems.minimum.complementarity import (
    Complementarity,
    Units,
    choose,
    terms_and_image,
)
from implicit_jax._problems.minimum.rounds import Round, dense_entries, take_round

_CORRECTING, _INTERIOR, _CONFIRMING, _SETTLED, _FAILED = range(5)
# The most rounds in each of the first three phases.
_ROUNDS = (8, 60, 12)
# The most rounds in a row that only refine an unchanged set.
_MAX_REPEATS = 8
# Thresholds, in multiples of the noise. They differ so that a weakly active constraint stays put.
_ACTIVATE, _RELEASE = 2, 8
# With no `active_tol`, the first guess takes scaled slacks below a threshold in this range.
_MIN_GUESS_SLACK, _MAX_GUESS_SLACK = 2e-5, 1e-3
_MAX_DISTANCE = 1e3  # A longer scaled step that also changes the set ends the phase.
_MAX_BOOST = 1e12  # The most by which a nearly linear objective enlarges the shift.


class ActiveSet(NamedTuple):
    """The result of the search. Each vector is like the unknown of the KKT system.

    Attributes:
        sides: As in `Problem.on_active_set`.
        solution: The exact minimiser and its multipliers, unless the search failed.
        shift, weights: What `with_redundancy` needs.
        perturbation: The change in the active constraints if inequalities and bounds move randomly.
    """

    sides: Vector
    solution: Vector
    shift: Vector
    weights: Vector
    perturbation: Vector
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
    system: System, active_tol: float | None, point: Point, limits: jax.Array
) -> ActiveSet:
    """`system` holds `Problem.conditions`, and `limits` is as in `Complementarity`."""
    space, problem = system.state, Complementarity(system, point, limits)
    residual = problem.residual(problem.start)
    search = functools.partial(_search, problem, residual, active_tol)
    answer = space.unflatten(problem.start)
    if system.multipliers:
        exact, given = (
            jnp.bool_(False),
            ActiveSet(answer, answer, answer, answer, answer, Verdict.passed()),
        )
    else:
        sides, exact = _as_given(problem, residual)
        given = ActiveSet(space.unflatten(sides), answer, [], [], [], Verdict.passed())
    # In chunks, a member that needs more rounds keeps only a few others waiting.
    return rarely(~exact, search, given, dense_entries(system))


def _as_given(problem: Complementarity, residual: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Which bounds the solver's answer lies on, and whether it meets the KKT conditions already."""
    z = problem.start
    below, above = problem.slacks(z)
    sides = jnp.where(
        (below == 0) & ((above != 0) | (residual >= 0)), 1, jnp.where(above == 0, -1, 0)
    )
    sides = sides.astype(z.dtype)
    stationary_tol = max(1e-11, 256 * problem.space.eps)
    product = problem.product(z)
    terms = term_sizes(lambda x: [product(x[0])], [z], 4)[0] / 3
    stationary = jnp.abs(residual) <= stationary_tol * terms
    return sides, jnp.all(
        jnp.where(sides == 0, stationary & (below > 0) & (above > 0), sides * residual >= 0)
    )


def _search(problem: Complementarity, residual: jax.Array, active_tol: float | None) -> ActiveSet:
    units, zero = problem.units(residual), jnp.int32(0)

    def advance(now: _Search) -> _Search:
        inside = now.phase == _INTERIOR
        sides = jnp.where(inside, problem.is_fixed.astype(now.sides.dtype), now.sides)
        barrier = interior.barrier_of(problem, now.path, inside)
        outcome = take_round(problem, units, now.z, sides, barrier, now.shifted)
        counted = now._replace(rounds=now.rounds + 1)
        corrected = _correct(problem, units, counted, outcome)
        after = choose(inside | (now.phase >= _SETTLED), now, corrected)

        def follow_path() -> _Search:
            z, sides, path, over = choose(
                inside,
                interior.advance(problem, units, after.z, after.sides, after.path, outcome.move),
                interior.enter(problem, units, after.z, residual),
            )
            over |= inside & (counted.rounds >= _ROUNDS[_INTERIOR])
            return after._replace(
                z=z,
                sides=sides,
                path=path,
                phase=jnp.where(over, _CONFIRMING, after.phase),
                rounds=jnp.where(inside & ~over, counted.rounds, 0),
            )

        return only_where(after.phase == _INTERIOR, follow_path, after)

    start = _Search(
        z=problem.start,
        sides=_first_guess(problem, units, residual, active_tol),
        path=interior.unused(problem),
        shifted=jnp.bool_(not problem.system.method.traits.direct),
        # Other checks report an answer at which the conditions are not finite.
        phase=jnp.where(jnp.isfinite(vectors.largest([residual])), zero, _SETTLED),
        rounds=zero,
        repeats=zero,
        changes=jnp.zeros_like(units.cost_scale),
    )
    end = while_any(lambda now: now.phase < _SETTLED, advance, start)
    return _conclude(problem, units, end, start)


def _first_guess(
    problem: Complementarity, units: Units, residual: jax.Array, active_tol: float | None
) -> jax.Array:
    """Take what is nearly active. A solver that violates one limit may be as far inside others."""
    primal, (below, above) = problem.is_primal, problem.slacks(problem.start)
    is_equality = ~primal & jnp.isinf(problem.limits[0])
    room = jnp.where(
        primal, jnp.minimum(below, above), jnp.where(is_equality, -jnp.abs(residual), residual)
    )
    nearer = jnp.where(below <= above, 1, -1).astype(room.dtype)
    if active_tol is None:
        room = room * jnp.where(primal, 1 / units.sizes, units.weights)
        near = jnp.clip(-30 * jnp.min(room), _MIN_GUESS_SLACK, _MAX_GUESS_SLACK)
        if not problem.system.multipliers:
            near = jnp.clip(nearer * residual * units.weights, 0, _MAX_GUESS_SLACK)
    touching = room <= (near if active_tol is None else active_tol)
    return jnp.where(
        primal, jnp.where(touching | problem.is_fixed, nearer, 0), ~touching & ~is_equality
    )


def _correct(problem: Complementarity, units: Units, now: _Search, outcome: Round) -> _Search:
    """The next state of the search, after a round that solved the KKT system of a guessed set."""
    primal, eps = problem.is_primal, problem.space.eps
    sides = _next_sides(problem, units, now, outcome)
    distance, size, violation, known_multipliers, unmatched, changes = vectors.together(
        [
            [jnp.where(primal, units.scaled(outcome.move), 0)],
            [units.scaled(outcome.z)],
            [jnp.where(primal | (now.sides != 0), 0, outcome.residual * units.weights)],
            [jnp.where(primal, 0, now.z)],
            [outcome.unmatched],
        ],
        [[jnp.where(problem.is_fixed, 0, (sides != now.sides).astype(sides.dtype))]],
    )
    multipliers = jnp.where((size < eps**-0.4) & (sides == 0), outcome.z, 0)
    restart = jnp.where(primal, problem.start, multipliers)
    repeats = jnp.where(changes == 0, now.repeats + 1, 0)
    moved = jnp.where((changes == 0) & outcome.defined, outcome.z, restart)

    # The data of redundant constraints may disagree a little, as after rounding to float32.
    feasible = violation <= max(1e-6, eps**0.5)
    patience = _MAX_REPEATS if problem.system.polish else 2
    done = (
        (changes == 0) & (outcome.solved | (repeats >= patience)) & feasible & (distance < jnp.inf)
    )
    phase = jnp.where(done, _SETTLED, now.phase)
    after = now._replace(z=moved, sides=sides, phase=phase, repeats=repeats, changes=changes)

    # Zero multipliers hide the constraints' curvature. After a long step, keep only the new `ν`.
    no_curvature = (known_multipliers == 0) & (now.rounds <= 2) & bool(problem.system.multipliers)
    no_curvature &= (distance > 1) & (distance < jnp.inf)
    fitted = jnp.where(primal, problem.start, outcome.z)
    direct = problem.system.method.traits.direct
    after = choose(no_curvature, now._replace(z=fitted, shifted=jnp.bool_(not direct)), after)
    singular = unmatched > max(1e-5, 4 * eps**0.5)
    retry = singular & ~now.shifted
    after = choose(retry, now._replace(shifted=jnp.bool_(True)), after)

    limit = jnp.where(now.phase == _CORRECTING, _ROUNDS[_CORRECTING], _ROUNDS[_CONFIRMING])
    stalled = (now.rounds - after.repeats >= limit) | (after.repeats > _MAX_REPEATS)
    too_far = ~(distance < _MAX_DISTANCE) & ~no_curvature & ~retry & (changes > 0)
    stalled |= too_far | ~(distance < jnp.inf) & ~retry
    stalled &= after.phase != _SETTLED
    zero = jnp.zeros_like(now.rounds)
    inside = _Search(
        restart, sides, now.path, jnp.bool_(True), zero + _INTERIOR, zero, zero, changes
    )
    instead = choose(now.phase == _CORRECTING, inside, after._replace(phase=zero + _FAILED))
    return choose(stalled, instead, after)


def _next_sides(problem: Complementarity, units: Units, now: _Search, outcome: Round) -> jax.Array:
    """Activate what is touched or violated, and release what has a multiplier of the wrong sign.

    An inequality is active when its multiplier is free, so its tests mirror those of a bound.
    """
    primal, eps = problem.is_primal, problem.space.eps
    # The multipliers of redundant constraints drift a little, so later rounds allow more.
    late = eps * 30.0 ** now.rounds.astype(outcome.z.dtype)
    max_allowance = min(1e-3, 4 * eps ** (1 / 3))
    allowance = jnp.where(now.phase == _CONFIRMING, jnp.minimum(late, max_allowance), 0)
    # Among dependent constraints, one that is released by mistake would hide a kink.
    touching = jnp.where(now.shifted, _RELEASE, _ACTIVATE)
    dual = now.sides * outcome.residual
    leaves = jnp.where(
        primal,
        dual < -(_RELEASE * outcome.residual_noise + allowance / units.weights),
        dual <= touching * outcome.residual_noise,
    )
    slacks = problem.slacks(outcome.z)
    slack = jnp.minimum(slacks[0], slacks[1])
    arrives = jnp.where(
        primal,
        slack <= touching * outcome.z_noise,
        slack < -(_RELEASE * outcome.z_noise + allowance * units.sizes),
    )
    nearer = jnp.where(slacks[0] <= slacks[1], 1, -1)
    sides = jnp.where(
        now.sides == 0, jnp.where(arrives, nearer, 0), jnp.where(leaves, 0, now.sides)
    )
    # Equal bounds may move apart. The entry then follows the one with a positive multiplier.
    return jnp.where(problem.is_fixed, jnp.where(outcome.residual >= 0, 1, -1), sides).astype(
        slack.dtype
    )


def _conclude(problem: Complementarity, units: Units, end: _Search, start: _Search) -> ActiveSet:
    failed, space = end.phase == _FAILED, problem.space
    sides = jnp.where(failed, start.sides, end.sides)
    solution = space.unflatten(jnp.where(failed, start.z, end.z))
    verdict = Verdict.of(failed, Cause.UNSETTLED, end.changes)
    if not problem.system.multipliers:
        return ActiveSet(space.unflatten(sides), solution, [], [], [], verdict)
    primal, active = problem.is_primal, ~problem.is_primal & (sides == 0)
    limits = jnp.finfo(space.dtype)
    curvature = jnp.clip(units.scaled(units.scaled(units.cost_scale)), limits.tiny, limits.max)
    probe, steps = vectors.probe([sides])[0], jnp.where(primal, units.sizes, 0)
    bounds_moved = jnp.where((sides != 0) & ~problem.is_fixed, probe * steps, 0)
    product = problem.product(jnp.where(primal, start.z, end.z))
    terms, perturbation = terms_and_image(product, steps, bounds_moved)
    # The shift must exceed the rounding in `JH⁻¹Jᵀ`, which is large for a nearly linear objective.
    quadratic = jnp.sum(terms * steps) / (space.size - problem.system.multipliers)
    boost = jnp.where(quadratic > 0, jnp.clip(units.cost_scale / quadratic, 1, _MAX_BOOST), 1)
    fraction = jnp.where(active & end.shifted, shift_size(space.eps) * boost, 0)
    shift, weights = -fraction * curvature, units.weights / jnp.maximum(fraction, 1)
    perturbation = jnp.where(
        active, perturbation + jnp.where(problem.limits[0] == 0, probe / units.weights, 0), 0
    )
    sides_by_part, *others = map(space.unflatten, (sides * curvature, shift, weights, perturbation))
    return ActiveSet(sides_by_part, solution, others[0], others[1], others[2], verdict)
