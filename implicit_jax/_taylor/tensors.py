"""All mixed partial derivatives, interpolated from derivatives along a grid of directions.

The derivative of order `k` along `v` is a homogeneous polynomial in `v`, whose coefficients are
the partial derivatives. Its values at the multi-indices of degree `K ≥ k` determine it (the method
of Griewank, Utke and Walther), and each partial needs only the directions within its own variables.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from implicit_jax._base import is_inexact
from implicit_jax._taylor.directional import as_point, checked_order, stacked_derivatives
from implicit_jax._taylor.staging import run_compiled, trace_at

_LARGEST_ERROR = 0.01


def derivative_tensors(f: Callable[[Any], Any], x: Any, *, order: int) -> list[Any]:
    """Return `[f(x), Jacobian, Hessian, ...]`, up to `order`, shaped as by nested `jax.jacfwd`.

    For `p` parameters this takes `C(p + order - 1, order)` directions, which share one solver run
    and one factorisation. A mixed partial is accurate relative to the largest one of its order in
    the same variables, so give the entries of `x` similar scales.

    Args:
        f: A JAX function of one vector, with or without implicit solves inside.
        x: The point: a floating-point vector of length `p`.
        order: The highest order. One at which rounding could reach 1% is refused.

    Returns:
        A list of `order + 1` pytrees like `f(x)`. Leaves of entry `k` end in `k` axes of size `p`.

    >>> import jax.numpy as jnp
    >>> import implicit_jax as ij
    >>> f = lambda x: x[0] ** 2 * x[1]
    >>> value, gradient, hessian = ij.derivative_tensors(f, jnp.array([1.0, 3.0]), order=2)
    >>> print(hessian)
    [[6. 2.]
     [2. 0.]]
    """
    if not jax.tree_util.all_leaves([x]):
        raise TypeError(
            f"x must be one array, not a {type(x).__name__}. "
            "jax.flatten_util.ravel_pytree turns a pytree into a vector."
        )
    x = as_point(x)
    if x.size == 0:
        raise ValueError("x is empty: it needs at least one parameter.")
    order = checked_order(order, [x])
    traced = trace_at(f, [x])
    _require_precision(x.size, order, [x, *traced.program.out_avals])
    return [traced.rebuild(leaves) for leaves in run_compiled(_tensors, traced, (x,), order)]


def _require_precision(size: int, order: int, arrays: list[Any]) -> None:
    """Refuse an order at which the interpolation would magnify rounding past any use."""
    if order == 0:
        return
    rows, _, weights = _interpolation(size, order, order)
    # The rounding error of an entry when all entries are one, in units of the dtype's precision.
    growth = np.bincount(rows, abs(weights)).max() * (order / _shrinkage(order)) ** order
    for dtype in {array.dtype for array in arrays if is_inexact(array)}:
        if (error := growth * float(jnp.finfo(dtype).eps)) > _LARGEST_ERROR:
            raise ValueError(
                f"order={order} is past the limit for mixed derivatives of {size} parameters in "
                f"{dtype}: their relative error could reach {error:.1g}. Lower the order, use a "
                "wider dtype, or use derivatives along the directions that you need."
            )


def _tensors(jaxpr: core.Jaxpr, constants: list[Any], x: jax.Array, order: int) -> list[list[Any]]:
    def along(direction: jax.Array) -> list[jax.Array]:
        return stacked_derivatives(jaxpr, constants, [x], [direction.reshape(x.shape)], order)

    stacks = jax.vmap(along)(jnp.asarray(_directions(x.size, order), x.dtype))
    return [[_tensor(s[:, k], x.shape, k, order) for s in stacks] for k in range(order + 1)]


def _tensor(samples: jax.Array, shape: tuple[int, ...], k: int, order: int) -> jax.Array:
    """The partial derivatives of order `k`, from that derivative along each direction."""
    if k == 0:
        return samples[0]
    if not jnp.issubdtype(samples.dtype, jnp.inexact):
        return jnp.zeros(samples.shape[1:] + shape * k, samples.dtype)
    size = math.prod(shape)
    rows, columns, weights = _interpolation(size, k, order)
    terms = samples[columns] * jnp.asarray(weights, samples.dtype).reshape(
        -1, *[1] * (samples.ndim - 1)
    )
    distinct = jax.ops.segment_sum(terms, rows, int(rows[-1]) + 1, indices_are_sorted=True)
    full = jnp.moveaxis(distinct, 0, -1)[..., _positions(size, k)]
    return full.reshape(samples.shape[1:] + shape * k)


@functools.lru_cache(maxsize=64)
def _monomials(size: int, degree: int) -> dict[tuple[int, ...], int]:
    """Numbers the monomials of a degree, each written as a sorted tuple of variables."""
    monomials = itertools.combinations_with_replacement(range(size), degree)
    return {monomial: number for number, monomial in enumerate(monomials)}


def _directions(size: int, order: int) -> np.ndarray:
    counts = [np.bincount(np.array(m, int), minlength=size) for m in _monomials(size, order)]
    return np.array(counts) / _shrinkage(order)


def _shrinkage(order: int) -> int:
    """Brings the directions to about unit length; a power of two, so that they stay exact."""
    return 1 << max(order - 1, 0).bit_length()


def _positions(size: int, degree: int) -> np.ndarray:
    """For each entry of the flattened tensor, the number of its monomial."""
    positions = np.zeros(1, np.int32)
    for lower in range(degree):
        numbers = _monomials(size, lower + 1)
        times_variable = [
            [numbers[tuple(sorted((*monomial, variable)))] for variable in range(size)]
            for monomial in _monomials(size, lower)
        ]
        positions = np.array(times_variable, np.int32)[positions].ravel()
    return positions


@functools.lru_cache(maxsize=64)
def _interpolation(size: int, degree: int, order: int) -> tuple[np.ndarray, ...]:
    """Rows, columns and values of the sparse matrix from directional to partial derivatives."""
    directions = _monomials(size, order)
    rows, columns, weights = [], [], []
    for monomial, row in _monomials(size, degree).items():
        # Listing the variables by exponent lets all partials of one pattern share their weights.
        variables, exponents = zip(*collections.Counter(monomial).most_common(), strict=True)
        for direction, weight in _weights(exponents, order).items():
            rows.append(row)
            columns.append(directions[tuple(sorted(variables[i] for i in direction))])
            weights.append(weight)
    return np.array(rows, np.int32), np.array(columns, np.int32), np.array(weights)


@functools.lru_cache(maxsize=1024)
def _weights(exponents: tuple[int, ...], order: int) -> dict[tuple[int, ...], float]:
    """The weight of each direction `j` in the partial derivative with multi-index `i`.

    With `P` the derivative of order `k = |i|` as a polynomial in the direction, a finite
    difference gives `k! ∂ⁱf = Σ ±C(i, m) P(m)` over `0 < m ≤ i`. Then `P(m) = (|m|/K)ᵏ P(Km/|m|)`,
    and Lagrange's formula on the grid is `P(z) = Σ C(z, j) P(j)`. The sum cancels heavily, so it
    is taken in integers.
    """
    degree, grid = sum(exponents), list(_monomials(len(exponents), order))
    counts = np.array([np.bincount(direction, minlength=len(exponents)) for direction in grid])
    common = math.lcm(*range(1, degree + 1))
    numerators = np.zeros(len(grid), object)
    for m in itertools.product(*(range(exponent + 1) for exponent in exponents)):
        if total := sum(m):
            term = (-1) ** (degree - total) * (common // total) ** (order - degree)
            for variable, entry in enumerate(m):
                factors = [1, *(order * entry - r * total for r in range(order))]
                falling = np.cumprod(np.array(factors, object))
                term = term * math.comb(exponents[variable], entry) * falling[counts[:, variable]]
            numerators += term
    denominator = common ** (order - degree) * order**degree * math.factorial(degree)
    return {
        direction: n
        * _shrinkage(order) ** degree
        / (denominator * math.prod(map(math.factorial, j)))
        for direction, j, n in zip(grid, counts, numerators, strict=True)
        if n
    }
