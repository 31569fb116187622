"""Comparing a derivative with central differences of the real solver."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import is_array, partition
from implicit_jax._linear.algebra.matrix import is_sparse

Errors = tuple[np.ndarray, np.ndarray]


def compare(
    fn: Callable[[Any], Any], data: Any, *, forward: bool, eps: float, thorough: bool
) -> Errors:
    """Return steps, and the relative error at each, along one pseudo-random direction in `data`.

    Reverse mode is taken too, so that its linear solve meets the failure policy.
    """
    try:
        return _compare(fn, data, _is_floating, forward, eps, thorough)
    except TypeError:
        # The residual branches on a Python number, which therefore cannot be varied.
        return _compare(fn, data, lambda x: is_array(x) and _is_floating(x), forward, eps, thorough)


def _compare(
    fn: Callable[[Any], Any],
    data: Any,
    varies: Callable[[Any], bool],
    forward: bool,
    eps: float,
    thorough: bool,
) -> Errors:
    leaves, rebuild = partition(data, varies)
    if not leaves:
        return np.empty(0), np.empty(0)
    primals = list(map(jnp.asarray, leaves))
    random = np.random.default_rng(0)
    # Moving a sparse matrix's entries in proportion keeps it symmetric, if it is.
    matrices = filter(is_sparse, jax.tree.leaves(data, is_leaf=is_sparse))
    stored = {id(matrix.data) for matrix in matrices}
    direction = [
        primal * jnp.cos(jnp.abs(primal)) if id(leaf) in stored else _direction(primal, random)
        for leaf, primal in zip(leaves, primals, strict=True)
    ]

    def flat(values: list[jax.Array]) -> jax.Array:
        parts = map(jnp.ravel, jax.tree.leaves(fn(rebuild(values))))
        joined = jnp.concatenate(list(parts))
        return jnp.concatenate([joined.real, joined.imag]) if jnp.iscomplexobj(joined) else joined

    if forward:
        value, slope = map(np.asarray, jax.jvp(flat, (primals,), (direction,)))
    try:
        output, pull = jax.vjp(flat, primals)
        weights = random.uniform(0.5, 1.5, output.shape).astype(output.dtype)
        pulled = pull(jnp.asarray(weights))[0]
    except ValueError:
        # A `while` loop in the residual allows forward mode alone.
        if not forward:
            raise
    if not forward:
        value = weights @ np.abs(output)
        slope = np.sum([np.sum(p * d).real for p, d in zip(pulled, direction, strict=True)])

    def moved(step: float) -> np.ndarray:
        values = [primal + step * along for primal, along in zip(primals, direction, strict=True)]
        with warnings.catch_warnings(action="ignore"):
            try:
                result = np.asarray(flat(values))
            except (ArithmeticError, RuntimeError, ValueError):
                return np.asarray(np.nan)
        return result if forward else weights @ result

    def error(step: float) -> float:
        estimate = (moved(step) - moved(-step)) / (2 * step)
        # A derivative of zero is measured against the size of the root.
        scale = max(np.abs(slope).max(), eps**0.5 * np.abs(value).max(), np.finfo(float).tiny)
        return float(np.abs(estimate - slope).max() / scale)

    smallest = int(-0.7 * np.log10(eps))
    steps = (
        10.0 ** -np.arange(1, smallest + 1)
        if thorough
        else eps ** np.array([0.15, 0.25, 0.35, 0.5])
    )
    with np.errstate(all="ignore"):
        return steps, np.array([error(float(step)) for step in steps])


def _is_floating(leaf: Any) -> bool:
    numeric = is_array(leaf) or isinstance(leaf, (float, complex))
    return numeric and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _direction(primal: jax.Array, random: np.random.Generator) -> jax.Array:
    """A change in proportion to each entry. Solvers may rely on a symmetry, so that is kept."""
    values = np.asarray(primal)
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    sizes = np.where(values == 0, sizes.sum() / max(sizes.size, 1) or 1, sizes)
    change = sizes * random.uniform(0.5, 1.5, values.shape) * random.choice([-1, 1], values.shape)
    if (
        values.ndim == 2
        and values.shape == values.T.shape
        and np.allclose(values, values.T.conj(), atol=0)
    ):
        change = (change + change.T) / 2
    return jnp.asarray(change, primal.dtype)
