"""One round of the search for the active set: a factorisation, and its Newton steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, on_mesh
from implicit_jax._linear.algebra import LinearMap, Operator, vectors
from implicit_jax._linear.fallback import for_many_solves
from implicit_jax._linear.method import Goal
from implicit_jax._linear.singular.redundant import shift_size
from implicit_jax._linear.singular.shifted import Shifted
from implicit_jax._linear.solve import refine
from implicit_jax._problems.minimum.complementarity import Complementarity, Units, symmetric_product

_MAX_STEPS = 8
_KRYLOV_RTOL = 1e-6


class Barrier(NamedTuple):
    """What an interior-point round adds to the diagonal and to `F`, in the problem's units."""

    stiffness: jax.Array
    push: jax.Array
    used: jax.Array


class Outcome(NamedTuple):
    """Where a round led.

    Attributes:
        z, forces, move: The new point, `F` there, and the way to it.
        z_noise, force_noise: How far rounding, and the steps not taken, leave each in doubt.
        defined: Whether `F` is finite there. If it is not, `forces` are a linear prediction.
        solved: Whether the equations of the free entries hold to rounding.
        singular: Whether the matrix has defeated its factorisation.
    """

    z: jax.Array
    forces: jax.Array
    move: jax.Array
    z_noise: jax.Array
    force_noise: jax.Array
    defined: jax.Array
    solved: jax.Array
    singular: jax.Array


class _Chord(NamedTuple):
    move: jax.Array
    last: jax.Array
    forces: jax.Array
    left: jax.Array
    defined: jax.Array
    going: jax.Array


def take_round(
    problem: Complementarity,
    units: Units,
    z: jax.Array,
    sides: jax.Array,
    barrier: Barrier,
    shifted: jax.Array,
) -> Outcome:
    """Linearise at `z`, and solve with the entries that `sides` marks pinned at their limits."""
    space, signs, free = problem.space, problem.signs, sides == 0
    eps, operator = space.eps, problem.operator(z)
    product, origin = symmetric_product(operator), problem.placed(z, sides)
    kept = jnp.where(free, lax.rsqrt(1 + barrier.stiffness), 0)
    diagonal = jnp.where(free, kept**2 * (barrier.stiffness + shifted * shift_size(eps)), 1)
    root_energy = jnp.sqrt(units.energy)
    scales = kept * units.sizes / root_energy
    matrix = _scaled(operator, scales, signs * diagonal)
    inverse, direct = _factor(problem, matrix)

    def to_side(forces: jax.Array) -> jax.Array:
        return jnp.where(free, -signs * scales * (forces / root_energy), 0)

    def to_move(solution: jax.Array) -> jax.Array:
        return jnp.where(free, kept * units.sizes * solution, 0)

    def left_of(forces: jax.Array) -> jax.Array:
        return vectors.largest([to_side(forces)])

    def step(carried: tuple[int, _Chord]) -> tuple[int, _Chord]:
        count, now = carried
        last = to_move(inverse(to_side(now.forces - barrier.push / units.weights)))
        found = problem.forces(origin + now.move + last)
        defined = jnp.isfinite(vectors.largest([found]))
        forces = jnp.where(defined, found, now.forces + signs * product(last))
        left = left_of(forces)
        size = 1 + vectors.largest([(origin + now.move + last) / units.sizes])
        going = defined & ~barrier.used & (left > 8 * eps * size)
        going &= (count == 0) | (left < now.left / 4)
        new = _Chord(now.move + last, last, forces, left, defined, going)
        # A step that gains nothing still shows how much is in doubt.
        useless = (count > 0) & ~(defined & (left < now.left))
        new = choose(useless, now._replace(last=last, going=jnp.bool_(False)), new)
        return count + 1, choose(now.going, new, now)

    predicted = signs * (space.flatten(operator.residual()) + product(origin - z))
    zeros, true = jnp.zeros_like(z), jnp.bool_(True)
    end = lax.while_loop(
        lambda carried: (carried[0] < _MAX_STEPS) & any_member(carried[1].going),
        step,
        on_mesh((0, _Chord(zeros, zeros, predicted, left_of(predicted), true, true))),
    )[1]
    reached, primal = origin + end.move, problem.is_primal
    solved = end.left <= 8 * eps * (1 + vectors.largest([reached / units.sizes]))

    # Solve for two samples of the rounding in `F`, and for a side that a singular matrix cannot
    # match.
    rounding = eps * problem.terms(z, jnp.abs(reached) + jnp.abs(end.move))
    rounding += jnp.where(free, 1, eps) * jnp.abs(end.forces)
    probes = jax.vmap(lambda seed: vectors.probe([z], seed)[0])(jnp.arange(5, 8))
    trials = [jnp.where(primal | ~shifted, to_side(rounding), 0), to_side(rounding), kept]
    sides_tried = probes * jnp.stack(trials)
    images = jax.vmap(inverse)(sides_tried[: 2 + direct])
    samples = jnp.stack([*map(to_move, images[:2]), jnp.where(solved, 0, end.last)])
    # Redundant constraints leave the multipliers a freedom, which is no doubt about their signs.
    samples = jnp.where(shifted & ~primal[None] & (jnp.arange(3) > 0)[:, None], 0, samples)
    singular = jnp.bool_(False)
    if direct:
        unmatched = vectors.largest([symmetric_product(matrix)(images[2]) - sides_tried[2]])
        singular = unmatched > max(1e-5, 4 * eps**0.5)
    return Outcome(
        reached,
        end.forces,
        end.move,
        sum(jnp.abs(samples)) + eps * jnp.abs(reached),
        jnp.nan_to_num(sum(jnp.abs(jax.vmap(product)(samples))) + rounding, posinf=0),
        end.defined,
        solved,
        singular,
    )


def choose(flag: jax.Array, when_true: Any, when_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), when_true, when_false)


def _scaled(operator: Operator, scales: jax.Array, diagonal: jax.Array) -> Operator:
    """`SKS + D`, for the diagonal matrices `S` and `D`."""
    both, added = map(operator.domain.unflatten, (scales, diagonal))

    def true_product(transpose: bool) -> LinearMap:
        product = operator.true_product(transpose)
        return lambda x: vectors.each(
            # The curvature at a bound may be infinite.
            lambda s, image, d, x: jnp.where(s == 0, 0, s * image) + d * x,
            both,
            product(vectors.multiply(both, x)),
            added,
            x,
        )

    return dataclasses.replace(operator, true_product=true_product)


def _factor(
    problem: Complementarity, matrix: Operator
) -> tuple[Callable[[jax.Array], jax.Array], bool]:
    """The inverse of `matrix`, and whether it is a factorisation."""
    method, space = problem.system.method, problem.space
    method = method.inner if isinstance(method, Shifted) else for_many_solves(method)
    factors, transpose = method.factor(matrix), not matrix.supports(False)

    def inverse(flat: jax.Array) -> jax.Array:
        b = space.unflatten(flat)
        if method.traits.direct:
            # The steps of a round are its refinement, on the true conditions.
            return space.flatten(method.apply(matrix, factors, b, transpose, Goal())[0])
        return space.flatten(refine(method, matrix, factors, b, transpose, _KRYLOV_RTOL).x)

    return inverse, method.traits.direct
