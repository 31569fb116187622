"""A general sparse Jacobian, read on the device and factored by a back end on the host."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from implicit_jax._base.host.calls import host_call
from implicit_jax._linear.algebra import Entries, Operator, Pattern, Vector
from implicit_jax._linear.host.backend import HostBackend, Kind
from implicit_jax._linear.host.guard import LastError, Maker
from implicit_jax._linear.host.pieces import read_pieces
from implicit_jax._linear.host.store import HANDLE_SHAPE, STORE
from implicit_jax._linear.method import Advice, Factors, Goal, Method, Traits
from implicit_jax._linear.tolerances import is_double, iterative_rtol
from implicit_jax._structure import coloured_entries

# The host iterates in float64, so a float32 result can be accurate to its last digit.
_FLOAT32_RTOL = 1e-7
_ITERATION_ADVICE = (
    "A may be singular, or not the matrix of a diffusion or of an elastic body. Give "
    "ij.Multigrid its near_nullspace or more max_steps, or use ij.Sparse(), with factorize= for a "
    "faster library."
)


class Stored(NamedTuple):
    """`assemble(*arrays)` builds the matrix again, if its factors have left the store."""

    handle: jax.Array
    assemble: Callable[..., scipy.sparse.csc_array]
    arrays: list[jax.Array]


@jax.tree_util.register_static
@dataclass(frozen=True)
class OnPattern:
    pattern: Pattern

    def __call__(self, values: np.ndarray) -> scipy.sparse.csc_array:
        stored = self.pattern.matrix
        return scipy.sparse.csc_array(
            (values, self.pattern.rows, stored.indptr.astype(np.int32)), stored.shape
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class _AtPositions:
    size: int

    def __call__(self, values: np.ndarray, *positions: np.ndarray) -> scipy.sparse.csc_array:
        size, (rows, columns) = self.size, (index.astype(np.int32) for index in positions)
        stored = (rows < size) & (columns < size)
        places = rows[stored] % size, columns[stored] % size
        return scipy.sparse.csc_array((values[stored].astype(np.float64), places), (size, size))


@dataclass(frozen=True)
class HostSparse(Method):
    """With no `pattern`, the positions arrive at run time: with the user's entries, or as indices.

    `colours` belong to the columns, or to the rows if `by_rows`. Without a pattern, `size` tells
    problems apart, so that a message does not quote another's error.
    """

    backend: HostBackend
    pattern: Pattern | None = None
    by_rows: bool = False
    colours: np.ndarray | None = field(default=None, compare=False, repr=False)
    size: int | None = None

    @property
    def traits(self) -> Traits:
        backend = self.backend
        words = str(Advice().not_converged) if backend.direct else _ITERATION_ADVICE
        return Traits(
            backend.name_for(self.pattern),
            lambda pattern: backend.name_for(self.pattern or pattern),
            Advice(LastError(self._error_key, words), LastError(self._error_key)),
            direct=backend.direct,
            calls_host=True,
            rtol=backend.rtol,
        )

    def factor(self, operator: Operator) -> Factors:
        if self.pattern is not None:
            values = self.read_at(operator, self.pattern.rows, self.pattern.columns)
            return self.factor_arrays(operator, OnPattern(self.pattern), [values])
        given = operator.given and operator.given()
        if isinstance(given, Entries):
            return self.factor_arrays(operator, _AtPositions(operator.domain.size), list(given))
        return self.factor_arrays(operator, *read_pieces(operator))

    def factor_arrays(
        self, operator: Operator, assemble: Callable[..., Any], arrays: list[jax.Array]
    ) -> Factors:
        space = operator.domain
        weights = jax.ShapeDtypeStruct((space.size,), space.dtype)
        handle, kind, rows, columns = host_call(
            functools.partial(STORE.factor, self._maker(assemble, space.size)),
            [
                jax.ShapeDtypeStruct(HANDLE_SHAPE, np.uint32),
                jax.ShapeDtypeStruct((), np.int8),
                weights,
                weights,
            ],
            *arrays,
            vectorized=True,
            optional=self.backend.optional,
        )
        factors = Factors(
            Stored(handle, assemble, arrays), space.unflatten(rows), space.unflatten(columns)
        )
        if self.backend.direct:
            return factors
        aim = self.backend.rtol or (
            iterative_rtol(space.eps) if is_double(space.eps) else _FLOAT32_RTOL
        )
        rtol = jnp.where(kind == Kind.FACTORS, 0, aim).astype(space.dtype)
        return factors._replace(rtol=rtol, usable=kind != Kind.NOTHING)

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        space, data = operator.domain, factors.data
        make = self._maker(data.assemble, space.size)
        (x,) = host_call(
            functools.partial(STORE.solve, make, transpose),
            [jax.ShapeDtypeStruct((space.size,), space.dtype)],
            space.flatten(b),
            jnp.full(1, goal.rtol, space.dtype),
            data.handle,
            *data.arrays,
            vectorized=True,
            optional=self.backend.optional,
        )
        return space.unflatten(x), 0

    def read_at(self, operator: Operator, rows: np.ndarray, columns: np.ndarray) -> jax.Array:
        """`A[rows, columns]`, for positions in the pattern."""
        assert self.colours is not None
        read, seeded = (columns, rows) if self.by_rows else (rows, columns)
        product = operator.flat_product(self.by_rows)
        return coloured_entries(product, read, seeded, self.colours, operator.domain.dtype)

    def _maker(self, assemble: Callable[..., Any], size: int) -> Maker:
        return Maker(self.backend, assemble, self.pattern, size, self._error_key)

    @property
    def _error_key(self) -> int:
        """A hash, so that the record of an error does not keep the user's function alive."""
        return hash((type(self.backend), self))
