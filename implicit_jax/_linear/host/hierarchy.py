"""PyAMG's levels for one matrix, and a V-cycle on them that serves `A` and `Aᵀ`."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_COARSEST = 300
_BLOCK_SIZES = (6, 4, 3, 2)
# Full blocks may store this many numbers for each entry. On a scalar problem they store twice as
# many.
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
        import pyamg

        block, self.order = node_blocks(matrix)
        if self.order is not None:
            matrix = matrix[self.order][:, self.order].sorted_indices()
            near_nullspace = None if near_nullspace is None else near_nullspace[self.order]
        options = {
            "max_coarse": _COARSEST,
            "presmoother": None,
            "postsmoother": None,
            "max_levels": 25,
        }
        with warnings.catch_warnings(action="ignore"):
            if block == 1 and near_nullspace is None:
                found = pyamg.ruge_stuben_solver(matrix, **options)
            else:
                found = pyamg.smoothed_aggregation_solver(
                    matrix.tobsr((block, block)),
                    near_nullspace,
                    symmetry="symmetric",
                    strength=("symmetric", {"theta": 0.0}),
                    # The default weighting draws from NumPy's global random numbers.
                    smooth=("jacobi", {"weighting": "local", "omega": 1.8}),
                    improve_candidates=None,
                    **options,
                )
        *finer, coarsest = found.levels
        self.symmetric = symmetric
        self.levels = [_Level(level.A, level.R, level.P) for level in finer]
        self.coarsest = scipy.sparse.linalg.splu(scipy.sparse.csc_array(coarsest.A))
        self.bytes = 24 * sum(each.nnz for level in self.levels for each in level)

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
