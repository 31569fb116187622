"""One round of the active-set search: factor a KKT matrix, and take chord (Newton) steps."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base.batching.members import while_any
from implicit_jax._core import System
from implicit_jax._linear.algebra import LinearMap, Operator, images_of, vectors
from implicit_jax._linear.direct.dense import DenseLU
from implicit_jax._linear.direct.reduced import Reduced
from implicit_jax._linear.fallback import for_many_solves
from implicit_jax._linear.method import Goal, Method
from implicit_jax._linear.singular.redundant import shift_size
from implicit_jax._linear.singular.shifted import Shifted
from implicit_jax._linear.solve import refine
from implicit_jax._problems.minimum.complementarity import (
    Complementarity,
    Units,
    symmetric_product,
    terms_and_image,
)

_MAX_STEPS = 8
_KRYLOV_RTOL = 1e-6
_SOLVED_ULPS = 8  # A scaled residual within this many `eps` is rounding error.


class Barrier(NamedTuple):
    """The barrier's diagonal Hessian and negative gradient, scaled. Both are zero unless `used`."""

    hessian: jax.Array
    descent: jax.Array
    used: jax.Array


class Round(NamedTuple):
    """The result of a round.

    Attributes:
        z, residual, move: The new point, `F` there, and the step that led to it.
        z_noise, residual_noise: Their estimated errors, from rounding and from stopping early.
        defined: Whether `F` is finite there. If it is not, `residual` is a linear prediction.
        solved: Whether the equations of the free entries hold to rounding.
        unmatched: What the factors leave of a random right-hand side: much, if they are singular.
    """

    z: jax.Array
    residual: jax.Array
    move: jax.Array
    z_noise: jax.Array
    residual_noise: jax.Array
    defined: jax.Array
    solved: jax.Array
    unmatched: jax.Array


class _Chord(NamedTuple):
    """The scaled `norm` of `residual` is infinite until a step ends where `F` is finite."""

    move: jax.Array
    last: jax.Array
    residual: jax.Array
    norm: jax.Array
    running: jax.Array


def take_round(
    problem: Complementarity,
    units: Units,
    z: jax.Array,
    sides: jax.Array,
    barrier: Barrier,
    shifted: jax.Array,
) -> Round:
    """Linearise at `z`, and solve with the entries that `sides` marks pinned at their limits."""
    space, signs, free = problem.space, problem.signs, sides == 0
    eps, operator = space.eps, problem.operator(z)
    product, origin = symmetric_product(operator), problem.placed(z, sides)
    damping = jnp.where(free, lax.rsqrt(1 + barrier.hessian), 0)
    diagonal = jnp.where(free, damping**2 * (barrier.hessian + shifted * shift_size(eps)), 1)
    scales = damping * units.sizes * lax.rsqrt(units.cost_scale)
    inverse, direct = _factor(problem, _scaled(operator, scales, signs * diagonal))

    def to_rhs(residual: jax.Array) -> jax.Array:
        return jnp.where(free, -signs * damping * units.weights * residual, 0)

    def to_move(solution: jax.Array) -> jax.Array:
        return jnp.where(free, damping * units.sizes * solution, 0)

    def measured(residual: jax.Array, move: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The scaled norm, infinite unless all of `F` is finite, and whether it is rounding."""
        norm, size = vectors.together(
            [[to_rhs(residual) + 0 * residual], [units.scaled(origin + move)]]
        )
        return norm, norm <= _SOLVED_ULPS * eps * (1 + size)

    # With a barrier there is one step, and only its move is used.
    steps = jnp.where(barrier.used, 1, _MAX_STEPS)

    def step(carried: tuple[int, _Chord]) -> tuple[int, _Chord]:
        count, now = carried
        last = to_move(inverse(to_rhs(now.residual)))
        first = count == 0
        move = jnp.where(first, last, now.move + last)
        found = problem.residual(origin + move)
        norm, solved = measured(found, move)
        # A later step that gains nothing is rejected, but kept as an estimate of the error.
        gains = now.running & (norm < now.norm)
        return count + 1, _Chord(
            jnp.where(gains | first, move, now.move),
            jnp.where(now.running, last, now.last),
            jnp.where(gains, found, now.residual),
            jnp.where(gains, norm, now.norm),
            now.running & (norm < now.norm / 4) & ~solved & (count + 1 < steps),
        )

    predicted = signs * (space.flatten(operator.residual()) + product(origin - z))
    predicted -= barrier.descent / units.weights
    start = _Chord(z, z, predicted, jnp.array(jnp.inf, z.dtype), jnp.bool_(True))
    _, end = while_any(lambda now: now[1].running, step, (0, start))
    reached, primal, defined = origin + end.move, problem.is_primal, end.norm < jnp.inf
    terms, change = terms_and_image(product, jnp.abs(reached) + jnp.abs(end.move), end.move)
    residual = end.residual + jnp.where(defined, 0, signs * change)
    solved = measured(jnp.where(free, residual, 0), end.move)[1]

    # Two samples of the rounding in `F` estimate the noise. A third solve tests for singularity.
    rounding = eps * terms + jnp.where(free, 1, eps) * jnp.abs(residual)
    trials = [jnp.where(primal | ~shifted, to_rhs(rounding), 0), to_rhs(rounding), damping]
    trials = [each * vectors.probe([z], seed)[0] for seed, each in enumerate(trials, 5)]
    solutions = jax.vmap(inverse)(jnp.stack(trials[: 2 + direct]))
    first, second, *tests = map(to_move, solutions)
    # Redundant constraints make the multipliers non-unique. That must not count as noise in them.
    unique = primal | ~shifted
    samples = [first, jnp.where(unique, second, 0), jnp.where(unique & ~solved, end.last, 0)]
    images = images_of(product, jnp.stack(samples + tests))
    unmatched = jnp.zeros_like(z)
    if direct:
        unmatched = signs * diagonal * solutions[2] - to_rhs(signs * images[3]) - trials[2]
    return Round(
        reached,
        residual,
        end.move,
        sum(map(jnp.abs, samples)) + eps * jnp.abs(reached),
        jnp.nan_to_num(sum(jnp.abs(images[:3])) + rounding, posinf=0),
        defined,
        solved,
        unmatched,
    )


def dense_entries(system: System) -> int:
    """The size of the matrix of a round if it is dense, and else zero."""
    return system.state.nominal_size**2 if isinstance(_method_of(system), DenseLU | Reduced) else 0


def _method_of(system: System) -> Method:
    method = system.method
    return method.inner if isinstance(method, Shifted) else for_many_solves(method)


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
    method, space = _method_of(problem.system), problem.space
    factors, transpose = method.factor(matrix), not matrix.supports(False)

    def inverse(flat: jax.Array) -> jax.Array:
        b = space.unflatten(flat)
        if method.traits.direct:
            # The chord steps already act as iterative refinement, on the true conditions.
            return space.flatten(method.apply(matrix, factors, b, transpose, Goal())[0])
        return space.flatten(refine(method, matrix, factors, b, transpose, _KRYLOV_RTOL).x)

    return inverse, method.traits.direct
