"""One eigenpair as a bordered system (compare Dongarra, Moler and Wilkinson, 1983).

The unknowns are a vector `x` and a row `μ` of couplings, whose own entry is the eigenvalue:

    Ax = B Σᵢ μᵢ xᵢ,   over the pairs `i` that are near.

Each of those adds an equation that fixes one coordinate of `x`. So the `x` of a group span its
invariant subspace, and no gap within the group enters the Jacobian. Other couplings are zero.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base import compiled, only_where
from implicit_jax._core import Cause, Check, Evidence, Messages, Outcome, Point, System, Verdict
from implicit_jax._core.checks import IsRegular
from implicit_jax._core.entry import Options
from implicit_jax._core.entry.describe import STANDARD_CHECKS, describe
from implicit_jax._linear.algebra import Entries, Matrix, matrix as matrices
from implicit_jax._linear.solvers.protocol import as_built_in
from implicit_jax._linear.solvers.sparse import Sparse
from implicit_jax._problems.eig.groups import GAP_MARGIN, Groups, in_cluster
from implicit_jax._problems.eig.pencil import Pairs, Pencil, matmul, times
from implicit_jax._problems.eig.spectrum import BySpectrum, Spectrum, sensitivity

State = tuple[jax.Array, jax.Array]

_ADVICE = (
    " Here the residual is Av - λBv. Return the vectors in columns, in the order of their values."
)


class Pair(NamedTuple):
    """The data of one pair, or of all pairs along a leading axis.

    Attributes:
        number: Its position among the pairs.
        near: The mask of its group.
        gaps: The other values minus this one, in its unit.
        error: As in `Groups`.
        inner_gap: The gap to the nearest resolved value in its group. Infinite for orthogonal
            vectors, since only otherwise can the pair's error be magnified past that gap.
    """

    vector: jax.Array
    value: jax.Array
    unit: jax.Array
    number: jax.Array
    near: jax.Array
    gaps: jax.Array
    error: jax.Array
    inner_gap: jax.Array

    @property
    def own(self) -> jax.Array:
        return jnp.arange(len(self.near), dtype=jnp.int32) == self.number

    @property
    def root(self) -> State:
        return self.vector, jnp.where(self.own, self.value, 0)


@jax.jit
def each_pair(pairs: Pairs, groups: Groups) -> Pair:
    gaps = -pairs.differences / pairs.value_units[:, None]
    apart = groups.near & ~groups.unresolved & ~groups.orthogonal
    inner_gaps = jnp.where(apart, jnp.abs(gaps), jnp.inf).min(axis=1)
    return Pair(
        pairs.rows,
        pairs.values,
        pairs.value_units,
        jnp.arange(len(gaps), dtype=jnp.int32),
        groups.near,
        gaps,
        groups.errors,
        inner_gaps,
    )


class Bordered(NamedTuple):
    """What the pairs share. `gauge` gives the `k` coordinates that may be fixed."""

    pencil: Pencil
    rows: jax.Array
    gauge: Matrix
    spectrum: Spectrum | None

    def describe(self, name: str, options: Options, pair: Pair) -> tuple[System, Point]:
        checks = {check: data for check, data in STANDARD_CHECKS.items() if check != IsRegular()}
        if options.derivative_tol == "auto" and options.root_tol is not None:
            # The equations are bilinear, so the root check and the gap check bound this error.
            options = dataclasses.replace(options, derivative_tol=math.inf)
        if isinstance(solver := as_built_in(options.linear_solver), Sparse):
            # The border depends on how many pairs there are, so its pattern is detected.
            options = dataclasses.replace(options, linear_solver=Sparse(factorize=solver.factorize))
        if self.spectrum is not None:
            options = dataclasses.replace(options, linear_solver=BySpectrum())
        checks[_IsIsolated()] = (pair.number, pair.error, pair.inner_gap)
        system, point = describe(
            name,
            options,
            pair.root,
            lambda state: self.residual(pair, state),
            lambda state: self._jacobian(pair, state),
            exact_jacobian=True,
            checks=checks,
            advice=_ADVICE,
        )
        if self.spectrum is not None:
            constants = [pair.number, pair.near, pair.gaps, *self.spectrum]
            point = point._replace(extras=point.extras._replace(solver=constants))
        return system, point

    @jax.jit
    def residual(self, pair: Pair, state: State) -> State:
        vector, couplings = state
        others = matmul(jnp.where(pair.near & ~pair.own, couplings, 0), self.rows)
        mixture = jnp.where(pair.own, couplings, 0).sum() * vector + others
        mismatch = self.pencil.times_a(vector) / pair.unit - self.pencil.times_b(mixture)
        pinned = times(self.gauge, vector - pair.vector, len(couplings))
        return mismatch, jnp.where(pair.near, pinned, couplings)

    @jax.jit
    def _jacobian(self, pair: Pair, state: State) -> Matrix:
        (vector, couplings), (k, n), (A, B, _) = state, self.rows.shape, self.pencil
        b_size = self.pencil.b_size
        diagonal, border = np.arange(n, dtype=np.int32), np.arange(n, n + k, dtype=np.int32)
        identity = Entries(jnp.ones(n, vector.dtype), diagonal, diagonal)  # type: ignore[arg-type]
        left, right = matrices.read(A), identity if B is None else matrices.read(B)
        factors = (1 / (pair.unit * b_size), -couplings[pair.number] / b_size)
        others = jnp.where(pair.near[:, None], self.rows, 0)
        columns = -self.pencil.times_b(jnp.where(pair.own[:, None], vector, others))
        gauge = self.gauge
        if not (
            isinstance(left, Entries) and isinstance(right, Entries) and isinstance(gauge, Entries)
        ):
            shifted = sum(
                f * matrices.to_dense(m, (n, n))
                for f, m in zip(factors, (left, right), strict=True)
            )
            pinned = jnp.where(pair.near[:, None], matrices.to_dense(gauge, (k, n)), 0)
            corner = (jnp.where(pair.near, -1, border)[:, None] == border).astype(vector.dtype)
            return jnp.block([[jnp.asarray(shifted), columns.T], [pinned, corner]])

        def inside(index: jax.Array) -> jax.Array:
            # Padding lies at `n`, which is now the border.
            return jnp.where(index < n, index, n + k).astype(jnp.int32)

        blocks = [
            (factors[0] * left.values, inside(left.rows), inside(left.columns)),
            (factors[1] * right.values, inside(right.rows), inside(right.columns)),
            (columns.ravel(), np.tile(diagonal, k), np.repeat(border, n)),
            (gauge.values, border, jnp.where(pair.near, gauge.columns, border)),
        ]
        return Entries(*map(jnp.concatenate, zip(*blocks, strict=True)))


@compiled(static=0)
def pinned_entries(rows: jax.Array, near: jax.Array) -> Entries:
    """A normalisation that fixes one entry of each vector. Dense rows would fill in a sparse LU.

    Gaussian elimination with pivoting picks entries on which a group's vectors are independent.
    """
    order = jnp.arange(len(rows), dtype=jnp.int32)

    def eliminate(j: jax.Array, rows: jax.Array) -> jax.Array:
        pivot = jnp.argmax(jnp.abs(rows[j]))
        multiples = rows[:, pivot, None] / rows[j, pivot] * rows[j]
        return jnp.where((near[j] & (order > j))[:, None], rows - multiples, rows)

    reduced = only_where(
        in_cluster(near).any(), lambda: lax.fori_loop(0, len(rows), eliminate, rows), rows
    )
    pivots = jnp.argmax(jnp.abs(reduced), axis=1).astype(jnp.int32)
    return Entries(jnp.ones(len(rows), rows.dtype), order, pivots)


class _IsIsolated(Check):
    """Whether the gap to the eigenvalues outside its group exceeds this eigenvalue's error."""

    thorough = True

    messages: ClassVar[Messages] = {
        Cause.REPEATED: (
            "the eigenvalue is repeated, so its Jacobian is singular: the nearest other eigenvalue "
            "is about {miss:.3g} of max|A| away, which is within the error of this one. Return all "
            "the pairs of a cluster, or compute them more accurately. A defective eigenvalue has "
            "no derivative."
        ),
    }

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        number, error, inner_gap = data
        condition = sensitivity(evidence.system.method, evidence.operator, evidence.factors, number)
        gap = jnp.minimum(1 / evidence.findings.inverse_norm, inner_gap)
        unresolved = GAP_MARGIN * error * condition > gap
        return Verdict.of(unresolved, Cause.REPEATED, gap), {}
