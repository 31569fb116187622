"""PyAMG's levels for one matrix, and a V-cycle on them that serves `A` and `Aᵀ`.

Coarsening is classical (Ruge and Stüben, 1987) or by smoothed aggregation (Vaněk et al., 1996).
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_COARSEST = 300
# Coarsening stops above this size only if no couplings are strong, and then smoothing is enough.
_LARGEST_FACTORED = 5000
# Relative to the diagonal: above rounding, and far below the shift for a gauge.
_SHIFT = 1e-13
# PyAMG's classical interpolation prints a line for each entry over 1e15, so scale by this first.
_SMALL_UNITS = 2.0**-300
_OPTIONS = {"max_coarse": _COARSEST, "max_levels": 25, "presmoother": None, "postsmoother": None}
_BLOCK_SIZES = (6, 4, 3, 2)
# Full blocks may store this many numbers for each entry, which rules out scalar problems.
_MAX_BLOCK_WASTE = 1.6


class _Level(NamedTuple):
    matrix: Any
    restrict: Any
    prolong: Any


class Hierarchy:
    """`matrix` has a positive diagonal. `near_nullspace` has vectors that it nearly annihilates."""

    def __init__(
        self, matrix: scipy.sparse.csr_array, symmetric: bool, near_nullspace: np.ndarray | None
    ) -> None:
        block, self.order = node_blocks(matrix)
        if self.order is not None:
            matrix = matrix[self.order][:, self.order].sorted_indices()
            near_nullspace = None if near_nullspace is None else near_nullspace[self.order]
        if block == 1 and near_nullspace is None:
            *finer, coarsest = _classical(matrix).levels
        else:
            *finer, coarsest = _aggregated(matrix, block, near_nullspace).levels
        self.symmetric = symmetric
        self.levels = [_Level(level.A, level.R, level.P) for level in finer]
        last = coarsest.A
        if last.shape[0] > _LARGEST_FACTORED:
            nothing = scipy.sparse.csr_array((1, last.shape[0]))
            self.levels.append(_Level(last, nothing, nothing.T))
            last = scipy.sparse.csr_array((1, 1))
        self.coarsest = _factor_coarsest(last)

    @property
    def bytes(self) -> int:
        matrices = [each for level in self.levels for each in level]
        matrices += [level.matrix for level in vars(self).get("_transposed", ())]
        return 24 * sum(each.nnz for each in matrices) + 12 * self.coarsest.nnz

    def cycle(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        """About `A⁻¹b`, or its transpose."""
        from pyamg.relaxation.relaxation import gauss_seidel

        transpose &= not self.symmetric
        levels, on_the_way = self._transposed if transpose else self.levels, []
        b = np.ascontiguousarray(b if self.order is None else b[self.order])
        for level in levels:
            x = np.zeros_like(b)
            gauss_seidel(level.matrix, x, b, sweep="forward")
            on_the_way.append((level, x, b))
            b = level.restrict @ (b - level.matrix @ x)
        coarse = self.coarsest.solve(b, "T" if transpose else "N")
        for level, x, b in reversed(on_the_way):
            coarse = x + level.prolong @ coarse
            gauss_seidel(level.matrix, coarse, b, sweep="backward")
        if self.order is not None:
            coarse[self.order] = coarse.copy()
        return coarse

    @cached_property
    def _transposed(self) -> list[_Level]:
        """Restriction is the transpose of prolongation, so both stay as they are."""
        return [
            level._replace(matrix=level.matrix.T.asformat(level.matrix.format))
            for level in self.levels
        ]


def _classical(matrix: scipy.sparse.csr_array) -> Any:
    """Ruge-Stüben coarsening, along couplings of the prevailing sign.

    Interpolation divides by the sum of a row without its strong couplings, and PyAMG's C++ prints a
    line wherever that is zero. Couplings of one sign keep it positive if the row sums are. On an
    indefinite matrix, a tiny shift of the diagonal prevents an exact zero.
    """
    import pyamg

    mostly_positive = matrix.sum() > matrix.trace()
    strength = {"theta": 0.25, "norm": "abs" if mostly_positive else "min"}
    nudged = scipy.sparse.csr_array(
        (_SMALL_UNITS * matrix.data, matrix.indices, matrix.indptr), matrix.shape
    )
    nudged.setdiag((1 + _SHIFT) * nudged.diagonal())
    found = pyamg.ruge_stuben_solver(nudged, strength=("classical", strength), **_OPTIONS)
    found.levels[0].A = matrix
    for level in found.levels[1:]:
        level.A.data /= _SMALL_UNITS
    return found


def _aggregated(matrix: scipy.sparse.csr_array, block: int, modes: np.ndarray | None) -> Any:
    """Smoothed aggregation of nodes with `block` unknowns."""
    import pyamg

    if modes is not None and modes.shape[1] < block:
        # Each unknown of a node needs a vector, and PyAMG warns otherwise.
        modes = np.hstack([modes, np.tile(np.eye(block), (len(modes) // block, 1))])
    return pyamg.smoothed_aggregation_solver(
        matrix.tobsr((block, block)),
        modes,
        symmetry="symmetric",
        strength=("symmetric", {"theta": 0.0}),
        # The default weighting draws from NumPy's global random numbers.
        smooth=("jacobi", {"weighting": "local", "omega": 1.8}),
        improve_candidates=None,
        **_OPTIONS,
    )


def _factor_coarsest(matrix: Any) -> Any:
    """A regular `A` may have a singular coarsest level, so that is made regular first.

    A vector that is zero or dependent on an aggregate leaves an empty row and column there, as does
    a node with no neighbours. Prolongation ignores those unknowns, so any pivot serves.
    """
    diagonal = matrix.diagonal()
    shift = scipy.sparse.diags_array(np.where(diagonal == 0, 1, _SHIFT * diagonal))
    return scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix) + shift.tocsc())


def node_blocks(matrix: scipy.sparse.csr_array) -> tuple[int, np.ndarray | None]:
    """How many unknowns a node has, and an order that puts them side by side if they are not."""
    size = matrix.shape[0]
    for block in (each for each in _BLOCK_SIZES if size % each == 0):
        nodes = size // block
        sample = np.unique(np.linspace(0, nodes - 1, 257).astype(int))
        for order in (np.arange(size), np.arange(size).reshape(block, nodes).T.ravel()):
            rows = matrix[order.reshape(nodes, block)[sample].ravel()].tocoo()
            interleaved = order[1] == 1
            node = rows.col // block if interleaved else rows.col % nodes
            blocks = len(np.unique(rows.row.astype(np.int64) // block * nodes + node))
            if blocks * block**2 <= _MAX_BLOCK_WASTE * rows.nnz:
                return block, None if interleaved else order
    return 1, None
