"""Some solution of a consistent system, whatever its null space. That is never formed."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import lax

from implicit_jax._base import any_member, on_mesh, only_where
from implicit_jax._linear.algebra import LinearMap, Operator, Space, Structure, Vector, vectors
from implicit_jax._linear.algebra.scaling import scale_map
from implicit_jax._linear.iterative.matrix_free import MatrixFreeMethod
from implicit_jax._linear.method import Choice, Factors, Findings, Question
from implicit_jax._linear.singular import shifted as shifting
from implicit_jax._linear.singular.shifted import converge, least_shift, weighted_sum

# Off the exact root, `A` is only nearly singular. The shift exceeds that gap by this factor.
_MARGIN = 30
_MAX_SHIFT = 1e-2
_MAX_FILTERS = 5


def fit_gauge(choose: Callable[[Structure], Choice], structure: Structure) -> Choice:
    """The method that `choose` picks for the shifted matrix, wrapped."""
    if structure.outputs.size != structure.domain.size:
        space = Space.of(
            structure.outputs.treedef, structure.outputs.vector_avals, structure.domain.dtype
        )
        detect = functools.partial(_pattern_of_square, structure.detect)
        structure = dataclasses.replace(
            structure,
            domain=space,
            outputs=space,
            given=None,
            detect=detect,
            can_cut=lambda _: False,
        )
    detect_shifted = shifting.with_diagonal(structure.detect)
    inner, reason = choose(dataclasses.replace(structure, detect=detect_shifted, singular=True))
    return Choice(Gauge(inner.for_many_solves()), f"{reason}; shifted, for a gauge")


def _pattern_of_square(detect: shifting.Detect, limit: int) -> scipy.sparse.csr_array | None:
    pattern = detect(limit)
    if pattern is None or (pattern.sum(axis=0).astype(float) ** 2).sum() > 4 * limit:
        return None
    return pattern @ pattern.T


class _Data(NamedTuple):
    """The factors of the shifted matrix, the diagonal that was added, and its relative size."""

    inner: Factors
    diagonal: Vector
    shift: jax.Array


@dataclass(frozen=True)
class Gauge(shifting.AroundShifted):
    """`inner` solves with the shifted `A`. If `A` is not square, it solves with a shifted `AAᵀ`.

    Derivatives of every order may keep to this one inverse, since each system is consistent.
    """

    inverts = False

    def tolerance(self, eps: float) -> float:
        return max(eps**0.5, self.inner.plain_tolerance() or self.inner.tolerance(eps) or 0)

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        reuses = isinstance(self.inner, MatrixFreeMethod) and operator.domain is operator.codomain
        if reuses:
            # An iteration's factors are only its weights, which the shift leaves alone.
            inner = self.inner.factor(operator, None)[0]
            rows, columns = inner.weights(False), inner.weights(True)
        else:
            rows, columns, _ = scale_map(operator)
        residual = operator.residual()
        shift = _shift_for(operator, residual, rows, columns)
        square, square_columns = _square(operator, rows, columns)
        diagonal = shifting.diagonal_for(square, shift, rows, square_columns)
        if not reuses:
            inner = shifting.factor_shifted(self.inner, square, diagonal, square_columns)
        factors = Factors(_Data(inner, diagonal, shift), rows, columns)
        return factors, None if question is None else self._examine(operator, factors, question)

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        if rtol:
            return self.estimate(operator, factors, b, transpose, rtol)
        return self._solver(operator, factors, transpose, rtol)(b)[0]

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        """For a `b` that need not be consistent, such as a residual that is only rounding.

        Its part outside the range gives `x` a part in the null space, `1 / τ` times as large.
        Solving again for `Ax` takes that out.
        """
        solve, product = (
            self._solver(operator, factors, transpose, rtol),
            operator.product(transpose),
        )
        weights = [1 / each for each in factors.weights(not transpose)]

        def again(carried: tuple[Any, ...]) -> tuple[Any, ...]:
            count, side, x, size, going = carried
            new_x, left = solve(side)
            new_size = weighted_sum(weights, new_x)
            x = vectors.select(going, new_x, x)
            # The null part of `x` leaves a residual of `τ` times itself.
            hidden = (
                left * weighted_sum(factors.weights(transpose), b)
                > factors.data.shift * new_size / 10
            )
            going &= jnp.where(count == 0, hidden & (left > 10 * rtol), new_size < size / 2)
            return count + 1, product(x), x, new_size, going

        zeros, zero = vectors.zeros_like(weights), jnp.zeros_like(factors.data.shift)
        return lax.while_loop(
            lambda carried: (carried[0] < _MAX_FILTERS) & any_member(carried[-1]),
            again,
            on_mesh((0, b, zeros, zero, jnp.bool_(True))),
        )[2]

    def unmatched(
        self, operator: Operator, factors: Factors, x: Vector, b: Vector, transpose: bool
    ) -> tuple[jax.Array, jax.Array]:
        """The share of `b` left unmatched, or zero if noise explains it; and the noise level."""
        eps, shift, weights = operator.domain.eps, factors.data.shift, factors.weights(transpose)
        product, unit = (
            operator.true_product(transpose),
            vectors.reciprocal(weighted_sum(weights, b)),
        )
        left = unit * weighted_sum(weights, vectors.subtract(product(x), b))
        terms = unit * weighted_sum(weights, vectors.term_sizes(product, x))
        level = jnp.maximum(self.tolerance(eps), shift)
        # Off the exact root an iteration can match any `b`, by an `x` of about `1 / τ`.
        sound = (left <= level + 2 * eps * terms) & (shift * terms < 0.5)
        return jnp.where(sound | (unit == 0), 0, jnp.fmin(jnp.fmax(left, shift * terms), 1)), level

    def _solver(
        self, operator: Operator, factors: Factors, transpose: bool, rtol: float
    ) -> Callable[[Vector], tuple[Vector, jax.Array]]:
        data, columns = factors.data, factors.weights(True)
        square = _square(operator, factors.weights(False), columns)[0]
        solve = self.inner.estimate if self.direct or rtol else self.inner.solve
        shifted = shifting.shifted(square, data.diagonal)
        inverse: LinearMap = functools.partial(
            solve, shifted, data.inner, transpose=transpose, rtol=0.0 if self.direct else rtol
        )
        if square is not operator:
            inverse = _through_square(operator, columns, inverse, transpose)
        reached = 0 if self.direct else self.inner.tolerance(operator.domain.eps) or 0
        return functools.partial(
            converge,
            operator.product(transpose),
            inverse,
            like=factors.weights(not transpose),
            weights=factors.weights(transpose),
            rtol=jnp.maximum(2 * max(rtol, reached), data.shift / 10),
        )

    def _examine(self, operator: Operator, factors: Factors, question: Question) -> Findings:
        rows, columns, residual = factors.weights(False), factors.weights(True), operator.residual()
        root_size = vectors.largest(operator.root[: question.measured])

        def in_units_of_y(vector: Vector) -> jax.Array:
            return vectors.largest(vectors.multiply(rows, vector)) * vectors.largest(columns)

        def newton_step() -> tuple[jax.Array, Vector]:
            step = self.estimate(operator, factors, residual, False, 0.0 if self.direct else 1e-2)
            # No step removes the part of `r` outside the range of `A`, so that counts too.
            left = in_units_of_y(vectors.subtract(residual, operator.product(False)(step)))
            return jnp.maximum(vectors.largest(step[: question.measured]), left), step

        size = in_units_of_y(residual)
        needed = size > (0 if question.thorough else 16 * operator.domain.eps * root_size)
        step, correction = only_where(
            needed & jnp.isfinite(size), newton_step, (size, vectors.zeros_like(operator.root))
        )
        finite = vectors.every([part > 0 for part in rows + columns])
        zero = jnp.zeros_like(size)
        return Findings(root_size, vectors.largest(residual), step, zero, zero, finite, correction)


def _shift_for(operator: Operator, residual: Vector, rows: Vector, columns: Vector) -> jax.Array:
    """`τ`, from how much `A` changes over a step of the residual's size."""
    transpose = not operator.supports(False)
    weighted = vectors.multiply(rows, residual)
    if operator.domain is not operator.codomain:
        weighted = vectors.scale(vectors.largest(weighted), vectors.probe(columns))
    moved = operator.at(vectors.add_scaled(operator.root, -1, vectors.multiply(columns, weighted)))
    before, after = (rows, columns) if transpose else (columns, rows)
    trial = vectors.multiply(vectors.probe(before), before)
    here, there = (each.true_product(transpose)(trial) for each in (operator, moved))
    change = weighted_sum(after, vectors.subtract(there, here)) / weighted_sum(after, here)
    if operator.domain is not operator.codomain:
        change = change**2  # `AAᵀ` has the squares of the singular values.
    # Rounding alone gives a change of a few `eps`.
    gap = jnp.where(jnp.isfinite(change), change - 4 * operator.domain.eps, 0)
    return jnp.clip(_MARGIN * gap, least_shift(operator.domain.eps), _MAX_SHIFT)


def _square(operator: Operator, rows: Vector, columns: Vector) -> tuple[Operator, Vector]:
    """`A` if it is square, else `AC²Aᵀ` for the column weights `C`; and its column weights."""
    if operator.domain is operator.codomain:
        return operator, columns

    def product(_: bool) -> LinearMap:
        forward, backward = operator.product(False), operator.product(True)
        return lambda z: forward(_twice_weighted(columns, backward(z)))

    square = dataclasses.replace(
        operator,
        domain=operator.codomain,
        root=vectors.zeros_like(rows),
        true_product=product,
        given=None,
        preconditioner=None,
    )
    return square, rows


def _through_square(
    operator: Operator, columns: Vector, inverse: LinearMap, transpose: bool
) -> LinearMap:
    """An inverse of `A` or `Aᵀ`, from one of `AC²Aᵀ`."""
    product = operator.product(not transpose)
    if transpose:
        return lambda b: inverse(product(_twice_weighted(columns, b)))
    return lambda b: _twice_weighted(columns, product(inverse(b)))


def _twice_weighted(weights: Vector, vector: Vector) -> Vector:
    return vectors.multiply(weights, vectors.multiply(weights, vector))
