"""A sparsity pattern as part of a compiled program's identity."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csgraph

from implicit_jax._linear.algebra.matrix import is_sparse, read
from implicit_jax._linear.algebra.space import Space

# Past these, an ordering by minimum degree takes seconds.
_ORDERABLE_WIDTH, _ORDERABLE_ENTRIES = 10_000, 1_000_000
# A row counts as dense if it has more than this many times `√n` entries.
_DENSE_ROW = 10
# Two-dimensional meshes have separators of about `√n`. Up to this multiple, one counts as planar.
PLANAR_SEPARATOR = 4


@dataclass(frozen=True)
class Pattern:
    """A square pattern, with its entries in column order. Equal patterns compare equal."""

    digest: bytes = field(repr=False)
    matrix: scipy.sparse.csc_array = field(compare=False)

    @classmethod
    def of(cls, pattern: Any) -> "Pattern":
        """The stored entries of a sparse matrix."""
        matrix = scipy.sparse.csc_array(pattern, dtype=bool, copy=True)
        matrix.sum_duplicates()
        matrix.data[:] = True
        # In SciPy 1.14, `structural_rank` takes no other indices.
        matrix.indptr, matrix.indices = (
            np.ascontiguousarray(each, np.int32) for each in (matrix.indptr, matrix.indices)
        )
        digest = hashlib.sha256(repr(matrix.shape).encode())
        for indices in (matrix.indptr, matrix.indices):
            digest.update(indices.data)
        return cls(digest.digest(), matrix)

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @cached_property
    def rows(self) -> np.ndarray:
        return np.asarray(self.matrix.indices, np.int32)

    @cached_property
    def columns(self) -> np.ndarray:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.matrix.indptr))

    @cached_property
    def offsets(self) -> np.ndarray:
        """The diagonals that hold entries, in rising order of column minus row."""
        return np.flatnonzero(np.bincount(self.columns - self.rows + self.size)) - self.size

    @cached_property
    def bandwidth(self) -> int:
        return int(np.abs(self.offsets).max(initial=0))

    @cached_property
    def dense_rows(self) -> np.ndarray:
        """Marks nearly full rows, such as a constraint on the sum of `y`."""
        return np.bincount(self.rows, minlength=self.size) > _DENSE_ROW * np.sqrt(self.size)

    def require_full_rank(self) -> None:
        """Raise if no values can make the matrix regular. SuperLU may crash on such a one."""
        if self._rank < self.size:
            raise ValueError(f"the pattern has rank {self._rank:,} of {self.size:,}")

    @cached_property
    def _rank(self) -> int:
        if np.count_nonzero(self.rows == self.columns) == self.size:
            return self.size
        return int(csgraph.structural_rank(self.matrix.T))

    @cached_property
    def elimination_order(self) -> np.ndarray:
        """An order of both rows and columns, by minimum degree, that keeps the factors sparse."""
        # SciPy returns an ordering only with factors, so ask for ones that drop every entry.
        stand_in = 1e-9 * self.matrix + scipy.sparse.eye_array(self.size)
        found = scipy.sparse.linalg.spilu(
            stand_in.tocsc(), 1, 1, permc_spec="MMD_AT_PLUS_A", panel_size=1, relax=1
        )
        return np.argsort(found.perm_c)

    @cached_property
    def separator_size(self) -> int:
        """About the size of the largest dense block in a sparse LU.

        That block belongs to a vertex separator: a set of unknowns whose removal splits the graph.
        The bandwidth in reverse Cuthill–McKee order bounds it. Dense rows are eliminated last.
        """
        whole = graph = scipy.sparse.csr_array(self.matrix + self.matrix.T)
        ordinary = np.diff(graph.indptr) <= _DENSE_ROW * np.sqrt(self.size)
        if not ordinary.all():
            graph = graph[ordinary][:, ordinary]
        if graph.nnz == 0:
            return int(np.sum(~ordinary))
        rank = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
        distances = np.repeat(rank, np.diff(graph.indptr)) - rank[graph.indices]
        width = int(distances.max() + np.sum(~ordinary))
        # A few long edges widen that band far more than the factors. Look closer if it is cheap.
        planar = PLANAR_SEPARATOR * self.size**0.5
        if planar < width <= _ORDERABLE_WIDTH and whole.nnz <= _ORDERABLE_ENTRIES:
            return min(width, _widest_front(whole, self.elimination_order))
        return width

    def __repr__(self) -> str:
        return f"Pattern({self.size} × {self.matrix.shape[1]}, {self.matrix.nnz} entries)"


def _widest_front(graph: scipy.sparse.csr_array, order: np.ndarray) -> int:
    """Eliminating a connected set couples all its neighbours. Estimate the most that any has."""
    graph, widest = graph[order][:, order], 0
    for left in np.unique(np.geomspace(min(32, len(order) - 1), len(order) - 1, 16).astype(int)):
        done = len(order) - left
        count, parts = csgraph.connected_components(graph[:done, :done], directed=False)
        edges = graph[done:, :done].tocoo()
        pairs = np.unique(parts[edges.col].astype(np.int64) * left + edges.row)
        widest = max(widest, int(np.bincount(pairs // left, minlength=count).max()))
    return widest


def user_pattern(pattern: Any) -> Pattern:
    """Read a boolean array, or the stored entries of a SciPy or JAX sparse matrix."""
    try:
        shape = np.shape(pattern)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(
                f"pattern must be a square matrix over the flattened y, but its shape is {shape}. "
                "ij.sparsity(fn, y) returns one."
            )
        if is_sparse(pattern):
            with jax.ensure_compile_time_eval():
                positions = np.stack(list(map(np.asarray, read(pattern)[1:])))
            rows, columns = positions[:, (positions < shape[0]).all(axis=0)]
        elif scipy.sparse.issparse(pattern):
            stored = pattern.tocoo()
            rows, columns = stored.row, stored.col
        else:
            rows, columns = np.nonzero(np.asarray(pattern))
    except TypeError as error:
        raise TypeError(
            "pattern must be concrete: a boolean array, a SciPy sparse matrix or a BCOO made "
            "outside jit. Pass pattern=None to have it detected."
        ) from error
    return Pattern.of(scipy.sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), shape))


def over_real_parts(pattern: Pattern, outputs: Space, inputs: Space) -> Pattern:
    """Spread a pattern over entries to one over their real and imaginary parts."""
    if pattern.matrix.shape != (outputs.entries, inputs.entries):
        raise ValueError(
            f"The pattern has shape {pattern.matrix.shape}, but the Jacobian has shape "
            f"{(outputs.entries, inputs.entries)}. Give one row and one column for each entry of "
            "the flattened y, or pass pattern=None to have it detected."
        )
    if inputs.size == inputs.entries:
        return pattern
    rows = np.concatenate([p[pattern.rows] for p in outputs.real_positions() for _ in range(2)])
    columns = np.concatenate([p[pattern.columns] for p in inputs.real_positions()] * 2)
    exists = (rows < outputs.size) & (columns < inputs.size)
    entries = (np.ones(exists.sum(), bool), (rows[exists], columns[exists]))
    return Pattern.of(scipy.sparse.coo_array(entries, (outputs.size, inputs.size)))
