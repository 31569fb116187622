"""The shift for `gauge=True`: finds some solution of a consistent system, for any null space."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import scipy.sparse

from implicit_jax._linear.algebra import Operator, Space, Structure, Vector, vectors
from implicit_jax._linear.direct.dense import DenseLU, dense_matrix
from implicit_jax._linear.fallback import for_many_solves
from implicit_jax._linear.iterative.matrix_free import weigh
from implicit_jax._linear.method import Choice, Factors, Method
from implicit_jax._linear.singular import shifted as shifting
from implicit_jax._linear.singular.shifted import Shift, Shifted, least_shift, weighted_sum

# Off the exact root, `A` is only nearly singular. The shift exceeds that gap by this factor.
_MARGIN = 30
_MAX_SHIFT = 1e-2


def with_gauge(inner: Method) -> Shifted:
    """One generalised inverse serves derivatives of every order, as each system is consistent."""
    return Shifted(for_many_solves(inner), _factor, inverts=False)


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
    return Choice(with_gauge(inner), f"{reason}; shifted, for a gauge")


def _pattern_of_square(detect: shifting.Detect, limit: int) -> scipy.sparse.csr_array | None:
    pattern = detect(limit)
    if pattern is None or (pattern.sum(axis=0).astype(float) ** 2).sum() > 4 * limit:
        return None
    return pattern @ pattern.T


def _factor(inner: Method, operator: Operator) -> Factors:
    # An iteration's factors are only its weights, which the shift leaves alone.
    reuses = inner.traits.matrix_free and operator.domain is operator.codomain
    weights = inner.factor(operator) if reuses else weigh(operator)
    rows, columns = weights.row_weights, weights.column_weights
    size = _shift_for(operator, operator.residual(), rows, columns)
    square = shifting.square_of(operator, weights)
    square_columns = columns if square is operator else rows
    diagonal = shifting.diagonal_for(square, size, rows, square_columns)
    matrix = shifting.shifted(square, diagonal)
    if isinstance(inner, DenseLU):
        # A diagonal shift can leave `A` singular if equations and unknowns are in different orders.
        # So a dense matrix also gets a pseudo-random shift of every entry.
        flat, units = map(square.domain.flatten, (diagonal, square_columns))
        dense = dense_matrix(matrix, inner.chunk_size)
        dense += vectors.probe([dense])[0] * jnp.outer(flat * units / 4, 1 / units)
        matrix = dataclasses.replace(square, given=lambda: dense)
    own = (weights if reuses else inner.factor(matrix)).for_solves()
    # Below a tenth of the shift, what is left of `b` belongs to the null space.
    aim = jnp.maximum(2 * inner.traits.aim(operator.domain.eps), size / 10)
    return Factors(Shift(own, diagonal, size), rows, columns, rtol=aim)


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
    return shift_for_gap(gap, operator.domain.eps)


def shift_for_gap(gap: jax.Array, eps: float) -> jax.Array:
    return jnp.clip(_MARGIN * gap, least_shift(eps), _MAX_SHIFT)
