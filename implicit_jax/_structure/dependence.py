"""Which unknowns each entry of an array depends on, and the algebra of such sets."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from implicit_jax._base.programs.layout import Shape, collapsed

# Arrays up to this size are cheap to index on the host, however low the limit on entries is.
SMALL_ARRAY = 2**24


class TooManyEntries(Exception):
    """A pattern would pass the limit that the caller set."""


@dataclasses.dataclass(frozen=True, eq=False)
class Dependence:
    """An array whose i-th flat entry depends on the unknowns in row i of `matrix`.

    The matrix is canonical and never changed, so elementwise operations share it for free.
    """

    matrix: sparse.csr_array
    shape: Shape
    limit: float

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    def require(self, entries: float) -> None:
        """Give up unless that many entries are allowed."""
        if entries > self.limit:
            raise TooManyEntries

    def require_shape(self, shape: Shape) -> None:
        """Give up on an array too large to index, even if most of its rows would be empty."""
        if math.prod(shape) > SMALL_ARRAY:
            self.require(math.prod(shape))

    def reshape(self, shape: Shape) -> "Dependence":
        return self if shape == self.shape else Dependence(self.matrix, shape, self.limit)

    def transpose(self, axes: Sequence[int]) -> "Dependence":
        if list(axes) == sorted(axes):
            return self
        return self.take(positions(self.shape).transpose(axes))

    def broadcast(self, shape: Shape) -> "Dependence":
        if math.prod(shape) == self.size:
            return self.reshape(shape)
        self.require(self.matrix.nnz * (math.prod(shape) // max(self.size, 1)))
        self.require_shape(shape)
        return self.take(np.broadcast_to(positions(self.shape), shape))

    def take(self, sources: np.ndarray) -> "Dependence":
        """The entries at the flat positions `sources`; -1 gives one that depends on nothing."""
        flat = sources.ravel()
        present = flat >= 0
        rows = flat if present.all() else flat[present]
        counts = np.zeros(flat.size, self.matrix.indptr.dtype)
        counts[present] = self.matrix.indptr[1:].take(rows) - self.matrix.indptr.take(rows)
        self.require(int(counts.sum(dtype=np.int64)))
        matrix = _from_counts(counts, self.matrix[rows].indices, self.matrix.shape[1])
        return Dependence(matrix, sources.shape, self.limit)

    def keep(self, mask: np.ndarray) -> "Dependence":
        """The same array, with no dependence where `mask` is false."""
        return self if mask.all() else self.take(np.where(mask, positions(self.shape), -1))

    def merge(self, targets: np.ndarray, shape: Shape) -> "Dependence":
        """Add each entry into its flat position in an array of `shape`; -1 drops it."""
        rows = np.repeat(np.broadcast_to(targets, self.shape).ravel(), np.diff(self.matrix.indptr))
        present = rows >= 0
        size = (math.prod(shape), self.matrix.shape[1])
        matrix = from_pairs(rows[present], self.matrix.indices[present], size)
        return Dependence(matrix, shape, self.limit)

    def reduce(self, axes: Iterable[int]) -> "Dependence":
        """Sum over `axes`, which stay with length one."""
        shape = collapsed(self.shape, axes)
        return self if shape == self.shape else self.merge(positions(shape), shape)

    def combine(self, relation: sparse.csr_array, shape: Shape) -> "Dependence":
        """The array whose i-th entry is made from the entries listed in row i of `relation`."""
        bounds = np.cumsum(relation @ np.diff(self.matrix.indptr).astype(np.int64))
        if not bounds.size or bounds[-1] <= self.limit:
            matrix = relation @ self.matrix
        else:
            # Sets overlap, so the bound may be far too high: multiply in pieces and count.
            piece = max(self.limit // 4, 2**16)
            stops = np.searchsorted(bounds, np.arange(piece, bounds[-1], piece))
            parts, start, entries = [], 0, 0
            for stop in np.unique(np.append(stops, bounds.size)):
                parts.append(relation[start:stop] @ self.matrix)
                start, entries = stop, entries + parts[-1].nnz
                self.require(entries)
            matrix = sparse.vstack(parts, format="csr")
        matrix.sort_indices()
        return Dependence(matrix, shape, self.limit)


def seeds(shapes: Sequence[Shape], limit: float) -> list[Dependence]:
    """Arrays whose entries, flattened and concatenated, are the unknowns themselves."""
    sizes = [math.prod(shape) for shape in shapes]
    if sum(sizes) > limit:
        raise TooManyEntries
    columns = np.split(positions((sum(sizes),)), np.cumsum(sizes)[:-1]) if sizes else []
    return [
        Dependence(_from_counts(np.ones(own.size, np.int32), own, sum(sizes)), shape, limit)
        for own, shape in zip(columns, shapes, strict=True)
    ]


def dependent(values: Iterable[Any]) -> list[Dependence]:
    return [value for value in values if isinstance(value, Dependence)]


def union(values: Iterable[Any], shape: Shape) -> Dependence | None:
    """The sum of values broadcast to `shape`: the first one itself, if the rest add nothing."""
    total = None
    for value in dependent(values):
        value = value.broadcast(shape)
        if total is None:
            total = value
        elif value.matrix is not total.matrix:
            matrix = total.matrix + value.matrix
            if matrix.nnz > total.matrix.nnz:
                total.require(matrix.nnz)
                same = matrix.nnz == value.matrix.nnz
                total = value if same else Dependence(matrix, shape, total.limit)
    return total


def everything(values: Iterable[Any]) -> Dependence | None:
    """A scalar that depends on all that any entry of `values` depends on."""
    return union([v.reduce(range(len(v.shape))).reshape(()) for v in dependent(values)], ())


def concatenate(values: Sequence[Any], sizes: Sequence[int]) -> Dependence:
    """Flatten and join values, of which at least one is a `Dependence`."""
    parts = dependent(values)
    if len(values) == 1:
        return parts[0].reshape((sizes[0],))
    parts[0].require(sum(part.matrix.nnz for part in parts))
    counts = [
        np.diff(value.matrix.indptr) if isinstance(value, Dependence) else np.zeros(size, np.int32)
        for value, size in zip(values, sizes, strict=True)
    ]
    columns = np.concatenate([part.matrix.indices for part in parts])
    matrix = _from_counts(np.concatenate(counts), columns, parts[0].matrix.shape[1])
    return Dependence(matrix, (sum(sizes),), parts[0].limit)


def positions(shape: Shape, start: int = 0) -> np.ndarray:
    """An array that holds its own flat positions, counted from `start`."""
    stop = start + math.prod(shape)
    return np.arange(start, stop, dtype=index_dtype(stop)).reshape(shape)


def from_pairs(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    dtype = index_dtype(max(shape))
    pairs: Any = (rows.astype(dtype, copy=False).ravel(), columns.astype(dtype, copy=False).ravel())
    return sparse.csr_array((np.ones(rows.size, bool), pairs), shape=shape)


def index_dtype(largest: int) -> type:
    return np.int32 if largest < 2**31 else np.int64


def _from_counts(counts: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    starts: np.ndarray = np.zeros(counts.size + 1, index_dtype(max(columns.size, width)))
    np.cumsum(counts, out=starts[1:])
    data = np.ones(columns.size, bool)
    matrix = sparse.csr_array((data, columns, starts), shape=(counts.size, width))
    matrix.has_canonical_format = True
    return matrix
