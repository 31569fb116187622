"""A well-scaled float64 system, solved matrix-free in float32 first.

Products then take about half the time. Each round restarts from the true float64 residual, and the
wrapped method finishes what the rounds leave, so no accuracy is lost.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from implicit_jax._base import on_mesh, only_where
from implicit_jax._base.jaxprs import all_equations
from implicit_jax._base.precision import converted, run_in
from implicit_jax._linear.algebra import LinearMap, Operator, Vector, vectors
from implicit_jax._linear.algebra.scaling import level_of, row_sizes_of
from implicit_jax._linear.iterative.bicgstab import bicgstab
from implicit_jax._linear.iterative.escalating import Escalating
from implicit_jax._linear.iterative.matrix_free import MatrixFreeMethod
from implicit_jax._linear.method import Factors

# Primitives that are sure to run in another dtype.
_RETYPABLE = frozenset(
    """add add_any broadcast_in_dim concatenate conv_general_dilated convert_element_type copy
    cumsum div dot_general dynamic_slice dynamic_update_slice gather jit mul neg pad reduce_sum
    reshape rev select_n slice split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)
_NARROW = {np.dtype(np.float64): np.dtype(np.float32)}
# A round's tolerance, its most steps, and the factor by which it must shrink the residual.
_ROUND_RTOL, _ROUND_STEPS, _ROUND_PROGRESS = 5e-6, 200, 1e-2


class _Refined(NamedTuple):
    x: Vector
    residual: Vector
    norm: jax.Array
    promising: jax.Array


@dataclass(frozen=True)
class Float32First(MatrixFreeMethod):
    """The data of its factors says whether to start in float32. It is `None` if that cannot be."""

    inner: Escalating

    @property
    def name(self) -> str:
        return self.inner.name

    def tolerance(self, eps: float) -> float:
        return self.inner.tolerance(eps)

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        return self.inner.estimate(operator, factors, b, transpose, rtol)

    def weigh(self, operator: Operator) -> tuple[Factors, jax.Array]:
        space, both_ways = operator.domain, operator.supports(False) and operator.supports(True)
        if space.eps > 1e-10 or not both_ways:
            return self.inner.weigh(operator)
        product, transposed = (
            in_float32(operator.product(t), operator.root) for t in (False, True)
        )
        if product is None or transposed is None:
            return self.inner.weigh(operator)
        *weights, even = _even_weights(product, transposed, narrowed(operator.root))
        ones = vectors.each(jnp.ones_like, operator.root)
        uniform = Factors(None, *(vectors.scale(w.astype(space.dtype), ones) for w in weights))
        factors, empty = only_where(
            ~even, lambda: self.inner.weigh(operator), on_mesh((uniform, jnp.bool_(False)))
        )
        return factors._replace(data=even), empty

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        if factors.data is None:
            return self.inner.solve(operator, factors, b, transpose, rtol)
        wanted = max(rtol, self.inner.own_rtol(operator.domain.eps))
        x, reached = _refine(operator.product(transpose), b, wanted, factors.data)
        return only_where(
            ~reached, lambda: self.inner.solve(operator, factors, b, transpose, rtol, x), x
        )


def _even_weights(
    product: LinearMap, transposed: LinearMap, like: Vector
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One weight for all rows and one for all columns, and whether those serve."""
    ones = vectors.each(jnp.ones_like, like)
    row_size, rows_uneven = level_of(row_sizes_of(product, ones, ones))
    column_size, columns_uneven = level_of(row_sizes_of(transposed, ones, ones))
    rows, columns = 1 / row_size, row_size / column_size
    usable = jnp.isfinite(rows * columns) & (rows * columns > 0)
    return rows, columns, usable & ~rows_uneven & ~columns_uneven


def _refine(
    product: LinearMap, b: Vector, rtol: float, even: jax.Array
) -> tuple[Vector, jax.Array]:
    """The best solution from rounds in float32, and whether it is within `rtol`."""
    rough = in_float32(product, b)
    assert rough is not None
    size = vectors.largest(b)
    b = vectors.scale(vectors.reciprocal(size), b)
    initial = vectors.norm(b)
    target = rtol * initial

    def run_round(now: _Refined) -> _Refined:
        aim = jnp.maximum(target / now.norm, _ROUND_RTOL).astype(jnp.float32)
        side = narrowed(vectors.scale(1 / now.norm, now.residual))
        correction = bicgstab(rough, side, aim, _ROUND_STEPS)[0]
        x = vectors.add_scaled(now.x, now.norm, [part.astype(size.dtype) for part in correction])
        residual = vectors.subtract(b, product(x))
        norm = vectors.norm(residual)
        promising = norm < _ROUND_PROGRESS * now.norm
        return _Refined(vectors.select(norm < now.norm, x, now.x), residual, norm, promising)

    start = _Refined(vectors.zeros_like(b), b, initial, even)
    end = lax.while_loop(lambda now: now.promising & (now.norm > target), run_round, on_mesh(start))
    return vectors.scale(size, end.x), end.norm <= target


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
