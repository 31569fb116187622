"""A Jacobian with a narrow band, factored by LAPACK's `gbtrf` on the host.

For small grids this is several times faster than SuperLU.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.linalg import get_lapack_funcs

from implicit_jax._linear.algebra import Pattern
from implicit_jax._linear.host.backend import HostBackend, HostFactors, Kind

_MAX_BANDWIDTH = 32
# The band may store this many numbers for each entry of the pattern.
_MAX_WASTE = 24


def is_narrow(pattern: Pattern) -> bool:
    stored = (3 * pattern.bandwidth + 1) * pattern.size
    return pattern.bandwidth <= _MAX_BANDWIDTH and stored <= _MAX_WASTE * len(pattern.rows)


@dataclass(frozen=True)
class Banded(HostBackend):
    thread = None

    def factor(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> HostFactors:
        return _BandFactors(matrix, pattern)


class _BandFactors(HostFactors):
    """`RA = LU`, for the row weights `R`. A singular matrix leaves a zero pivot."""

    kind = Kind.FACTORS

    def __init__(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> None:
        super().__init__(matrix, pattern)
        rows, columns, dtype = pattern.rows, pattern.columns, matrix.dtype
        self.width = width = pattern.bandwidth
        band = np.zeros((pattern.size, 3 * width + 1), dtype)
        places = np.int64(3 * width) * columns + rows + 2 * width
        band.ravel()[places] = matrix.data * self.row_weights[rows]
        factor, self.substitute = get_lapack_funcs(("gbtrf", "gbtrs"), dtype=dtype)
        self.band, self.swaps, _ = factor(band.T, width, width, overwrite_ab=True)

    @property
    def bytes(self) -> int:
        return super().bytes + self.band.nbytes

    def solve(self, b: np.ndarray, transpose: bool, rtol: float) -> np.ndarray:
        rhs, width = b if transpose else self.row_weights * b, self.width
        x = self.substitute(self.band, width, width, rhs.T, self.swaps, trans=int(transpose))[0].T
        return self.row_weights * x if transpose else x
