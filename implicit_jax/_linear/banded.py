"""A Jacobian with a narrow band, factored by LAPACK on the host.

For small grids this is several times faster than SuperLU.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import get_lapack_funcs

from implicit_jax._linear.host_store import Factored, Store, line_weights
from implicit_jax._linear.pattern import Pattern
from implicit_jax._linear.superlu import SuperLU

_MAX_BANDWIDTH = 32
# The most numbers in the band, for each entry of the pattern.
_MAX_WASTE = 24


def is_narrow(pattern: Pattern) -> bool:
    stored = (3 * pattern.bandwidth + 1) * pattern.size
    return pattern.bandwidth <= _MAX_BANDWIDTH and stored <= _MAX_WASTE * len(pattern.rows)


@dataclass(frozen=True)
class Banded(SuperLU):
    """It reads its entries and keeps its factors as `SuperLU` does."""

    store: ClassVar[Store] = Store(own_thread=False)

    def make(self, values: np.ndarray, *positions: np.ndarray) -> Factored:
        assert self.pattern is not None
        return _BandFactors(self.pattern, values)


class _BandFactors:
    """`RA = LU`, for the row weights `R`. A singular matrix leaves a zero pivot."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        size, rows, columns = pattern.size, pattern.rows, pattern.columns
        self.width = width = pattern.bandwidth
        self.row_weights = line_weights(rows, values, size)
        scaled = values * self.row_weights[rows]
        self.column_weights = line_weights(columns, scaled, size)
        band = np.zeros((size, 3 * width + 1), values.dtype)
        band.ravel()[np.int64(3 * width) * columns + rows + 2 * width] = scaled
        factor, self.substitute = get_lapack_funcs(("gbtrf", "gbtrs"), dtype=values.dtype)
        self.band, self.swaps, _ = factor(band.T, width, width, overwrite_ab=True)
        self.bytes = band.nbytes + 20 * size

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        sides, width = b if transpose else self.row_weights * b, self.width
        x = self.substitute(self.band, width, width, sides.T, self.swaps, trans=int(transpose))[0].T
        return self.row_weights * x if transpose else x
