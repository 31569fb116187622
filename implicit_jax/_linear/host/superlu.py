"""SciPy's SuperLU of one matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from implicit_jax._linear.algebra import Pattern
from implicit_jax._linear.host.backend import HostFactors, line_weights

_STRONG_DIAGONAL = 1e-2
_BACKWARD_ERROR = 1e-13
# On meshes, narrow panels take a third less time than the default.
_PANELS = {"panel_size": 4, "relax": 1}
_SYMMETRIC_ORDER = "MMD_AT_PLUS_A"


@dataclass(frozen=True)
class SuperLU:
    """The general back end. If every matrix has the entries of `pattern`, it is ordered once."""

    own_thread = True  # SciPy frees SuperLU's memory only on the thread that allocated it.
    pattern: Pattern | None = None

    def factor(self, matrix: scipy.sparse.csc_array) -> HostFactors:
        return _SparseFactors(matrix, None if self.pattern is None else lambda: self._ordering)

    @cached_property
    def _ordering(self) -> "_Ordering":
        assert self.pattern is not None
        return _Ordering.of(self.pattern.matrix)


class _Ordering(NamedTuple):
    """An `order` of both rows and columns that keeps the factors of a pattern sparse.

    `sources` is the pattern in that order. It holds the position that each entry came from.
    """

    order: np.ndarray
    sources: scipy.sparse.csc_array

    @classmethod
    def of(cls, pattern: scipy.sparse.csc_array) -> "_Ordering":
        def holding(values: np.ndarray) -> scipy.sparse.csc_array:
            return scipy.sparse.csc_array((values, pattern.indices, pattern.indptr), pattern.shape)

        # SciPy returns an ordering only with factors, so ask for ones that drop every entry.
        stand_in = holding(np.full(pattern.nnz, 1e-9)) + scipy.sparse.eye_array(pattern.shape[0])
        found = scipy.sparse.linalg.spilu(
            stand_in.tocsc(), 1, 1, permc_spec=_SYMMETRIC_ORDER, panel_size=1, relax=1
        )
        order = np.argsort(found.perm_c)
        return cls(order, holding(np.arange(pattern.nnz))[order][:, order].sorted_indices())


class _SparseFactors:
    """`RAC = LU` in float64, for the row and column weights `R` and `C`.

    If the pattern is the same in every call, `ordering` saves finding it again.
    """

    def __init__(
        self, matrix: scipy.sparse.csc_array, ordering: Callable[[], _Ordering] | None = None
    ) -> None:
        size, rows = matrix.shape[0], matrix.indices
        columns = np.repeat(np.arange(size), np.diff(matrix.indptr))
        values = matrix.data.astype(np.float64)
        self.row_weights = line_weights(rows, values, size)
        self.column_weights = np.ones(size)
        self.lu: Any = None
        self.order: Any = slice(None)
        self.bytes = 2**14 + 40 * size
        if not self.row_weights.all():
            return
        self.column_weights = line_weights(columns, values * self.row_weights[rows], size)
        values = values * self.row_weights[rows] * self.column_weights[columns]
        # With a strong diagonal, a symmetric ordering fills in less. It stays good only if the
        # pivots stay on the diagonal, so `solve` watches its accuracy.
        self.cautious = np.sum(np.abs(values[rows == columns]) >= _STRONG_DIAGONAL) < size
        options = (
            {} if self.cautious else {"permc_spec": _SYMMETRIC_ORDER, "diag_pivot_thresh": 1e-3}
        )
        if ordering is not None and not self.cautious:
            self.order, matrix = ordering()
            values, options["permc_spec"] = values[matrix.data], "NATURAL"
        self.scaled = scipy.sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)
        try:
            self.lu = scipy.sparse.linalg.splu(self.scaled, **_PANELS, **options)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
        else:
            self.bytes += 12 * (self.lu.nnz + self.scaled.nnz)

    def solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        """A singular matrix gives NaN."""
        solutions = np.full(b.shape, np.nan)
        if self.lu is None:
            return solutions
        weights = (self.row_weights, self.column_weights)
        before, after = weights[::-1] if transpose else weights
        scaled_b = np.ascontiguousarray((before * b)[:, self.order]).T
        trans = "T" if transpose else "N"
        x = self.lu.solve(scaled_b, trans)
        if not self.cautious:
            residual = (self.scaled.T if transpose else self.scaled) @ x - scaled_b
            if np.any(np.abs(residual).max(axis=0) > _BACKWARD_ERROR * np.abs(x).max(axis=0)):
                x -= self.lu.solve(residual, trans)
        solutions[:, self.order] = x.T
        return after * solutions
