"""Iterative refinement on the true residual: the loop that every method runs in.

As in LAPACK's `dgerfs`, each round adds `apply(b - Ax)` to `x`. It stops at rounding error, or when
a round gains too little, and the last residual decides whether the solve succeeded. Two additions:

- A factorisation leaves an error of `eps` times the largest entry in every entry. So once the norm
  of the residual is only rounding, or noise in the products stalls it, later rounds solve only for
  equations with a large componentwise backward error. This resolves tiny entries.
- Factors may belong to a nearby matrix. Each correction is then scaled by the step length that
  would have been best for the last one (Aitken's relaxation; Irons and Tuck, 1969). This makes up
  for a change of rank one exactly.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import only_where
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
from implicit_jax._linear.method import Factors, Goal, Method, Traits
from implicit_jax._linear.tolerances import ROUNDINGS, beyond_rounding, rounding_level

# Each round must halve the residual, so this is enough. A Krylov method has its own budget.
_MAX_ROUNDS = 60
# Each round resolves entries that are `eps` times smaller. An exact zero would go on shrinking, so
# refinement stops at `eps` to this power.
_SMALLEST_POWER = 6
# Where noise in the products stalls refinement, an equation holds if its backward error is within
# `eps` to this power.
_NOISE_POWER = 1 / 3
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
    """The numbers that a round works out, all in one kernel. Most pass to the next round.

    Attributes:
        error: The weighted norm of what is left to solve for.
        miss: As in `Solved`. Unless the method is direct, it is a norm that is checked at the end.
        size: The norm of `b`.
        length: The step length for the next correction.
        spent: The rounds so far, or the steps of an iteration.
        retrying: Whether the last round gained too little, and a new `length` is being tried. It
            stays set while noise stalls the rounds.
        change: The last correction relative to `x`, for a method that leaves a smooth error.
        explained: The multiple of the rounding level up to which an equation counts as solved.
        taken: Whether the last round's `x` was kept.
    """

    error: jax.Array
    miss: jax.Array
    size: jax.Array
    length: jax.Array
    change: jax.Array
    explained: jax.Array
    spent: jax.Array
    going: jax.Array
    retrying: jax.Array
    taken: jax.Array

    @classmethod
    def starting_at(cls, error: jax.Array) -> "_Scalars":
        one, no = jnp.ones((), error.dtype), jnp.bool_(False)
        return cls(error, error, one, one, one, one, jnp.int32(0), jnp.bool_(True), no, no)


class _Round(NamedTuple):
    x: Vector
    left: Vector
    terms: Vector
    scalars: _Scalars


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


def refine_by(
    method: Method,
    operator: Operator,
    factors: Factors,
    b: Vector,
    transpose: bool,
    goal: Goal,
    max_rounding: float,
    guess: Solved | None,
) -> Solved:
    """Refine from zero, or from `guess`. At most `max_rounding` of `b` is put down to rounding."""
    traits, eps = method.traits, operator.domain.eps
    if lacks_product(traits, operator, transpose):
        # This direction has no product to check `x` with, so check the factors on the transpose.
        rhs = vectors.divide(vectors.probe(b), factors.weights(not transpose))
        miss = refine_by(method, operator, factors, rhs, not transpose, goal, max_rounding, None)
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
    # A shifted method would turn the noise into a part in the null space.
    allows_noise = checks_each_round and not traits.shifted

    def product(x: Vector) -> Vector:
        return join(on_parts(split(x)))

    def miss_of(left: Any, terms: Any, size: Any, allowed: Any = allowed) -> jax.Array:
        rounding = jnp.minimum(jnp.maximum(ROUNDINGS * eps, slack) * terms, max_rounding * size)
        fault = (size > 0) & jnp.isfinite(size) & ~(left <= allowed * size + rounding)
        return jnp.where(fault, left / size, 0)

    def advance(now: _Round) -> _Round:
        old, level = now.scalars, jnp.maximum(rounding_level(eps), slack)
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
            unexplained, seen = left, {}
        else:
            left, terms = residual_and_terms(product, x, b)
            unexplained = beyond_rounding(left, terms, level)
            seen = {"terms": terms, "beyond rounding": unexplained}
            if allows_noise:
                seen["beyond noise"] = beyond_rounding(left, terms, eps**_NOISE_POWER)
        gain = vectors.subtract(now.left, unexplained)
        pairs = [(now.left, gain), (gain, gain)] if relaxes else []
        (size, error, *others), products = norm.measure([now.left, left, *seen.values()], pairs)
        size, norms = jnp.where(first, size, old.size), dict(zip(seen, others, strict=True))

        moving: Any = False
        miss, explained, change = error, old.explained, old.change
        if traits.smooth_error:
            change = vectors.largest(correction) / vectors.largest(x)
            moving = (change > eps**0.5) & (first | (change < traits.progress * old.change))
        elif relaxes and traits.direct:
            # Factors of a nearby matrix leave a smooth residual that can pass for rounding. If `A`
            # is ill-conditioned the error is then large, so go on while that residual shrinks.
            floor = jnp.maximum(jnp.maximum(eps, slack) * norms["terms"], eps**0.5 * size)
            moving = (error > floor) & (error <= ROUNDINGS * eps * norms["terms"])
            moving &= first | (error < traits.progress * old.error)
        if norms:
            whole = ~(error <= jnp.maximum(ROUNDINGS * eps, slack) * norms["terms"]) | moving
            miss = miss_of(error, norms["terms"], size) if checks_each_round else error
            error = jnp.where(whole, error, norms["beyond rounding"])
            explained = jnp.where(whole, 0, 1)

        before = jnp.where(first, size, old.error)
        # On an ill-conditioned `A`, a factorisation's first residual may exceed `b` itself.
        gained = (error < traits.progress * before) | (first & traits.direct) | moving
        length, retrying = old.length, old.retrying
        if relaxes:
            usable = (products[0] != 0) & (products[1] > 0) & jnp.isfinite(products[1])
            length *= jnp.where(usable, products[0] / products[1], 1)
            retrying = usable & ~gained & ~old.retrying
        if allows_noise:
            noisy = ~gained & (miss == 0) & (norms["beyond noise"] < traits.progress * before)
            if relaxes:
                # Poor factors stall too, so a new length is tried first. Noise gives no length.
                noisy &= ~retrying
                length, retrying = jnp.where(noisy, 1, length), retrying | noisy
            error, gained = jnp.where(noisy, norms["beyond noise"], error), gained | noisy
            explained = jnp.where(noisy, eps**_NOISE_POWER / level, explained)

        # A step that gains nothing would only add noise, or a part in the null space.
        taken = old.going & (first | moving | (error < traits.progress**0.5 * before))
        error, miss = (jnp.where(taken, *pair) for pair in ((error, old.error), (miss, old.miss)))
        going = old.going & (gained | (relaxes and retrying)) & (error > target * size)
        going &= jnp.isfinite(error) & (traits.krylov or old.spent < _MAX_ROUNDS) & goal.refining
        spent = old.spent + jnp.maximum(steps, 1)
        new = _Scalars(error, miss, size, length, change, explained, spent, going, retrying, taken)
        new = updated(old, **new._asdict())
        if norms:
            left = beyond_rounding(left, vectors.scale(new.explained, terms), level)
        keep = functools.partial(vectors.select, new.taken)
        terms = now.terms if checks_each_round and not goal.terms else keep(terms, now.terms)
        return _Round(keep(x, now.x), keep(left, now.left), terms, new)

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
