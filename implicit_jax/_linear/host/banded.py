"""A Jacobian with a narrow band, factored by LAPACK on the host.

For small grids this is several times faster than SuperLU.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.linalg import get_lapack_funcs

from implicit_jax._linear.algebra import Pattern
from implicit_jax._linear.host.backend import HostFactors, line_weights

_MAX_BANDWIDTH = 32
# The band may store this many numbers for each entry of the pattern.
_MAX_WASTE = 24


def is_narrow(pattern: Pattern) -> bool:
    stored = (3 * pattern.bandwidth + 1) * pattern.size
    return pattern.bandwidth <= _MAX_BANDWIDTH and stored <= _MAX_WASTE * len(pattern.rows)


@dataclass(frozen=True)
class Banded:
    """The back end for matrices whose entries are those of `pattern`."""

    own_thread = False
    pattern: Pattern

    def factor(self, matrix: scipy.sparse.csc_array) -> HostFactors:
        return _BandFactors(self.pattern, matrix.data)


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
