"""A tridiagonal Jacobian: three products to find it, and a pivoted solve as in LAPACK's `dgtsv`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._linear.algebra import Operator, in_chunks, magnitude, vectors
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Traits

# The entries left of, on and right of the diagonal, each indexed by its row.
Bands = tuple[jax.Array, jax.Array, jax.Array]


@dataclass(frozen=True)
class Tridiagonal(DirectMethod):
    """With a dominant diagonal it is stable, even where a GPU's library does not pivot."""

    trusted: bool

    @property
    def traits(self) -> Traits:
        return Traits("Sparse", stable=self.trusted)

    def decompose(self, operator: Operator, sizes: jax.Array) -> MatrixFactors:
        bands = _read_bands(operator)
        rows = _row_weights(bands)
        columns = _row_weights(_transpose(_scale(rows, bands)))
        lower, middle, upper = map(jnp.abs, bands)
        terms = lower * _previous(sizes) + middle * sizes + upper * _next(sizes)
        # Varah's (1975) bound on the inverse, finite when every row is diagonally dominant.
        margin = rows * (middle - lower - upper)
        bound = vectors.largest([1 / jnp.where(margin > 0, margin, 0)])
        data = bands, rows, columns
        return MatrixFactors(data, rows, columns, terms, None, bound, jnp.isfinite(bound))

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        bands, rows, columns = data
        # Partial pivoting does not depend on the scale of columns, so only the rows are scaled.
        bands, weights = (_transpose(bands), columns) if transpose else (bands, rows)
        return _solve(_scale(weights, bands), weights * b)


@in_chunks(lambda bands, b: 16 * len(b))
def _solve(bands: Bands, b: jax.Array) -> jax.Array:
    def by_library() -> jax.Array:
        return lax.linalg.tridiagonal_solve(*bands, b[:, None])[:, 0]

    # LAPACK pivots. On a GPU, jaxlib gives a batch with one column to `gtsv2StridedBatch`, which
    # does not, so only a dominant matrix is `usable` unchecked. Elsewhere JAX's loop never pivots.
    libraries: Any = dict.fromkeys(("cpu", "cuda", "rocm"), by_library)
    return lax.platform_dependent(**libraries, default=lambda: eliminate(bands, b))


def eliminate(bands: Bands, b: jax.Array) -> jax.Array:
    """Gaussian elimination with partial pivoting. A row is three entries and its entry of `b`."""

    def forward(above: jax.Array, below: jax.Array) -> tuple[jax.Array, jax.Array]:
        swap = jnp.abs(below[0]) > jnp.abs(above[0])
        pivot, other = jnp.where(swap, below, above), jnp.where(swap, above, below)
        rest = other - other[0] / pivot[0] * pivot
        return jnp.stack([rest[1], rest[2], jnp.zeros_like(rest[0]), rest[3]]), pivot

    def backward(known: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = (row[3] - row[1] * known[0] - row[2] * known[1]) / row[0]
        return jnp.stack([x, known[0]]), x

    rows = jnp.stack([*bands, b], axis=1)
    last, upper = lax.scan(
        forward, jnp.stack([bands[1][0], bands[2][0], bands[0][0], b[0]]), rows[1:]
    )
    return lax.scan(
        backward, jnp.zeros_like(b[:2]), jnp.concatenate([upper, last[None]]), reverse=True
    )[1]


def _read_bands(operator: Operator) -> Bands:
    by_rows = not operator.supports(False)
    product = operator.flat_product(by_rows)
    places = jnp.arange(operator.domain.size, dtype=jnp.int32)
    colours = lax.rem(places, np.int32(3))
    images = [product((colours == colour).astype(operator.domain.dtype)) for colour in range(3)]
    lower, middle, upper = (
        lax.select_n(colours, *(images[(colour + offset) % 3] for colour in range(3)))
        for offset in (-1, 0, 1)
    )
    bands = (jnp.where(places > 0, lower, 0), middle, jnp.where(places < len(places) - 1, upper, 0))
    return _transpose(bands) if by_rows else bands


def _row_weights(bands: Bands) -> jax.Array:
    lower, middle, upper = map(magnitude, bands)
    return vectors.reciprocal(jnp.maximum(jnp.maximum(lower, middle), upper))


def _scale(weights: jax.Array, bands: Bands) -> Bands:
    return weights * bands[0], weights * bands[1], weights * bands[2]


def _transpose(bands: Bands) -> Bands:
    lower, middle, upper = bands
    return _previous(upper), middle, _next(lower)


def _previous(values: jax.Array) -> jax.Array:
    return lax.pad(values, jnp.zeros((), values.dtype), [(1, -1, 0)])


def _next(values: jax.Array) -> jax.Array:
    return lax.pad(values, jnp.zeros((), values.dtype), [(-1, 1, 0)])
