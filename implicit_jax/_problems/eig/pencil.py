"""The matrices and the solver's pairs, in units that make both about one in size.

Throughout this package, vectors lie in the rows of an array.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching

from implicit_jax._base import is_array, stopped
from implicit_jax._base.programs.jaxprs import lower_by
from implicit_jax._linear.algebra import (
    Entries,
    Matrix,
    computed_once,
    in_chunks,
    magnitude,
    matrix as matrices,
    peaks_and_sums,
    vectors,
)
from implicit_jax._structure import primitives as patterns


class Pencil(NamedTuple):
    """`A` and `B`, dense or sparse. Products take one vector or several, and divide by `max|B|`."""

    A: Any
    B: Any
    b_peak: Any

    @classmethod
    def of(cls, A: Any, B: Any, real: Any) -> "Pencil":
        return cls(A, B, None if B is None else _size(B).astype(real))

    @property
    def b_size(self) -> Any:
        return 1 if self.B is None else self.b_peak

    def times_a(self, rows: jax.Array, *, adjoint: bool = False) -> jax.Array:
        return times(matrices.read(self.A), rows, adjoint=adjoint) / self.b_size

    def times_b(self, rows: jax.Array, *, adjoint: bool = False) -> jax.Array:
        if self.B is None:
            return rows
        return times(matrices.read(self.B), rows, adjoint=adjoint) / self.b_size

    def is_hermitian(self, like: jax.Array) -> jax.Array:
        """Whether both matrices are Hermitian, to half the precision of the vector `like`."""
        probe = vectors.probe([jnp.real(like)])[0].astype(like.dtype)

        def test(product: Any) -> jax.Array:
            image = product(probe)
            asymmetry, size = peaks_and_sums([image - product(probe, adjoint=True), image])
            return (asymmetry <= epsilon(like) ** 0.5 * size) & jnp.isfinite(size)

        return test(self.times_a) & (self.B is None or test(self.times_b))


class Pairs(NamedTuple):
    """The solver's pairs as constants, with each value and each vector divided by its unit.

    A pair is `valid` if it is finite and its vector is not zero. Any other has a zero vector, since
    NaN would spread to the rest. If its vector was not finite, its value is NaN.
    """

    values: jax.Array
    rows: jax.Array
    value_units: jax.Array
    vector_units: jax.Array
    valid: jax.Array

    @property
    def safe_values(self) -> jax.Array:
        """The values, with zeros for invalid pairs, whose NaN would spread to the others."""
        return jnp.where(self.valid, self.values, 0)

    @property
    def differences(self) -> jax.Array:
        """`λᵢ - λⱼ`, in the user's units."""
        values = self.safe_values * self.value_units
        return values[:, None] - values


@jax.jit
def in_units(pencil: Pencil, values: jax.Array, rows: jax.Array) -> Pairs:
    peaks = magnitude(rows).max(axis=1)
    valid = jnp.isfinite(values) & jnp.isfinite(peaks) & (peaks > 0)
    size = _size(pencil.A).astype(peaks.dtype) / pencil.b_size + jnp.abs(values)
    value_units, vector_units = (_power_of_two(jnp.where(valid, x, 1)) for x in (size, peaks))
    rows = row_major(jnp.where(valid[:, None], rows / vector_units[:, None], 0))
    values = jnp.where(jnp.isfinite(peaks), values, jnp.nan)
    return Pairs(values / value_units, rows, value_units, vector_units, valid)


def epsilon(*arrays: Any) -> float:
    return float(max(jnp.finfo(array.dtype).eps for array in arrays))


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")


def times(matrix: Matrix, rows: jax.Array, size: int = 0, *, adjoint: bool = False) -> jax.Array:
    """The product with one vector or several. It has length `size` if `matrix` is not square."""
    if adjoint:
        rows = jnp.conj(rows)
    if isinstance(matrix, Entries):
        one = functools.partial(
            matrices.multiply, matrix, size=size or rows.shape[-1], transpose=adjoint
        )
        images = jax.vmap(one)(rows) if rows.ndim > 1 else one(rows)
    else:
        # With the vector on the left, a `vmap` gives rows, which need no transposed copy.
        images = jnp.tensordot(rows, matrix, (-1, 0 if adjoint else 1), precision="highest")
    return jnp.conj(images) if adjoint else images


def overlaps(left: jax.Array, right: jax.Array) -> jax.Array:
    """`uᵢᴴvⱼ`, for all rows `u` of `left` and `v` of `right`."""
    return matmul(jnp.conj(left), right.mT)


def row_major(matrix: jax.Array) -> jax.Array:
    """XLA would keep a transpose or LAPACK's result in columns, and copy it in every branch."""
    return computed_once(matrix.ravel()).reshape(matrix.shape)


def diagonal(square: jax.Array) -> jax.Array:
    """`jnp.diagonal` of the last two axes, without its gather and its scatter."""
    return jnp.where(jnp.eye(square.shape[-1], dtype=bool), square, 0).sum(axis=-1)


def change_in(value: jax.Array) -> jax.Array:
    """Zero, with the derivatives of `value`. XLA sees a constant, and does not compute `value`."""
    return _change_p.bind(value)


@in_chunks(lambda matrix: 2 * len(matrix) ** 3)
def invert(matrix: jax.Array) -> jax.Array:
    """Eliminating in `[A | I]` swaps the rows of `I` too, which spares a loop over the pivots."""
    size = len(matrix)
    reduced = lax.linalg.lu(jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))[0]
    return lax.linalg.triangular_solve(reduced[:, :size], reduced[:, size:], left_side=True)


def _size(matrix: Any) -> jax.Array:
    values = matrix if is_array(matrix) else matrix.data
    return jnp.max(jnp.abs(stopped(values)), initial=0)


def _power_of_two(size: jax.Array) -> jax.Array:
    """The next power of two, by which scaling is exact. `jnp.ldexp` compiles far more slowly."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, f"int{info.bits}")
    above = lax.bitcast_convert_type(((bits >> info.nmant) + 1) << info.nmant, size.dtype)
    return jnp.where(jnp.isfinite(size) & (size >= info.tiny), above, 1)


_change_p = core.Primitive("change_in")
_change_p.def_impl(jnp.zeros_like)
_change_p.def_abstract_eval(lambda value: value)
lower_by(_change_p, jnp.zeros_like)
batching.defvectorized(_change_p)
ad.defjvp(_change_p, lambda tangent, _: tangent)
patterns.declare(_change_p, lambda _, operand: [operand])
