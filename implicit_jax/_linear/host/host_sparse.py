"""A general sparse Jacobian, read on the device and factored by a back end on the host."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from implicit_jax._base import on_mesh, only_where
from implicit_jax._base.host import host_call
from implicit_jax._linear.algebra import Entries, Operator, Pattern, Vector, vectors
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.direct.refinement import keeping_digits
from implicit_jax._linear.host.backend import HostBackend, Kind
from implicit_jax._linear.host.guard import LastError, Maker
from implicit_jax._linear.host.pieces import read_pieces
from implicit_jax._linear.host.store import HANDLE_SHAPE, Store
from implicit_jax._linear.iterative.matrix_free import findings_by_probes
from implicit_jax._linear.method import Advice, Factors, Findings, Question
from implicit_jax._structure import coloured_entries

_STORES = {own_thread: Store(own_thread=own_thread) for own_thread in (False, True)}
_ITERATION_ADVICE = (
    "A may be singular, or not the matrix of a diffusion or of an elastic body. Give "
    "ij.Multigrid its near_nullspace or more max_steps, or use ij.Sparse(), with factorize= for a "
    "faster library."
)


class Stored(NamedTuple):
    """`assemble(*arrays)` builds the matrix again, if its factors have left the store."""

    handle: jax.Array
    kind: Any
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
class HostSparse(DirectMethod):
    """With no `pattern`, the positions arrive at run time: with the user's entries, or as indices.

    `colours` belong to the columns, or to the rows if `by_rows`.
    """

    calls_host = True
    backend: HostBackend
    pattern: Pattern | None = None
    by_rows: bool = False
    colours: np.ndarray | None = field(default=None, compare=False, repr=False)

    @property
    def name(self) -> str:
        return self.backend.name_for(self.pattern)

    def name_for(self, pattern: Pattern | None) -> str:
        return self.backend.name_for(self.pattern or pattern)

    @property
    def direct(self) -> bool:
        return self.backend.direct

    @property
    def advice(self) -> Advice:
        words = str(super().advice.not_converged) if self.direct else _ITERATION_ADVICE
        return Advice(LastError(self.backend, words), LastError(self.backend))

    def tolerance(self, eps: float) -> float:
        return max(eps**0.5, 2 * self.backend.rtol(eps))

    def solved_on_host(self, factors: Factors) -> bool:
        return True

    def decompose(self, operator: Operator) -> MatrixFactors:
        if self.pattern is not None:
            values = self.read_at(operator, self.pattern.rows, self.pattern.columns)
            return self.decompose_arrays(operator, OnPattern(self.pattern), [values])
        given = operator.given and operator.given()
        if isinstance(given, Entries):
            return self.decompose_arrays(operator, _AtPositions(operator.domain.size), list(given))
        return self.decompose_arrays(operator, *read_pieces(operator))

    def decompose_arrays(
        self, operator: Operator, assemble: Callable[..., Any], arrays: list[jax.Array]
    ) -> MatrixFactors:
        space = operator.domain
        weights = jax.ShapeDtypeStruct((space.size,), space.dtype)
        handle, kind, rows, columns = host_call(
            functools.partial(
                _STORES[self.backend.own_thread].factor, self._maker(assemble, space.size)
            ),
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

        def absolute_product(v: jax.Array) -> jax.Array:
            product = operator.flat_product(not operator.supports(False))
            return vectors.term_sizes(lambda x: [product(x[0])], [v])[0]

        return MatrixFactors(
            Stored(handle, kind, assemble, arrays), rows, lambda: columns, absolute_product
        )

    def conclude(
        self, operator: Operator, found: MatrixFactors, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        if self.direct:
            return super().conclude(operator, found, question)
        weights = map(operator.domain.unflatten, (found.row_weights, found.column_weights()))
        factors = Factors(found.data, *weights)
        if question is None:
            return factors, None
        findings = findings_by_probes(self, operator, factors, question)
        return factors, findings._replace(condition=self.condition(operator, found, question))

    def condition(self, operator: Operator, found: MatrixFactors, question: Question) -> jax.Array:
        """Its estimate takes two solves, which are cheap only with a factorisation."""
        return only_where(
            found.data.kind == Kind.FACTORS,
            lambda: self.examine(operator, found, question).condition,
            on_mesh(jnp.zeros((), operator.domain.dtype)),
        )

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        inverse = functools.partial(
            self.estimate, operator, factors, transpose=transpose, rtol=rtol
        )
        return keeping_digits(
            operator, inverse, b, transpose, self.direct or factors.data.kind == Kind.FACTORS
        )

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        space = operator.domain
        return space.unflatten(self.solve_flat(factors.data, space.flatten(b), transpose, rtol))

    def solve_flat(
        self, data: Stored, b: jax.Array, transpose: bool, rtol: float = 0.0
    ) -> jax.Array:
        rtol = max(rtol, self.backend.rtol(float(jnp.finfo(b.dtype).eps)))
        store, make = _STORES[self.backend.own_thread], self._maker(data.assemble, len(b))
        solve, like = (
            functools.partial(store.solve, make, transpose, rtol),
            jax.ShapeDtypeStruct(b.shape, b.dtype),
        )
        return host_call(
            solve,
            [like],
            b,
            data.handle,
            *data.arrays,
            vectorized=True,
            optional=self.backend.optional,
        )[0]

    def read_at(self, operator: Operator, rows: np.ndarray, columns: np.ndarray) -> jax.Array:
        """`A[rows, columns]`, for positions in the pattern."""
        assert self.colours is not None
        read, seeded = (columns, rows) if self.by_rows else (rows, columns)
        product = operator.flat_product(self.by_rows)
        return coloured_entries(product, read, seeded, self.colours, operator.domain.dtype)

    def _maker(self, assemble: Callable[..., Any], size: int) -> Maker:
        return Maker(self.backend, assemble, self.pattern, size)
