"""With all `n` pairs at hand, their vectors diagonalise every bordered system at once.

A solve is then two products, so all pairs take O(n³) time and O(n²) memory.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import compiled, only_where
from implicit_jax._base.batching.turns import in_turn
from implicit_jax._linear.algebra import Operator, Structure, Vector, peaks_and_sums, vectors
from implicit_jax._linear.condition import conditioning
from implicit_jax._linear.direct.dense import DenseLU
from implicit_jax._linear.fallback import for_many_solves
from implicit_jax._linear.method import Choice, Factors, Goal, Known, Method, Traits
from implicit_jax._linear.solvers.protocol import BuiltIn
from implicit_jax._problems.eig.pencil import (
    Pencil,
    epsilon,
    invert,
    matmul,
    overlaps,
    row_major,
    times,
)

_LU = DenseLU()
_ORTHOGONAL_ULPS = 64  # Vectors that are `B`-orthogonal to this many `eps` need no inversion.


class Spectrum(NamedTuple):
    """`inverse` is `(BV)⁻¹`. The diagonal form is wrong by about `error`, in a pair's units.

    `sensitivities` are the eigenvalues' condition numbers, or infinite if `inverse` is inaccurate.
    """

    rows: jax.Array
    inverse: jax.Array
    sensitivities: jax.Array
    error: jax.Array


@compiled(static=0)
def diagonalise(
    pencil: Pencil, rows: jax.Array, residuals: jax.Array
) -> tuple[jax.Array, Spectrum]:
    """The `gauge` for `Bordered` (`V⁻¹` if that is accurate, else `Vᴴ`), and the spectrum."""
    images, eps = pencil.times_b(rows).astype(rows.dtype), epsilon(rows)
    squares = jnp.sum(jnp.conj(rows) * images, axis=1)
    adjoint = jnp.conj(rows) / squares[:, None]
    off_diagonal = jnp.abs(
        overlaps(rows, images) / squares[:, None] - jnp.eye(len(rows), dtype=bool)
    ).max()
    inverse = only_where(
        ~(off_diagonal <= _ORTHOGONAL_ULPS * eps), lambda: row_major(invert(images.T)), adjoint
    )
    sensitivities = jnp.linalg.norm(inverse, axis=1) * jnp.linalg.norm(rows, axis=1)
    error = jnp.max(sensitivities * (residuals + eps))
    usable = error <= _tolerance(eps)
    coordinates = jnp.conj(pencil.times_b(jnp.conj(inverse), adjoint=True)).astype(rows.dtype)
    gauge = jnp.where(usable, coordinates, jnp.conj(rows))
    sensitivities, error = (jnp.where(usable, each, jnp.inf) for each in (sensitivities, error))
    return gauge, Spectrum(rows, inverse, sensitivities, error)


@dataclass(frozen=True)
class BySpectrum(BuiltIn):
    def _choose(self, structure: Structure) -> Choice:
        return Choice(_Diagonalised(), "all pairs are known")


@dataclass(frozen=True)
class _Diagonalised(Method):
    """Solves one pair's system. Its constants are the pair's masks and gaps, and a `Spectrum`.

    Defective or inaccurate pairs make the diagonal form unusable for others too. Each of those then
    takes an LU for every solve, one pair at a time, or gets zero if the goal is only `rough`.
    `Factors.data` is the eigenvalue's `sensitivity`, and `A⁻¹r` from the LU of such a pair.
    """

    traits = Traits("the eigenvectors", stable=True, normwise=True, tolerance=1e-3)

    def factor(self, operator: Operator) -> Factors:
        number, near, gaps, *rest = operator.solver_constants
        spectrum, own = Spectrum(*rest), jnp.arange(len(near), dtype=number.dtype) == number
        inverse_gaps = jnp.where(near, 1, 1 / jnp.abs(gaps))
        inverse_gap, inverse_norm, condition = peaks_and_sums(
            [
                inverse_gaps,
                inverse_gaps * spectrum.sensitivities,
                jnp.where(own, spectrum.sensitivities, 0),
            ],
        )
        inaccurate = ~(spectrum.error * inverse_gap <= _tolerance(epsilon(gaps)))

        def by_lu() -> tuple[Any, ...]:
            factors, residual = _LU.factor(operator), operator.residual()
            step = _LU.apply(operator, factors, residual, False, Goal())[0]
            return (
                conditioning(_LU, operator, factors, thorough=True).inverse_norm,
                vectors.largest(step) * vectors.reciprocal(vectors.largest(residual)),
                sensitivity(_LU, operator, factors, number),
                vectors.every([part > 0 for part in factors.row_weights]),
                step,
            )

        known = (
            inverse_norm,
            inverse_norm,
            condition,
            ~inaccurate,
            vectors.zeros_like(operator.root),
        )
        inverse_norm, gain, condition, finite, step = in_turn(inaccurate, by_lu, known)
        # In a pair's units, the weights and the terms of every equation are about one.
        ones = vectors.each(jnp.ones_like, operator.root)
        found = Known(ones, inverse_norm, gain, inverse_norm, finite)
        return Factors((condition, step), ones, ones, found, usable=~inaccurate)

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        if transpose:
            x = jax.linear_transpose(lambda rhs: _diagonal_solve(operator, rhs), b)(b)[0]
        else:
            x = _diagonal_solve(operator, b)

        def by_lu() -> Vector:
            return _LU.apply(operator, _LU.factor(operator), b, transpose, goal)[0]

        assert factors.usable is not None
        inaccurate = ~factors.usable
        if goal.rough:
            return vectors.fill(inaccurate, 0, x), 0
        if not transpose and b is operator.residual():
            # The examination asks for the Newton step, which needs no second LU.
            return vectors.select(inaccurate, factors.data[1], x), 0
        return in_turn(inaccurate & ~vectors.is_zero(b), by_lu, vectors.fill(inaccurate, 0, x)), 0


def sensitivity(
    method: Method, operator: Operator, factors: Factors, number: jax.Array
) -> jax.Array:
    """The condition number of the eigenvalue, which is unbounded if it is defective.

    The row of the inverse Jacobian that gives the eigenvalue is the left eigenvector.
    """
    if isinstance(method, _Diagonalised):
        return factors.data[0]
    if not method.traits.direct:
        return jnp.ones(())
    zeros, half = vectors.zeros_like(operator.root), len(operator.root) // 2
    value = [*zeros[:-1], jax.nn.one_hot(number, len(zeros[-1]), dtype=zeros[-1].dtype)]
    left = for_many_solves(method).apply(operator, factors, value, True, Goal())[0][:half]
    return jnp.fmax(1, vectors.norm(left) * vectors.norm(operator.root[:half]))


def _tolerance(eps: float) -> float:
    """The largest error at which the diagonal form is still used."""
    return eps ** (1 / 3)


def _diagonal_solve(operator: Operator, b: Vector) -> Vector:
    _, near, gaps, rows, inverse, *_ = operator.solver_constants
    mismatch, pinned = operator.domain.unpack(b)
    parts = times(inverse, mismatch)
    coordinates = jnp.where(near, pinned, parts / jnp.where(near, 1, gaps))
    couplings = jnp.where(near, gaps * pinned - parts, pinned)
    return operator.domain.pack([matmul(coordinates, rows), couplings])
