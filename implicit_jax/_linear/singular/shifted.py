"""A singular `A` made regular by a tiny shift, so that any method can factor it.

With `M = A + τD`, the checked solve is the iteration `x ← x + M⁻¹(b - Ax)` of Riley (1955). It
converges fast on every mode of `A` that is well above `τ`. The part of `b` outside the range of `A`
stays in the residual.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy.sparse

from implicit_jax._base import on_mesh
from implicit_jax._base.batching.members import while_any
from implicit_jax._linear.algebra import Entries, LinearMap, Matrix, Operator, Vector, vectors
from implicit_jax._linear.method import Factors, Goal, Method, Traits
from implicit_jax._linear.refinement import Solved
from implicit_jax._linear.solve import refine

# A mode as small as twice the shift still converges at this rate.
_PROGRESS = 0.7
# The most solves that `solve_in_range` spends on removing the null-space component.
_MAX_FILTERS = 5

Detect = Callable[[int], scipy.sparse.csr_array | None]


class Shift(NamedTuple):
    """The data of a `Shifted` method: the factors of `M`, the diagonal `τD`, and `τ` if known."""

    inner: Factors
    diagonal: Vector
    size: jax.Array | None = None


@dataclass(frozen=True)
class Shifted(Method):
    """`inner` solves with the shifted `A`. If `A` is not square, it solves with a shifted `AAᵀ`.

    Attributes:
        shift: Given `inner` and the operator, returns factors whose data is a `Shift`.
        inverts: Whether `A` is meant to be regular where it matters, so that it is examined.
    """

    inner: Method
    shift: Callable[[Method, Operator], Factors]
    inverts: bool = True

    @property
    def traits(self) -> Traits:
        own = self.inner.traits
        kept = ("name", "advice", "direct", "matrix_free", "calls_host", "rtol", "plain_tolerance")
        return Traits(
            **{name: getattr(own, name) for name in kept},
            tolerance=0 if own.direct else own.tolerance,
            inverts=self.inverts,
            shifted=True,
            progress=_PROGRESS,
        )

    def factor(self, operator: Operator) -> Factors:
        return self.shift(self.inner, operator)

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        data, columns = factors.data, factors.weights(True)
        matrix = shifted(square_of(operator, factors), data.diagonal)

        def inverse(b: Vector) -> Vector:
            if self.inner.traits.direct:
                return self.inner.apply(matrix, data.inner, b, transpose, goal)[0]
            rtol = goal.rtol / 2
            return refine(self.inner, matrix, data.inner, b, transpose, rtol, rough=goal.rough).x

        if operator.domain is operator.codomain:
            return inverse(b), 0
        product = operator.product(not transpose)
        if transpose:
            return inverse(product(_twice_weighted(columns, b))), 0
        return _twice_weighted(columns, product(inverse(b))), 0


def solve_in_range(
    method: Method, operator: Operator, factors: Factors, b: Vector, rtol: Any, *, rough: bool
) -> Solved:
    """`refine`, for a `b` that may lie outside the range of a singular `A`, such as rounding error.

    The part of `b` outside the range gives `x` a part in the null space, `1 / τ` times as large.
    Solving again for `Ax` takes that out.
    """
    solve = functools.partial(refine, method, operator, factors, transpose=False, rough=rough)
    if not isinstance(method, Shifted):
        return solve(b, rtol=rtol)
    rows, columns, product = factors.weights(False), factors.weights(True), operator.product(False)
    if method.traits.direct:
        rtol = floor = 0.0
    else:
        floor = 10 * rtol * weighted_sum(rows, b)

    def again(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        count, rhs, _, size, going = carried
        solved = solve(rhs, rtol=rtol)
        new_size = vectors.total(vectors.divide(vectors.each(jnp.abs, solved.x), columns))
        unmatched = weighted_sum(rows, solved.left) > floor
        going &= jnp.where(count == 0, unmatched, new_size < size / 2) & (count + 1 < _MAX_FILTERS)
        # A member of a batch that has finished repeats its last solve.
        return count + 1, vectors.select(going, product(solved.x), rhs), solved, new_size, going

    zero = jnp.zeros((), operator.domain.dtype)
    start = (0, b, Solved(columns, b, b, zero), zero, jnp.bool_(True))
    _, rhs, solved, *_ = while_any(lambda carried: carried[-1], again, start)
    left, terms = (
        vectors.add_scaled(vectors.subtract(b, rhs), 1, solved.left),
        vectors.each(jnp.abs, b),
    )
    if not method.traits.matrix_free:
        terms = vectors.each(jnp.maximum, terms, solved.terms)
    return Solved(solved.x, left, terms, on_mesh(zero))


def least_shift(eps: float) -> float:
    """Well above the rounding in a factorisation, and far below any mode that can be resolved."""
    return eps**0.75


def with_diagonal(detect: Detect) -> Detect:
    """The pattern of `M`, from that of `A`."""

    def shifted_pattern(limit: int) -> scipy.sparse.csr_array | None:
        pattern = detect(limit)
        if pattern is None:
            return None
        return scipy.sparse.csr_array(
            pattern + scipy.sparse.eye_array(pattern.shape[0], dtype=bool)
        )

    return shifted_pattern


def diagonal_for(operator: Operator, shift: Any, rows: Vector, columns: Vector) -> Vector:
    """`τD`, where `rows` and `columns` weight `A` to about one."""
    trial = vectors.multiply(vectors.probe(columns), columns)
    # The sign keeps a definite `A` definite, as Cholesky and CG need.
    curvature = vectors.dot(trial, operator.product(not operator.supports(False))(trial))
    shift = jnp.where(curvature < 0, -shift, shift)
    return vectors.each(lambda row, column: shift / (row * column), rows, columns)


def shifted(operator: Operator, diagonal: Vector) -> Operator:
    """`M`, from the diagonal `τD`."""

    def true_product(transpose: bool) -> LinearMap:
        product = operator.true_product(transpose)
        return lambda x: vectors.each(lambda image, d, x: image + d * x, product(x), diagonal, x)

    def given() -> Matrix:
        assert operator.given is not None
        matrix, flat = operator.given(), operator.domain.flatten(diagonal)
        if not isinstance(matrix, Entries):
            return matrix + jnp.diag(flat)
        places = jnp.arange(len(flat), dtype=matrix.rows.dtype)
        return Entries(*map(jnp.append, matrix, (flat, places, places)))

    return dataclasses.replace(operator, true_product=true_product, given=operator.given and given)


def square_of(operator: Operator, weights: Factors) -> Operator:
    """`A` if it is square, else `AC²Aᵀ` for the column weights `C`."""
    if operator.domain is operator.codomain:
        return operator

    def product(_: bool) -> LinearMap:
        forward, backward = operator.product(False), operator.product(True)
        return lambda z: forward(_twice_weighted(weights.column_weights, backward(z)))

    return dataclasses.replace(
        operator,
        domain=operator.codomain,
        root=vectors.zeros_like(weights.row_weights),
        true_product=product,
        given=None,
        preconditioner=None,
    )


def weighted_sum(weights: Vector, vector: Vector) -> jax.Array:
    """The weighted 1-norm, in which one unbalanced entry shows, however many entries there are."""
    return vectors.total(vectors.each(lambda weight, x: weight * jnp.abs(x), weights, vector))


def _twice_weighted(weights: Vector, vector: Vector) -> Vector:
    return vectors.multiply(weights, vectors.multiply(weights, vector))
