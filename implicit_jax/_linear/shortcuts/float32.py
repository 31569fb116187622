"""A well-scaled float64 system, solved matrix-free in float32 first.

This is mixed-precision iterative refinement, as in LAPACK's `dsgesv` but with a Krylov solver.
Products take about half the time. Each round restarts from the true float64 residual, and the
next method finishes what the rounds leave, so no accuracy is lost.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from implicit_jax._base import only_where
from implicit_jax._base.programs.jaxprs import all_equations
from implicit_jax._base.programs.precision import converted, run_in
from implicit_jax._linear.algebra import LinearMap, Operator, Vector, vectors
from implicit_jax._linear.algebra.scaling import level_of, row_sizes_of
from implicit_jax._linear.iterative.bicgstab import BiCGStabMethod, bicgstab
from implicit_jax._linear.iterative.matrix_free import weigh
from implicit_jax._linear.method import Factors, Goal, Known, Method
from implicit_jax._linear.tolerances import is_double

# Primitives that are sure to run in another dtype.
_RETYPABLE = frozenset(
    """add add_any broadcast_in_dim concatenate conv_general_dilated convert_element_type copy
    cumsum div dot_general dynamic_slice dynamic_update_slice gather jit mul neg pad reduce_sum
    reshape rev select_n slice split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)
_NARROW = {np.dtype(np.float64): np.dtype(np.float32)}
# A round's tolerance, its step limit, and the factor by which it must shrink the residual.
_ROUND_RTOL, _ROUND_STEPS, _ROUND_PROGRESS = 5e-6, 200, 1e-2


@dataclass(frozen=True)
class InFloat32(Method):
    """BiCGStab in float32. It declines a matrix whose rows or columns differ in size."""

    traits = dataclasses.replace(BiCGStabMethod().traits, optional=True, progress=_ROUND_PROGRESS)

    def factor(self, operator: Operator) -> Factors:
        space, both_ways = operator.domain, operator.supports(False) and operator.supports(True)
        if not (is_double(space.eps) and both_ways):
            return weigh(operator)
        product, transposed = (
            in_float32(operator.product(t), operator.root) for t in (False, True)
        )
        if product is None or transposed is None:
            return weigh(operator)
        *weights, even = _uniform_weights(product, transposed, narrowed(operator.root))
        ones = vectors.each(jnp.ones_like, operator.root)
        rows, columns = (vectors.scale(each.astype(space.dtype), ones) for each in weights)
        uniform = Factors(None, rows, columns, Known(condition=jnp.zeros((), space.dtype)))
        return only_where(~even, lambda: weigh(operator), uniform)._replace(usable=even)

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        product, size = in_float32(operator.product(transpose), b), vectors.largest(b)
        assert product is not None
        rhs = narrowed(vectors.scale(vectors.reciprocal(size), b))
        aim = jnp.maximum(goal.rtol, _ROUND_RTOL).astype(jnp.float32) * vectors.norm(rhs)
        x = bicgstab(product, rhs, aim, _ROUND_STEPS)[0]
        return [size * part.astype(size.dtype) for part in x], 0


def _uniform_weights(
    product: LinearMap, transposed: LinearMap, like: Vector
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One weight for all rows and one for all columns, and whether those equilibrate `A`."""
    ones = vectors.each(jnp.ones_like, like)
    row_size, rows_uneven = level_of(row_sizes_of(product, ones, ones))
    column_size, columns_uneven = level_of(row_sizes_of(transposed, ones, ones))
    rows, columns = 1 / row_size, row_size / column_size
    usable = jnp.isfinite(rows * columns) & (rows * columns > 0)
    return rows, columns, usable & ~rows_uneven & ~columns_uneven


def narrowed(values: Sequence[Any]) -> list[Any]:
    return [converted(_NARROW, value) for value in values]


def in_float32(linear: LinearMap, like: Vector) -> LinearMap | None:
    """`None` if the map has an operation that cannot be narrowed. Call it outside loops."""
    closed = jax.make_jaxpr(linear)(like)
    for equation in all_equations(closed.jaxpr):
        dtypes = [getattr(var.aval, "dtype", None) for var in (*equation.invars, *equation.outvars)]
        if equation.primitive.name not in _RETYPABLE or jnp.complex128 in dtypes:
            return None
    narrow = core.ClosedJaxpr(closed.jaxpr, narrowed(closed.consts))
    return functools.partial(run_in, _NARROW, narrow)
