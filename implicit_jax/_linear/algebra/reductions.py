"""Reductions of whole, unsharded arrays, in as few kernels as XLA allows.

XLA's CPU backend compiles three or more kernels for each plain reduction, and one for any number
of reductions taken together.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base import is_inexact, nominal

# XLA splits a reduction of more entries than this into several kernels.
ONE_KERNEL = 32
# Up to this many entries, one kernel that reduces two copies of an array beats three kernels.
MAX_DUPLICATED = 10_000

_Fields = TypeVar("_Fields")


def peaks_and_sums(
    peaks: Sequence[jax.Array], sums: Sequence[jax.Array] = (), axis: int | tuple[int, ...] = 0
) -> list[jax.Array]:
    """The maximum norms of `peaks`, then the totals of `sums`. NaN counts as an infinite peak."""
    arrays = [*map(magnitude, peaks), *sums]
    operations = [lax.max] * len(peaks) + [lax.add] * len(sums)
    axes = axis if isinstance(axis, tuple) else (axis,)
    length = nominal(math.prod(arrays[0].shape[k] for k in axes))
    if length == 1:
        return [array.squeeze(axis) for array in arrays]
    if len(arrays) == 1 and 0 < length <= ONE_KERNEL:
        return [(lax.reduce_max if peaks else lax.reduce_sum)(arrays[0], axes)]
    if len(arrays) == 1 and nominal(arrays[0].size) <= MAX_DUPLICATED:
        return [lax.max(*peaks_and_sums([*peaks] * 2, [*sums] * 2, axis))]

    def combine(left: Sequence[jax.Array], right: Sequence[jax.Array]) -> list[jax.Array]:
        return [op(*pair) for op, *pair in zip(operations, left, right, strict=True)]

    return lax.reduce(arrays, [jnp.zeros((), array.dtype) for array in arrays], combine, axes)


def in_one_kernel(pairwise: Callable[..., jax.Array], array: jax.Array, start: Any) -> jax.Array:
    """Reduce the whole array. It reduces two copies, since XLA does not split such a reduction."""
    first = jnp.asarray(start, array.dtype)
    twins = lax.reduce(
        (array, array),
        (first, first),
        lambda a, b: tuple(map(pairwise, a, b)),
        tuple(range(array.ndim)),
    )
    return lax.max(*twins)


def magnitude(array: jax.Array) -> jax.Array:
    """`abs`, with infinity for NaN, which XLA's max reductions do not always carry through."""
    return jnp.where(jnp.isnan(array), jnp.inf, jnp.abs(array))


def written_out(
    operation: Callable[[jax.Array, jax.Array], jax.Array], array: jax.Array, axis: int = 0
) -> jax.Array:
    slices = (lax.index_in_dim(array, k, axis, keepdims=False) for k in range(array.shape[axis]))
    return functools.reduce(operation, slices)


def computed_once(array: jax.Array) -> jax.Array:
    """`array`, kept from being fused into each of its users.

    XLA's CPU backend recomputes even `sin` in every kernel that uses it, and ignores barriers. It
    never recomputes a division, so divide by a one that it cannot fold away.
    """
    if jnp.iscomplexobj(array):
        # A complex division can lose the sign of a zero, which picks the side of a branch cut.
        return lax.complex(computed_once(array.real), computed_once(array.imag))
    return lax.optimization_barrier(array / jnp.where(jnp.isnan(array), array, 1))


def computed_together(arrays: Sequence[jax.Array]) -> list[jax.Array]:
    """`computed_once` for arrays of one shape, by one kernel that does their shared work once.

    On a CPU only a reduction has several results. This one adds each value to minus zero, which
    changes no number, not even a zero's sign.
    """
    if not all(jax.typeof(x).sharding.mesh.empty for x in arrays):
        return [computed_once(x) if is_inexact(x) else x for x in arrays]
    zeros = [np.array(-np.zeros((), x.dtype) if is_inexact(x) else 0, x.dtype) for x in arrays]
    padding = [(0, 0, 0)] * arrays[0].ndim
    pairs = [
        lax.pad(x[..., None], zero, [*padding, (1, 0, 0)])
        for x, zero in zip(arrays, zeros, strict=True)
    ]
    return lax.reduce(pairs, zeros, lambda *sides: list(map(jnp.add, *sides)), (len(padding),))


def updated(scalars: _Fields, **changes: Any) -> _Fields:
    """A loop's named tuple of `scalars`, with `changes` that keep its types and take one kernel.

    A value that is the field itself stays out of that kernel, so XLA can drop it from the loop.
    """
    old: Any = scalars
    changes = {name: value for name, value in changes.items() if value is not getattr(old, name)}
    new = [jnp.asarray(value, getattr(old, name).dtype) for name, value in changes.items()]
    return old._replace(**dict(zip(changes, computed_together(new), strict=True)))
