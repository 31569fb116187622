"""Sparse LU of one matrix by SciPy's SuperLU (Demmel, Eisenstat, Gilbert, Li and Liu, 1999)."""

import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from implicit_jax._linear.algebra import Pattern
from implicit_jax._linear.host.backend import HostBackend, HostFactors, Kind, line_weights

# The diagonal is strong if each entry is at least this after equilibration. An entry then stays the
# pivot unless it falls below the second fraction of the largest in its column.
_STRONG_DIAGONAL, _PIVOT_THRESHOLD = 1e-2, 1e-3
# A pivot in a dense row would fill the factors, so such a row is scaled down.
_DENSE_ROW_WEIGHT = 2.0**-20
# On meshes, narrow panels take a third less time than the default.
_PANELS = {"panel_size": 4, "relax": 1}


@dataclass(frozen=True)
class SuperLU(HostBackend):
    """The general back end. Each pattern is ordered once."""

    def factor(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> HostFactors:
        pattern.require_full_rank()
        return _SparseFactors(matrix.astype(np.float64, copy=False), pattern)


class _Ordering(NamedTuple):
    """An `order` of both rows and columns that keeps the factors of a pattern sparse.

    `sources` is the pattern in that order. It holds the position that each entry came from.
    """

    order: np.ndarray
    sources: scipy.sparse.csc_array

    @classmethod
    def of(cls, pattern: Pattern) -> "_Ordering":
        stored, order = pattern.matrix, pattern.elimination_order
        places = scipy.sparse.csc_array(
            (np.arange(stored.nnz), stored.indices, stored.indptr), stored.shape
        )
        return cls(order, places[order][:, order].sorted_indices())


_orderings: weakref.WeakKeyDictionary[Pattern, _Ordering] = weakref.WeakKeyDictionary()


class _SparseFactors(HostFactors):
    """`RAC = LU` in float64, for the row and column `scales`."""

    kind = Kind.FACTORS

    def __init__(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> None:
        super().__init__(matrix, pattern)
        size, rows, columns = pattern.size, pattern.rows, pattern.columns
        self.scales = self.row_weights, self.column_weights
        if pattern.dense_rows.any():
            lighter = np.where(pattern.dense_rows, _DENSE_ROW_WEIGHT, 1) * self.row_weights
            self.scales = lighter, line_weights(columns, matrix.data * lighter[rows], size)
        values = matrix.data * self.scales[0][rows] * self.scales[1][columns]
        # With a strong diagonal, a symmetric ordering fills in less. It stays good only if the
        # pivots stay on the diagonal, and iterative refinement recovers the accuracy that costs.
        strong = np.sum(np.abs(values[rows == columns]) >= _STRONG_DIAGONAL) == size
        strong &= not pattern.dense_rows.any()  # That ordering takes long on a dense row.
        self.order: Any = slice(None)
        options = {}
        if strong:
            if pattern not in _orderings:
                _orderings[pattern] = _Ordering.of(pattern)
            self.order, matrix = _orderings[pattern]
            values = values[matrix.data]
            options = {"permc_spec": "NATURAL", "diag_pivot_thresh": _PIVOT_THRESHOLD}
        scaled = scipy.sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)
        self.lu = scipy.sparse.linalg.splu(scaled, **_PANELS, **options)

    @property
    def bytes(self) -> int:
        return super().bytes + 12 * self.lu.nnz

    def solve(self, b: np.ndarray, transpose: bool, rtol: float) -> np.ndarray:
        solutions = np.empty(b.shape)
        before, after = self.scales[::-1] if transpose else self.scales
        scaled_b = np.ascontiguousarray((before * b)[:, self.order]).T
        solutions[:, self.order] = self.lu.solve(scaled_b, "T" if transpose else "N").T
        return after * solutions
