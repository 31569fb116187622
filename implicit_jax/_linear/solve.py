"""The one checked solve: iterative refinement on the true residual, for every method.

As in LAPACK's `dgerfs`, each round adds `apply(b - Ax)` to `x`. It stops at rounding error, or when
a round gains too little, and the last residual decides whether the solve succeeded. Two additions:

- A factorisation leaves an error of `eps` times the largest entry in every entry. So later rounds
  solve only for equations with a large componentwise backward error, which resolves tiny entries.
- Factors may belong to a nearby matrix. Each correction is then scaled by the step length that
  would have been best for the last one (Aitken's relaxation; Irons and Tuck, 1969). This makes up
  for a change of rank one exactly.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import on_mesh, only_where
from implicit_jax._base.batching.chunks import one_by_one, rarely
from implicit_jax._base.batching.members import while_any
from implicit_jax._linear.algebra import (
    LinearMap,
    Operator,
    Vector,
    image_and_terms,
    magnitude,
    updated,
    vectors,
)
from implicit_jax._linear.fallback import stages
from implicit_jax._linear.method import Factors, Goal, Method, Traits
from implicit_jax._linear.tolerances import ROUNDINGS, beyond_rounding, rounding_level

# Each round must halve the residual, so this is enough. A Krylov method has its own budget.
_MAX_ROUNDS = 60
# Each round resolves entries that are `eps` times smaller. An exact zero would go on shrinking, so
# refinement stops at `eps` to this power.
_SMALLEST_POWER = 6
# The largest relative residual put down to rounding, if another test detects a singular `A`.
_MAX_ROUNDING_RESIDUAL = 0.5
# Noise alone spreads the weights of `n` rows over a ratio of `n^(2/3)`. A spread this many times
# wider means that the problem is badly scaled.
_BADLY_SCALED = 1e3
# If the weights spread wider than this, some equations may vanish from any weighted norm.
WILD_SPREAD = 1e8


class Solved(NamedTuple):
    """The end of a solve.

    Attributes:
        left: `b - Ax`, without what rounding explains if that has been worked out.
        terms: About `|A||x|`. A matrix-free method does not work it out, and gives `b`.
        miss: The relative residual if that is too large, and zero if not. A `b` that is zero or not
            finite gives zero, since the solve is then not at fault.
    """

    x: Vector
    left: Vector
    terms: Vector
    miss: jax.Array


class _Scalars(NamedTuple):
    """The numbers that pass from one round to the next.

    Attributes:
        error: The weighted norm of what is left to solve for.
        miss: As in `Solved`. Unless the method is direct, it is a norm that is checked at the end.
        size: The norm of `b`.
        length: The step length for the next correction.
        spent: The rounds so far, or the steps of an iteration.
        retrying: Whether the last round gained too little, and a new `length` is being tried.
        change: The last correction relative to `x`, for a method that leaves a smooth error.
    """

    error: jax.Array
    miss: jax.Array
    size: jax.Array
    length: jax.Array
    change: jax.Array
    spent: jax.Array
    going: jax.Array
    retrying: jax.Array

    @classmethod
    def starting_at(cls, error: jax.Array) -> "_Scalars":
        one = jnp.ones((), error.dtype)
        return cls(error, error, one, one, one, jnp.int32(0), jnp.bool_(True), jnp.bool_(False))


class _Round(NamedTuple):
    x: Vector
    left: Vector
    terms: Vector
    scalars: _Scalars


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
        return _refine_by(stage, operator, own, b, transpose, goal, rounding, guess)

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


def residual_and_terms(product: LinearMap, x: Vector, b: Vector) -> tuple[Vector, Vector]:
    """`b - Ax` and about `|A||x|`, from one site that takes products."""
    image, terms = image_and_terms(product, x)
    return vectors.subtract(b, image), terms


def lacks_product(traits: Traits, operator: Operator, transpose: bool) -> bool:
    """Whether a factorisation has to do without refinement in this direction."""
    return not operator.supports(transpose) and traits.direct and traits.inverts > traits.shifted


def spread(factors: Factors, pick: Any = jnp.minimum) -> jax.Array:
    """The ratio of the largest weight to the smallest, for the rows or the columns, by `pick`."""
    rows, columns = (
        vectors.largest(weights) * vectors.largest([1 / part for part in weights])
        for weights in map(factors.weights, (False, True))
    )
    return pick(rows, columns)


def _refine_by(
    method: Method,
    operator: Operator,
    factors: Factors,
    b: Vector,
    transpose: bool,
    goal: Goal,
    max_rounding: float,
    guess: Solved | None,
) -> Solved:
    traits, eps = method.traits, operator.domain.eps
    if lacks_product(traits, operator, transpose):
        # This direction has no product to check `x` with, so check the factors on the transpose.
        rhs = vectors.divide(vectors.probe(b), factors.weights(not transpose))
        miss = _refine_by(method, operator, factors, rhs, not transpose, goal, max_rounding, None)
        x = method.apply(operator, factors, b, transpose, goal)[0]
        return Solved(x, vectors.zeros_like(b), vectors.each(jnp.abs, b), miss.miss)
    differentiable = transpose or operator.supports(False)
    on_parts = (operator.true_product if differentiable else operator.product)(transpose)
    checks_each_round = traits.direct and not traits.pseudo_inverse
    join, split = operator.joining(checks_each_round)
    b, weights, dtype = join(b), join(factors.weights(transpose)), operator.domain.dtype
    norm = _Norm(weights) if traits.direct else _Norm.euclidean(weights, b)
    aim = jnp.maximum(
        traits.aim(eps) if factors.rtol is None else factors.rtol, eps**_SMALLEST_POWER
    )
    # A factorisation applies `rtol` to each equation. It takes the square root, since the estimate
    # of `|A||x|` can be too small by cancellation.
    slack, target = (goal.rtol**0.5, aim) if traits.direct else (0, jnp.maximum(aim, goal.rtol))
    allowed = jnp.maximum(traits.allowed(eps), 2 * goal.rtol)
    relaxes = traits.inverts and not (traits.krylov or traits.shifted)
    relaxes &= goal.moved or not (traits.stable or traits.own_jacobian)

    def product(x: Vector) -> Vector:
        return join(on_parts(split(x)))

    def miss_of(left: Any, terms: Any, size: Any, allowed: Any = allowed) -> jax.Array:
        rounding = jnp.minimum(jnp.maximum(ROUNDINGS * eps, slack) * terms, max_rounding * size)
        fault = (size > 0) & jnp.isfinite(size) & ~(left <= allowed * size + rounding)
        return jnp.where(fault, left / size, 0)

    def advance(now: _Round) -> _Round:
        old = now.scalars
        first = (old.spent == 0) & (guess is None)
        rhs, asked = now.left, goal
        if not traits.direct:
            rhs = vectors.fill(~old.going, 0, rhs)
            asked = goal._replace(rtol=target / old.error, spent=old.spent)
        correction, steps = method.apply(operator, factors, split(rhs), transpose, asked)
        correction = join(correction)
        x = vectors.add_scaled(vectors.fill(first, 0, now.x), old.length, correction)
        if traits.matrix_free:
            left, terms = vectors.subtract(b, product(x)), now.terms
            unexplained, seen = left, []
        else:
            left, terms = residual_and_terms(product, x, b)
            level = jnp.maximum(rounding_level(eps), slack)
            unexplained = beyond_rounding(left, terms, level)
            seen = [unexplained, terms]
        gain = vectors.subtract(now.left, unexplained)
        pairs = [(now.left, gain), (gain, gain)] if relaxes else []
        (size, error, *others), products = norm.measure([now.left, left, *seen], pairs)
        size = jnp.where(first, size, old.size)
        moving: Any = False
        miss, whole, change = error, jnp.bool_(True), old.change
        if traits.smooth_error:
            change = vectors.largest(correction) / vectors.largest(x)
            moving = (change > eps**0.5) & (first | (change < traits.progress * old.change))
        elif relaxes and traits.direct:
            # Factors of a nearby matrix leave a smooth residual that can pass for rounding. If `A`
            # is ill-conditioned the error is then large, so go on while that residual shrinks.
            floor = jnp.maximum(jnp.maximum(eps, slack) * others[1], eps**0.5 * size)
            moving = (error > floor) & (error <= ROUNDINGS * eps * others[1])
            moving &= first | (error < traits.progress * old.error)
        if others:
            whole = ~(error <= jnp.maximum(ROUNDINGS * eps, slack) * others[1])
            whole |= moving
            miss = miss_of(error, others[1], size) if checks_each_round else error
            error = jnp.where(whole, error, others[0])

        before = jnp.where(first, size, old.error)
        # On an ill-conditioned `A`, a factorisation's first residual may exceed `b` itself.
        gained = (error < traits.progress * before) | (first & traits.direct) | moving
        # A step that gains nothing would only add noise, or a part in the null space.
        taken = old.going & (first | moving | (error < traits.progress**0.5 * before))
        error, miss = (jnp.where(taken, *pair) for pair in ((error, old.error), (miss, old.miss)))
        length, retrying = old.length, old.retrying
        if relaxes:
            usable = (products[0] != 0) & (products[1] > 0) & jnp.isfinite(products[1])
            length = old.length * jnp.where(usable, products[0] / products[1], 1)
            retrying = usable & ~gained & ~old.retrying
            gained |= retrying
        going = old.going & gained & (error > target * size) & goal.refining
        going &= jnp.isfinite(error) & (traits.krylov or old.spent < _MAX_ROUNDS)
        spent = old.spent + jnp.maximum(steps, 1)
        new = _Scalars(error, miss, size, length, change, spent, going, retrying)
        scalars = updated(old, **new._asdict())
        x, left = map(
            functools.partial(vectors.select, taken),
            (x, vectors.select(whole, left, unexplained)),
            now,
        )
        unused = checks_each_round and not goal.terms
        return _Round(
            x, left, now.terms if unused else vectors.select(taken, terms, now.terms), scalars
        )

    like = b if operator.domain is operator.codomain else factors.weights(not transpose)
    start = _Round(like, b, b, _Scalars.starting_at(jnp.ones((), dtype)))
    if guess is not None:
        relative = norm.measure([guess.left])[0][0]
        x, left = (
            vectors.fill(~(relative < 1), 0, guess.x),
            vectors.select(relative < 1, guess.left, b),
        )
        start = _Round(x, left, b, _Scalars.starting_at(jnp.fmin(relative, 1)))
    end = while_any(lambda now: now.scalars.going, advance, start)
    solved = Solved(split(end.x), split(end.left), split(end.terms), end.scalars.miss)
    if checks_each_round:
        return solved

    # If both the rows and the columns are badly scaled, these weights are only a guess.
    weight_spread = jnp.where(goal.rtol > 0, 0, spread(factors))
    guessed = weight_spread > _BADLY_SCALED * operator.domain.nominal_size ** (2 / 3)
    size = end.scalars.size
    suspect, norms = guessed | (solved.miss > allowed * size), [(norm, allowed)]
    if traits.plain_tolerance is not None:
        plain = _Norm.euclidean(vectors.each(jnp.ones_like, b), b)
        norms.append((plain, jnp.maximum(traits.plain_tolerance, 2 * goal.rtol)))
        suspect |= plain.measure([solved.left])[0][0] > norms[1][1]

    def recheck() -> jax.Array:
        terms = solved.terms
        if traits.matrix_free:
            terms = residual_and_terms(product, solved.x, b)[1]
        componentwise = _componentwise_error(
            solved.left, terms, b, allowed**0.5, weight_spread > WILD_SPREAD
        )
        misses = [
            functools.partial(miss_of, allowed=limit)(*each.measure([solved.left, terms, b])[0])
            for each, limit in norms
        ]
        return functools.reduce(jnp.maximum, misses, jnp.where(guessed, componentwise, 0))

    suspect &= (size > 0) & jnp.isfinite(size)
    return solved._replace(miss=only_where(suspect, recheck, jnp.zeros((), dtype)))


class _Norm(NamedTuple):
    """The weighted maximum norm, or else the Euclidean one, which iterations minimise."""

    weights: Vector
    is_euclidean: bool = False

    @classmethod
    def euclidean(cls, weights: Vector, b: Vector) -> "_Norm":
        """Scaled so that `b` has length one, which keeps the squares in range."""
        for measure in (vectors.largest, vectors.norm):
            size = measure(vectors.multiply(weights, b))
            weights = vectors.scale(vectors.reciprocal(size), weights)
        return cls(weights, True)

    def measure(
        self, seen: list[Vector], pairs: list[tuple[Vector, Vector]] | None = None
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        """The norms of `seen`, infinite for NaN, and the weighted inner products of `pairs`."""
        weigh = functools.partial(vectors.multiply, self.weights)
        products = [vectors.multiply(weigh(a), weigh(b)) for a, b in pairs or ()]
        if self.is_euclidean:
            norms = [magnitude(vectors.norm(weigh(each))) for each in seen]
            return norms, list(map(vectors.total, products))
        both = vectors.together(list(map(weigh, seen)), products)
        return both[: len(seen)], both[len(seen) :]


def _componentwise_error(
    residual: Vector, terms: Vector, b: Vector, tolerance: Any, strict: jax.Array
) -> jax.Array:
    """The componentwise backward error (Oettli and Prager, 1964) if it is too large, else zero.

    No iteration resolves the tiny entries of a solution that decays. So an equation counts only if
    its unweighted residual is large too, or if `strict` and its entry of `b` is not zero.
    """
    noticeable = tolerance * vectors.largest(b)

    def backward_errors(left: jax.Array, own: jax.Array, rhs: jax.Array) -> jax.Array:
        counts = (jnp.abs(left) > noticeable) | (strict & (rhs != 0))
        return jnp.where(counts, left / (own + jnp.abs(rhs)), 0)

    worst = vectors.largest(vectors.each(backward_errors, residual, terms, b))
    return jnp.where(worst > tolerance, worst, 0)
