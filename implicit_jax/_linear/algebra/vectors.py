"""Arithmetic on `Vector`s. Nothing here flattens a leaf, which would gather a sharded one."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base import is_split, nominal
from implicit_jax._linear.algebra.reductions import (
    ONE_KERNEL,
    in_one_kernel,
    magnitude,
    peaks_and_sums,
)
from implicit_jax._linear.algebra.space import Vector

# Splitting a reduction into several kernels pays only above this size.
_FEW_KERNELS = 1024


def each(fn: Callable[..., Any], *vectors: Vector) -> Vector:
    return list(map(fn, *vectors))


def count(vector: Vector) -> int:
    """The number of entries. A symbolic size counts as large."""
    return nominal(sum(part.size for part in vector))


def total(vector: Vector) -> jax.Array:
    return _reduce(jnp.add, jnp.sum, vector)


def multiply(left: Vector, right: Vector) -> Vector:
    return each(operator.mul, left, right)


def divide(left: Vector, right: Vector) -> Vector:
    return each(operator.truediv, left, right)


def ratios(top: Vector, bottom: Vector) -> Vector:
    """`divide`, where zero over anything is zero."""
    return each(lambda a, b: jnp.where(a == 0, 0, a / b), top, bottom)


def subtract(left: Vector, right: Vector) -> Vector:
    return each(operator.sub, left, right)


def scale(factor: Any, vector: Vector) -> Vector:
    return [factor * part for part in vector]


def add_scaled(vector: Vector, factor: Any, other: Vector) -> Vector:
    """`vector + factor * other`."""
    return each(lambda part, addend: part + factor * addend, vector, other)


def select(flag: jax.Array, when_true: Vector, when_false: Vector) -> Vector:
    return each(functools.partial(jnp.where, flag), when_true, when_false)


def fill(flag: jax.Array, value: float, vector: Vector) -> Vector:
    """`value` everywhere if `flag` holds, else `vector`."""
    return [jnp.where(flag, value, part) for part in vector]


def zeros_like(vector: Vector) -> Vector:
    return each(jnp.zeros_like, vector)


def dot(left: Vector, right: Vector) -> jax.Array:
    return total(multiply(left, right))


def norm(vector: Vector) -> jax.Array:
    """The Euclidean norm of a vector that is already scaled to about one."""
    return jnp.sqrt(dot(vector, vector))


@jax.jit
def largest(vector: Vector) -> jax.Array:
    """The maximum norm, which is infinite if any entry is NaN."""
    return _reduce(lax.max, functools.partial(jnp.max, initial=0), each(magnitude, vector))


def together(peaks: list[Vector], sums: list[Vector] | None = None) -> list[jax.Array]:
    """`largest` of each of `peaks`, then `total` of each of `sums`, in as few passes as may be."""
    every_vector = [*peaks, *(sums or ())]
    parts = [(k, part) for k, vector in enumerate(every_vector) for part in vector]
    if not all(part.size and jax.typeof(part).sharding.mesh.empty for _, part in parts):
        return [*map(largest, peaks), *map(total, sums or ())]
    if sums and count(sums[0]) > _FEW_KERNELS:
        # A long sum is far quicker in a kernel of its own.
        return [*(together(peaks) if peaks else ()), *map(total, sums)]
    results: list[list[jax.Array]] = [[] for _ in every_vector]
    for shape in dict.fromkeys(part.shape for _, part in parts):
        alike = [(k, part.ravel()) for k, part in parts if part.shape == shape]
        found = peaks_and_sums(
            [part for k, part in alike if k < len(peaks)],
            [part for k, part in alike if k >= len(peaks)],
        )
        for (k, _), each in zip(alike, found, strict=True):
            results[k].append(each)
    return [
        functools.reduce(lax.max if k < len(peaks) else lax.add, each)
        for k, each in enumerate(results)
    ]


def largest_along(array: jax.Array, axis: int) -> jax.Array:
    return peaks_and_sums([array], axis=axis)[0]


def every(flags: Vector) -> jax.Array:
    return _reduce(lax.bitwise_and, jnp.all, flags, True)


def some(flags: Vector) -> jax.Array:
    return _reduce(lax.bitwise_or, jnp.any, flags)


def is_zero(vector: Vector) -> jax.Array:
    return every([part == 0 for part in vector])


def _reduce(
    pairwise: Callable[..., Any], whole: Callable[..., Any], vector: Vector, start: Any = 0
) -> jax.Array:
    def one(part: jax.Array) -> jax.Array:
        size = nominal(part.size)
        # Across devices, only a plain reduction combines its parts with no gather.
        if ONE_KERNEL < size <= _FEW_KERNELS and jax.typeof(part).sharding.mesh.empty:
            return in_one_kernel(pairwise, part, start)
        return whole(part)

    return functools.reduce(pairwise, map(one, vector))


def reciprocal(size: jax.Array) -> jax.Array:
    """`1 / size`, or one where there is nothing to scale."""
    return 1 / jnp.where(size > jnp.finfo(size.dtype).tiny, size, 1)


def probe(like: Vector, seed: Any = 0) -> Vector:
    """A random test vector, fixed by `seed`, with random signs and magnitudes from 0.75 to 1.25.

    It hashes each entry's position: `jax.random` takes far longer to compile and to run. A short
    one is a constant, which takes no kernel.
    """
    avals = list(map(jax.typeof, like))
    plain = all(aval.sharding.mesh.empty for aval in avals)
    if not (isinstance(seed, int) and plain and count(like) <= _FEW_KERNELS):
        return _computed_probe(like, seed)
    return [
        jnp.asarray(_hashed(np, np.indices(aval.shape, np.uint32), k, seed, aval.dtype))
        for k, aval in enumerate(avals)
    ]


@jax.jit
def _computed_probe(like: Vector, seed: Any) -> Vector:
    vector = []
    for k, part in enumerate(like):
        aval = jax.typeof(part)
        sharding = aval.sharding if is_split(aval) else None
        positions = [
            lax.broadcasted_iota(jnp.uint32, part.shape, axis, out_sharding=sharding)
            for axis in range(part.ndim)
        ]
        vector.append(jnp.zeros_like(part) + _hashed(jnp, positions, k, seed, part.dtype))
    return vector


@np.errstate(over="ignore")
def _hashed(library: Any, positions: Any, number: int, seed: Any, dtype: Any) -> Any:
    bits = library.asarray(seed, np.uint32) * np.uint32(0x9E3779B9) + np.uint32(7919 * number + 1)
    for each in positions:
        bits = bits * np.uint32(0x01000193) + each
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    centred = (bits >> 8).astype(np.int32).astype(dtype) * 2.0**-24 - 0.5
    return (centred + library.where(centred < 0, -0.75, 0.75)).astype(dtype)


def signed_copies(x: Vector, probes: int, *, and_itself: bool = False) -> Vector:
    """A stack of `x` times each of several probes, after `x` itself if that is asked for."""
    if count(x) <= _FEW_KERNELS and all(jax.typeof(part).sharding.mesh.empty for part in x):
        signs = [
            np.stack(
                [np.ones(part.shape, part.dtype)] * and_itself
                + [
                    _hashed(np, np.indices(part.shape, np.uint32), k, seed, part.dtype)
                    for seed in range(1, probes + 1)
                ]
            )
            for k, part in enumerate(x)
        ]
        return [part[None] * sign for sign, part in zip(signs, x, strict=True)]
    return jax.vmap(functools.partial(signed, x))(jnp.arange(1 - and_itself, probes + 1))


def signed(x: Vector, seed: jax.Array) -> Vector:
    """`x` times a probe, or `x` itself if `seed` is zero."""
    return multiply(fill(seed == 0, 1, probe(x, seed)), x)


def is_spread(x: Vector, b: Vector, eps: float) -> jax.Array:
    """Whether rounding in the largest entry of `x`, or of `b`, may take half the digits of another.

    A zero counts in the solution `x`, where it may be all that is left, but not in `b`.
    """
    nonzero = [jnp.where(part == 0, jnp.inf, part) for part in b]
    inverses = [[1 / jnp.abs(part) for part in vector] for vector in (x, nonzero)]
    x_size, b_size, x_inverse, b_inverse = together([x, b, *inverses])
    return (x_size * x_inverse > eps**-0.5) | (b_size * b_inverse > eps**-0.5)


def not_finite(*vectors: Vector) -> Vector:
    """Marks the entries at which any of the vectors is NaN or infinite."""
    return each(
        lambda *parts: ~functools.reduce(lax.bitwise_and, map(jnp.isfinite, parts)), *vectors
    )


def zero_at(marks: Vector | None, vector: Vector) -> Vector:
    return vector if marks is None else each(lambda at, x: jnp.where(at, 0, x), marks, vector)
