"""The one checked solve: iterative refinement by each stage of a method, until one succeeds."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from implicit_jax._base import on_mesh, only_where
from implicit_jax._base.batching.chunks import one_by_one, rarely
from implicit_jax._base.batching.members import while_any
from implicit_jax._linear.algebra import Operator, Vector, vectors
from implicit_jax._linear.fallback import stages
from implicit_jax._linear.method import Factors, Goal, Method
from implicit_jax._linear.refinement import Solved, refine_by

# The largest relative residual put down to rounding, if another test detects a singular `A`.
_MAX_ROUNDING_RESIDUAL = 0.5


def checked_solve(
    method: Method,
    operator: Operator,
    factors: Factors,
    b: Vector,
    transpose: bool,
    rtol: float = 0.0,
    step: Vector | None = None,
    refining: Any = True,
) -> tuple[Vector, jax.Array]:
    """Solve `Ax = b` or `Aᵀx = b`, and give `Solved.miss`. An iteration may stop at `rtol`.

    With a `step`, `A` is taken at `y + step`, but the factors are still those at `y`. If the step
    crosses a kink and refinement fails, the solution at `y` is returned. A member of a batch that
    is not `refining` gets just the first round.
    """
    traits, zero = method.traits, on_mesh(jnp.zeros((), operator.domain.dtype))
    moved = jnp.bool_(False) if step is None else ~vectors.is_zero(step)

    def attempt(fraction: Any = 1) -> tuple[Vector, jax.Array]:
        there = operator
        if step is not None:
            there = operator.at(vectors.add_scaled(operator.root, fraction, step))
        goal = Goal(rtol, refining=refining, moved=step is not None, terms=False)
        solved = refine_to(goal, method, there, factors, b, transpose)
        return solved.x, solved.miss

    if traits.truncated:
        x = method.apply(operator, factors, b, transpose, Goal())[0]
        given, found = map(jnp.isfinite, vectors.together([b, x]))
        return x, jnp.where(given & ~found, jnp.inf, zero)
    if traits.stable:
        x = method.apply(operator, factors, b, transpose, Goal(rough=True))[0]
        eps, unsure = operator.domain.eps, jnp.bool_(factors.usable is not None and ~factors.usable)
        if not (traits.entrywise or traits.normwise or operator.domain.size == 1):
            moved |= vectors.is_spread(x, b, eps)
        elif step is None and factors.usable is None:
            return x, zero

        def refined() -> tuple[Vector, jax.Array | None]:
            if step is not None and (traits.entrywise or operator.domain.size == 1):
                # A diagonal `A` costs one product, so factor it again instead of refining.
                there = operator.at(vectors.add_scaled(operator.root, 1, step))
                better = method.apply(there, method.factor(there), b, transpose, Goal())[0]
                return [
                    jnp.where(jnp.isfinite(new), new, old)
                    for new, old in zip(better, x, strict=True)
                ], None
            better, miss = attempt()
            # Without a step, the first round is `x` itself, and the others only improve on it.
            kept = better if step is None else vectors.select((miss > 0) & ~unsure, x, better)
            return kept, None if factors.usable is None else jnp.where(unsure, miss, 0)

        passed = None if factors.usable is None else zero
        found, miss = rarely((moved | unsure) & refining, refined, (x, passed))
        return found, zero if miss is None else miss
    if step is None or traits.krylov or not traits.inverts:
        return attempt()

    def again(carried: tuple[Vector, jax.Array, jax.Array]) -> tuple[Vector, jax.Array, jax.Array]:
        x, miss, passes = carried
        new_x, new_miss = attempt(1 - passes)
        better = (passes == 0) | (moved & (miss > 0) & (new_miss == 0))
        return vectors.select(better, new_x, x), jnp.where(better, new_miss, miss), passes + 1

    def unfinished(carried: tuple[Vector, jax.Array, jax.Array]) -> jax.Array:
        _, miss, passes = carried
        return (passes == 0) | ((passes == 1) & moved & (miss > 0))

    return while_any(unfinished, again, (b, zero, zero))[:2]


def refine(
    method: Method,
    operator: Operator,
    factors: Factors,
    b: Vector,
    transpose: bool,
    rtol: Any = 0.0,
    *,
    rough: bool = False,
) -> Solved:
    """The checked solve with `A` itself. `rtol` and `rough` are as in `Goal`."""
    return refine_to(Goal(rtol, rough=rough), method, operator, factors, b, transpose)


def refine_to(
    goal: Goal, method: Method, operator: Operator, factors: Factors, b: Vector, transpose: bool
) -> Solved:
    """Refine by each stage of `method` in turn, until one succeeds."""
    first, *later = stages(method)
    # A singular `A` gives a huge `x`, whose residual can pass for rounding error. That is safe only
    # if another test detects it: a factorisation has one, and the host checks its own iteration.
    examined = method.traits.direct or method.traits.screening
    unexamined = _MAX_ROUNDING_RESIDUAL if examined else operator.domain.eps**0.25

    def attempt(stage: Method, own: Factors, b: Vector, guess: Solved | None = None) -> Solved:
        rounding = (
            _MAX_ROUNDING_RESIDUAL if stage is first and stage.traits.calls_host else unexamined
        )
        return refine_by(stage, operator, own, b, transpose, goal, rounding, guess)

    def with_new_factors(stage: Method, state: tuple[Vector, Solved]) -> Solved:
        b, earlier = state
        return only_where(
            earlier.miss > 0, lambda: attempt(stage, stage.factor(operator), b), earlier
        )

    def continue_with(stage: Method, earlier: Solved) -> Solved:
        rhs = vectors.fill(earlier.miss == 0, 0, b)
        if stage.traits.krylov:
            return attempt(stage, factors._replace(rtol=None), rhs, earlier)
        if factors.shortcut is not None:
            return attempt(stage, factors, rhs)
        # Loop over the members of a batch, so that only one factorisation needs memory.
        return one_by_one(functools.partial(with_new_factors, stage), (rhs, earlier))

    if not first.traits.optional:
        solved: Solved | None = attempt(first, factors, b)
    elif factors.usable is None:
        solved = None
    else:
        usable, zeros = factors.usable, vectors.zeros_like(factors.weights(not transpose))
        nothing = Solved(zeros, b, b, jnp.array(jnp.inf, operator.domain.dtype))
        solved = only_where(
            usable, lambda: attempt(first, factors, vectors.fill(~usable, 0, b)), nothing
        )
    for before, stage in zip([first, *later], later, strict=False):
        if solved is None:
            solved = attempt(stage, factors, b)
        elif before.traits.optional or not goal.rough:
            further = functools.partial(continue_with, stage, solved)
            solved = only_where(solved.miss > 0, further, solved)
    assert solved is not None
    return solved
