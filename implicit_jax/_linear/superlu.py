"""A general sparse Jacobian, read by colouring and factored by SuperLU on the host."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from implicit_jax._base.host import host_call
from implicit_jax._linear.direct import Decomposition, DirectMethod
from implicit_jax._linear.host_store import HANDLE_SHAPE, Factored, Store
from implicit_jax._linear.matrix import Entries, multiply
from implicit_jax._linear.operator import Operator
from implicit_jax._linear.pattern import Pattern
from implicit_jax._linear.superlu_host import Ordering, SparseFactors
from implicit_jax._structure import coloured_entries


@dataclass(frozen=True)
class SuperLU(DirectMethod):
    """With no `pattern`, the user gives the entries, and their positions arrive at run time.

    `colours` belong to the columns, or to the rows if `by_rows`.
    """

    name: ClassVar[str] = "Sparse"
    calls_host: ClassVar[bool] = True
    store: ClassVar[Store] = Store(own_thread=True)
    size: int
    pattern: Pattern | None = None
    by_rows: bool = False
    colours: np.ndarray | None = field(default=None, compare=False, repr=False)

    def decompose(self, operator: Operator) -> Decomposition:
        return self.decompose_entries(self._read(operator))

    def decompose_entries(self, entries: Entries) -> Decomposition:
        arrays = tuple(entries) if self.pattern is None else (entries.values,)
        weights = jax.ShapeDtypeStruct((self.size,), entries.values.dtype)
        handle, rows, columns = host_call(
            partial(self.store.factor, self.make),
            [jax.ShapeDtypeStruct(HANDLE_SHAPE, np.uint32), weights, weights],
            *arrays,
            vectorized=True,
        )

        def absolute_product(v: jax.Array) -> jax.Array:
            return multiply(entries._replace(values=jnp.abs(entries.values)), v, self.size)

        return Decomposition((handle, *arrays), rows, lambda: columns, absolute_product)

    def solve_flat(self, state: Any, b: jax.Array, transpose: bool) -> jax.Array:
        solve = partial(self.store.solve, self.make, transpose)
        like = jax.ShapeDtypeStruct(b.shape, b.dtype)
        return host_call(solve, [like], b, *state, vectorized=True)[0]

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

    def make(self, values: np.ndarray, *positions: np.ndarray) -> Factored:
        """Factor one matrix, on the host."""
        values, shape = values.astype(np.float64), (self.size, self.size)
        if self.pattern is not None:
            starts = np.asarray(self.pattern.matrix.indptr, np.int32)
            matrix = scipy.sparse.csc_array((values, self.pattern.rows, starts), shape)
            return SparseFactors(matrix, lambda: self._ordering)
        rows, columns = (index.astype(np.int32) for index in positions)
        stored = (rows < self.size) & (columns < self.size)
        rows, columns = rows[stored] % self.size, columns[stored] % self.size
        return SparseFactors(scipy.sparse.csc_array((values[stored], (rows, columns)), shape))

    @cached_property
    def _ordering(self) -> Ordering:
        assert self.pattern is not None
        return Ordering.of(self.pattern.matrix)
