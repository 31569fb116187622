"""A tridiagonal Jacobian: three products to find it, and XLA's pivoted solver."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._linear import vectors
from implicit_jax._linear.direct import Decomposition, DirectMethod
from implicit_jax._linear.operator import Operator

# The entries left of, on and right of the diagonal, each indexed by its row.
Bands = tuple[jax.Array, jax.Array, jax.Array]


@dataclass(frozen=True)
class Tridiagonal(DirectMethod):
    name: ClassVar[str] = "Sparse"

    def decompose(self, operator: Operator) -> Decomposition:
        bands = _read_bands(operator)
        rows = vectors.reciprocal(_row_sizes(bands))
        lower, middle, upper = (rows * band for band in bands)
        columns = vectors.reciprocal(_row_sizes(_transpose((lower, middle, upper))))
        scaled = (lower * _previous(columns), middle * columns, upper * _next(columns))

        def weigh(u: jax.Array, v: jax.Array) -> jax.Array:
            neighbours = (_previous(v), v, _next(v))
            return jnp.sum(u * sum(map(jnp.multiply, map(jnp.abs, bands), neighbours)))

        # Varah's bound, which is finite when every row is diagonally dominant.
        margin = jnp.abs(middle) - jnp.abs(lower) - jnp.abs(upper)
        bound = 1 / jnp.min(jnp.where(margin > 0, margin, 0))
        return Decomposition((scaled, rows, columns), rows, columns, weigh, bound)

    def solve_flat(self, state: Any, b: jax.Array, transpose: bool) -> jax.Array:
        bands, before, after = state
        if transpose:
            bands, before, after = _transpose(bands), after, before
        lower, middle, upper = bands
        x = lax.linalg.tridiagonal_solve(lower, middle, upper, (before * b)[:, None])
        return after * x[:, 0]


def _read_bands(operator: Operator) -> Bands:
    by_rows = not operator.supports(False)
    colours = jnp.arange(operator.domain.size, dtype=jnp.int32) % 3
    seeds = (colours[None] == jnp.arange(3, dtype=jnp.int32)[:, None]).astype(operator.domain.dtype)
    images = jax.vmap(operator.flat_product(by_rows))(seeds)
    lower, middle, upper = (
        lax.select_n(colours, *(images[(colour + offset) % 3] for colour in range(3)))
        for offset in (-1, 0, 1)
    )
    bands = (lower.at[0].set(0), middle, upper.at[-1].set(0))
    return _transpose(bands) if by_rows else bands


def _row_sizes(bands: Bands) -> jax.Array:
    lower, middle, upper = map(jnp.abs, bands)
    sizes = jnp.maximum(jnp.maximum(lower, middle), upper)
    return jnp.where(jnp.isnan(sizes), jnp.inf, sizes)


def _transpose(bands: Bands) -> Bands:
    lower, middle, upper = bands
    return _previous(upper), middle, _next(lower)


def _previous(values: jax.Array) -> jax.Array:
    return jnp.pad(values[:-1], (1, 0))


def _next(values: jax.Array) -> jax.Array:
    return jnp.pad(values[1:], (0, 1))
