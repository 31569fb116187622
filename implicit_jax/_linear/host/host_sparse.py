"""A general sparse Jacobian, read by colouring and factored by a back end on the host."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from implicit_jax._base.host import host_call
from implicit_jax._linear.algebra import Operator, Pattern
from implicit_jax._linear.algebra.matrix import Entries, multiply
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.host.backend import HostBackend, HostFactors
from implicit_jax._linear.host.store import HANDLE_SHAPE, Store
from implicit_jax._structure import coloured_entries

_STORES = {own_thread: Store(own_thread=own_thread) for own_thread in (False, True)}


@dataclass(frozen=True)
class HostSparse(DirectMethod):
    """With no `pattern`, the user gives the entries, and their positions arrive at run time.

    `colours` belong to the columns, or to the rows if `by_rows`.
    """

    name = "Sparse"
    calls_host = True
    backend: HostBackend
    size: int
    pattern: Pattern | None = None
    by_rows: bool = False
    colours: np.ndarray | None = field(default=None, compare=False, repr=False)

    def decompose(self, operator: Operator) -> MatrixFactors:
        return self.decompose_entries(self._read(operator))

    def decompose_entries(self, entries: Entries) -> MatrixFactors:
        arrays = tuple(entries) if self.pattern is None else (entries.values,)
        weights = jax.ShapeDtypeStruct((self.size,), entries.values.dtype)
        handle, rows, columns = host_call(
            partial(_STORES[self.backend.own_thread].factor, self.make),
            [jax.ShapeDtypeStruct(HANDLE_SHAPE, np.uint32), weights, weights],
            *arrays,
            vectorized=True,
        )

        def absolute_product(v: jax.Array) -> jax.Array:
            return multiply(entries._replace(values=jnp.abs(entries.values)), v, self.size)

        return MatrixFactors((handle, *arrays), rows, lambda: columns, absolute_product)

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        solve = partial(_STORES[self.backend.own_thread].solve, self.make, transpose)
        like = jax.ShapeDtypeStruct(b.shape, b.dtype)
        return host_call(solve, [like], b, *data, vectorized=True)[0]

    def _read(self, operator: Operator) -> Entries:
        if self.pattern is None:
            given = operator.given and operator.given()
            assert isinstance(given, Entries)
            return given
        rows, columns = self.pattern.rows, self.pattern.columns
        return Entries(self.read_at(operator, rows, columns), *map(jnp.asarray, (rows, columns)))

    def read_at(self, operator: Operator, rows: np.ndarray, columns: np.ndarray) -> jax.Array:
        """`A[rows, columns]`, for positions in the pattern."""
        assert self.colours is not None
        read, seeded = (columns, rows) if self.by_rows else (rows, columns)
        product = operator.flat_product(self.by_rows)
        return coloured_entries(product, read, seeded, self.colours, operator.domain.dtype)

    def make(self, values: np.ndarray, *positions: np.ndarray) -> HostFactors:
        """Factor one matrix, on the host."""
        return self.backend.factor(self._matrix(values, *positions))

    def _matrix(self, values: np.ndarray, *positions: np.ndarray) -> scipy.sparse.csc_array:
        shape = (self.size, self.size)
        if self.pattern is not None:
            starts = np.asarray(self.pattern.matrix.indptr, np.int32)
            return scipy.sparse.csc_array((values, self.pattern.rows, starts), shape)
        rows, columns = (index.astype(np.int32) for index in positions)
        stored = (rows < self.size) & (columns < self.size)
        rows, columns = rows[stored] % self.size, columns[stored] % self.size
        return scipy.sparse.csc_array((values[stored].astype(np.float64), (rows, columns)), shape)
