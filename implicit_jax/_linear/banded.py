"""A Jacobian with a narrow band, factored by LAPACK on the host.

For small grids this is several times faster than SuperLU. Its factors are plain arrays, so the
compiled program holds them itself.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.linalg import get_lapack_funcs

from implicit_jax._base.host import host_call
from implicit_jax._linear.host_batch import sharing
from implicit_jax._linear.matrix import Entries
from implicit_jax._linear.pattern import Pattern
from implicit_jax._linear.superlu import SuperLU
from implicit_jax._linear.superlu_host import line_weights

_MAX_BANDWIDTH = 32
# The most numbers in the band, for each entry of the pattern.
_MAX_WASTE = 24


def is_narrow(pattern: Pattern) -> bool:
    stored = (3 * pattern.bandwidth + 1) * pattern.size
    return pattern.bandwidth <= _MAX_BANDWIDTH and stored <= _MAX_WASTE * len(pattern.rows)


@dataclass(frozen=True)
class Banded(SuperLU):
    """It reads its entries as `SuperLU` does."""

    def factor_on_host(self, entries: Entries) -> tuple[Any, jax.Array, jax.Array]:
        assert self.pattern is not None
        dtype, depth = entries.values.dtype, 3 * self.pattern.bandwidth + 1
        line = jax.ShapeDtypeStruct((self.size,), dtype)
        results = [
            jax.ShapeDtypeStruct((self.size * depth,), dtype),
            line.update(dtype=np.int32),
            line,
            line,
        ]
        band, swaps, rows, columns = host_call(
            partial(_factor, self.pattern), results, entries.values, vectorized=True
        )
        return (band, swaps, rows), rows, columns

    def solve_flat(self, state: Any, b: jax.Array, transpose: bool) -> jax.Array:
        assert self.pattern is not None
        *factors, rows = state
        solve = partial(_solve, self.pattern.bandwidth, transpose)
        like = jax.ShapeDtypeStruct(b.shape, b.dtype)
        (x,) = host_call(solve, [like], b if transpose else rows * b, *factors, vectorized=True)
        return rows * x if transpose else x


@np.errstate(all="ignore")
def _factor(pattern: Pattern, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Factor `RA` for the row weights `R`. A singular matrix leaves a zero pivot."""
    size, width, batch = pattern.size, pattern.bandwidth, values.shape[:-1]
    bands = np.zeros((*batch, size, 3 * width + 1), values.dtype)
    swaps, weights = np.empty((*batch, size), np.int32), np.empty((2, *batch, size), values.dtype)
    factor = get_lapack_funcs("gbtrf", dtype=values.dtype)
    for member in np.ndindex(batch):
        rows = weights[0][member] = line_weights(pattern.rows, values[member], size)
        scaled = values[member] * rows[pattern.rows]
        weights[1][member] = line_weights(pattern.columns, scaled, size)
        band = bands[member]
        band[pattern.columns, 2 * width + pattern.rows - pattern.columns] = scaled
        band.T[...], swaps[member], _ = factor(band.T, width, width, overwrite_ab=True)
    return bands.reshape(*batch, size * (3 * width + 1)), swaps, weights[0], weights[1]


def _solve(width: int, transpose: bool, b: np.ndarray, *factors: np.ndarray) -> tuple[np.ndarray]:
    substitute = get_lapack_funcs("gbtrs", dtype=b.dtype)

    def solve(own: list[np.ndarray], sides: np.ndarray) -> np.ndarray:
        band, swaps = own[0].reshape(b.shape[-1], -1), own[1]
        # SciPy shifts the pivots in place while it works, so it gets a copy.
        return substitute(band.T, width, width, sides.T, swaps.copy(), trans=int(transpose))[0].T

    return (sharing(solve, b, factors),)
