"""The seam for a sparse factorisation on the host. Each back end is one file beside this."""

from typing import Protocol

import numpy as np
import scipy.sparse


class HostFactors(Protocol):
    """The factors of one matrix. The weights are as in `MatrixFactors`."""

    row_weights: np.ndarray
    column_weights: np.ndarray
    bytes: int

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        """Solve for each row of `b`."""


class HostBackend(Protocol):
    """Factors one matrix. It is hashable, and equal back ends share compiled code."""

    @property
    def own_thread(self) -> bool:
        """Whether its factors must be made, used and freed on one thread."""

    def factor(self, matrix: scipy.sparse.csc_array) -> HostFactors:
        """A singular matrix is no error: its solves give NaN or infinity."""


def line_weights(lines: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The reciprocal of the largest entry in each row or column; zero if one is not finite."""
    largest = np.zeros(count, values.dtype)
    np.maximum.at(largest, lines, np.abs(values))
    return np.fmax(1 / np.where(largest <= np.finfo(largest.dtype).tiny, 1, largest), 0)
