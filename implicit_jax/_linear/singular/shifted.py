"""A singular `A` made regular by a tiny shift, so that any method can factor it.

With `M = A + τD`, the iteration `x ← x + M⁻¹(b - Ax)` converges fast on every mode of `A` that is
well above `τ`. The part of `b` outside the range of `A` is left over as the residual.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import lax

from implicit_jax._base import any_member, on_mesh
from implicit_jax._linear.algebra import Entries, LinearMap, Matrix, Operator, Vector, vectors
from implicit_jax._linear.direct.dense import DenseLU, dense_matrix
from implicit_jax._linear.method import Advice, Factors, Method

_MAX_STEPS = 10

Detect = Callable[[int], scipy.sparse.csr_array | None]


@dataclass(frozen=True)
class AroundShifted(Method):
    """A method built on `inner`, which solves with the shifted matrix and is what users see."""

    inner: Method

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def calls_host(self) -> bool:
        return self.inner.calls_host

    @property
    def direct(self) -> bool:
        return self.inner.direct

    @property
    def advice(self) -> Advice:
        return self.inner.advice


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
    facing = vectors.dot(trial, operator.product(not operator.supports(False))(trial))
    shift = jnp.where(facing < 0, -shift, shift)
    return vectors.each(lambda row, column: shift / (row * column), rows, columns)


def factor_shifted(inner: Method, operator: Operator, diagonal: Vector, columns: Vector) -> Factors:
    """The factors of `M`."""
    if not isinstance(inner, DenseLU):
        return inner.factor(shifted(operator, diagonal), None)[0]
    # A diagonal misses the null spaces if the equations are in another order than the unknowns.
    # A dense matrix can take a scattered shift of every entry too.
    flat, weights = map(operator.domain.flatten, (diagonal, columns))
    matrix = dense_matrix(shifted(operator, diagonal), inner.chunk_size)
    matrix += vectors.probe([matrix])[0] * jnp.outer(flat * weights / 4, 1 / weights)
    return inner.factor(dataclasses.replace(operator, given=lambda: matrix), None)[0]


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


def weighted_sum(weights: Vector, vector: Vector) -> jax.Array:
    """The weighted 1-norm. In it, one entry that is out of balance shows among any number."""
    return vectors.total(vectors.each(lambda weight, x: weight * jnp.abs(x), weights, vector))


def converge(
    product: LinearMap, inverse: LinearMap, b: Vector, like: Vector, weights: Vector, rtol: Any
) -> tuple[Vector, jax.Array]:
    """Iterate with the `inverse` of `M`. Give an `x` shaped `like`, and the share left of `b`."""
    initial = weighted_sum(weights, b)

    def step(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, residual, left, going = carried
        new_x = vectors.add_scaled(x, 1, inverse(residual))
        new_residual = vectors.subtract(b, product(new_x))
        new_left = weighted_sum(weights, new_residual)
        # A step that gains nothing only adds to the part of `x` in the null space.
        taken = going & ((count == 0) | (new_left < 0.9 * left))
        going &= ((count == 0) | (new_left < 0.7 * left)) & (new_left > rtol * initial)
        x, left = vectors.select(taken, new_x, x), jnp.where(taken, new_left, left)
        return count + 1, x, new_residual, left, going

    _, x, _, left, _ = lax.while_loop(
        lambda carried: (carried[0] < _MAX_STEPS) & any_member(carried[-1]),
        step,
        on_mesh((0, vectors.zeros_like(like), b, initial, initial != 0)),
    )
    return x, left * vectors.reciprocal(initial)
