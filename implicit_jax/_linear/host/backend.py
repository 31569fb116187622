"""The interface for a sparse factorisation on the host. Each back end is one file beside this."""

import enum
from collections.abc import Hashable

import numpy as np
import scipy.sparse

from implicit_jax._linear.algebra import Pattern

# Relative asymmetry up to this, or up to this many `eps`, is put down to rounding.
_SYMMETRY_RTOL, _SYMMETRY_ROUNDINGS = 1e-12, 16


class Kind(enum.IntEnum):
    """What a back end has made of one matrix."""

    NOTHING = 0
    ITERATION = 1
    FACTORS = 2


class HostFactors:
    """The base of all factors: just the weights, as in `Factors`. Every solve gives NaN."""

    kind = Kind.NOTHING

    def __init__(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> None:
        rows, size = pattern.rows, pattern.size
        self.row_weights = line_weights(rows, matrix.data, size)
        self.column_weights = line_weights(
            pattern.columns, matrix.data * self.row_weights[rows], size
        )

    @property
    def bytes(self) -> int:
        """About the memory held now. A solve may add to it."""
        return 2**14 + 40 * len(self.row_weights)

    def solve(self, b: np.ndarray, transpose: bool, rtol: float) -> np.ndarray:
        """Solve for each row of `b`. An iteration stops at `rtol`, and gives NaN if it cannot."""
        return np.full(b.shape, np.nan)


class HostBackend:
    """Factors one matrix. Subclasses are frozen dataclasses: equal ones share compiled code."""

    # Whether it always gives a factorisation.
    direct = True
    # The residual that an iteration aims for, if not the default.
    rtol: float | None = None

    @property
    def thread(self) -> Hashable | None:
        """Names the one thread that makes, uses and frees its factors, as SciPy's SuperLU needs.

        `None` if any thread will do.
        """
        return "built-in"

    @property
    def optional(self) -> bool:
        """Whether an iteration on the device takes over if this back end declines a matrix."""
        return False

    def name_for(self, pattern: Pattern | None) -> str:
        return "Sparse"

    def factor(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> HostFactors:
        """`matrix` is finite, and stores the entries of `pattern`. Any error becomes a failure."""
        raise NotImplementedError


def line_weights(lines: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The reciprocal of the largest entry in each row or column; zero if one is not finite."""
    largest = np.zeros(count, values.dtype)
    np.maximum.at(largest, lines, np.abs(values))
    return np.fmax(1 / np.where(largest <= np.finfo(largest.dtype).tiny, 1, largest), 0)


def is_symmetric(matrix: scipy.sparse.sparray, eps: float = 0.0) -> bool:
    """To rounding, for entries that were computed with the precision `eps`."""
    return bool(asymmetry(matrix).max() <= max(_SYMMETRY_RTOL, _SYMMETRY_ROUNDINGS * eps))


def asymmetry(matrix: scipy.sparse.sparray) -> np.ndarray:
    """How much each row differs from its column, from 0 to 1, by products with a fixed vector."""
    trial, sizes = np.sin(np.arange(1, matrix.shape[0] + 1) ** 1.5), abs(matrix)
    total = sizes @ np.ones_like(trial) + sizes.T @ np.ones_like(trial)
    return np.abs(matrix @ trial - matrix.T @ trial) / np.where(total == 0, 1, total)
