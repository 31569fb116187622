"""A singular sparse core with a few full rows and columns around it, as conservation laws give.

In `[[A, U], [C, 0]]`, full rows would defeat the colouring and fill the factors. So only the
shifted core is factored, and the border is removed by block elimination. Iterative refinement
then corrects for the shift, much as in Govaerts and Pryce (1990).
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy.sparse

from implicit_jax._linear.algebra import LinearMap, Operator, Space, Structure, Vector, vectors
from implicit_jax._linear.algebra.scaling import scale_map
from implicit_jax._linear.direct import lu
from implicit_jax._linear.direct.dense import DenseLU
from implicit_jax._linear.fallback import for_many_solves
from implicit_jax._linear.host.host_sparse import HostSparse
from implicit_jax._linear.host.multigrid import AlgebraicMultigrid
from implicit_jax._linear.method import Choice, Factors, Goal, Known, Method, Traits
from implicit_jax._linear.singular import shifted as shifting
from implicit_jax._linear.solve import refine

# Each border row costs a solve and a full vector. If there are more, the laws are local and sparse.
MAX_BORDER = 32
# Multigrid can replace the factors of the core. Its residual is amplified by `1 / shift`, so it
# gets a larger shift, and a tolerance well below that.
_ITERATION_SHIFT, _ITERATION_RTOL = 1e-8, 1e-11
# A test solve has converged if its mean residual, in `eps`, is within the first number plus the
# second times the size of its solution.
_RESIDUAL_ROUNDINGS, _SOLUTION_ROUNDINGS = 1e3, 8


def fit_bordered(choose: Callable[[Structure], Choice], structure: Structure, width: int) -> Choice:
    """`Bordered` if the last `width` rows and columns would fill the factors of the rest."""
    if width > MAX_BORDER or structure.reverse_only:
        whole = choose(structure)
        if isinstance(getattr(whole.method, "backend", None), AlgebraicMultigrid):
            raise ValueError(
                f"Multigrid() takes at most {MAX_BORDER} conserved quantities, and with them needs "
                f"forward derivatives of the residual. There are {width}. Use ij.Auto() or "
                "ij.Sparse()."
            )
        return whole
    core = _core_space(structure.domain)

    def detect(limit: int) -> scipy.sparse.csr_array | None:
        pattern = structure.detect(limit + 2 * width * core.size)
        return None if pattern is None else pattern[: core.size, : core.size]

    inner, reason = choose(
        dataclasses.replace(
            structure,
            domain=core,
            outputs=core,
            detect=shifting.with_diagonal(detect),
            singular=True,
        )
    )
    solves_fully = isinstance(inner, HostSparse) or (inner.traits.direct and inner.traits.inverts)
    if isinstance(inner, DenseLU) or not solves_fully:
        return choose(structure)
    return Choice(
        Bordered(shifting.Shifted(for_many_solves(inner), _factor_core)),
        f"{reason}; bordered by {width}",
    )


class _Data(NamedTuple):
    """`null` holds `M⁻¹U`, which is the null space of `A`, and `laws` holds `C`, both in rows."""

    core: Factors
    null: jax.Array
    laws: jax.Array
    schur: Any


@dataclass(frozen=True)
class Bordered(Method):
    """The border is the last array of the state."""

    core: shifting.Shifted

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(self.core.traits, direct=True, rtol=None, smooth_error=True)

    def factor(self, operator: Operator) -> Factors:
        core = _core(operator)
        space, zeros, own = core.domain, vectors.zeros_like(core.root), self.core.factor(core)
        rows, columns = own.row_weights, own.column_weights

        def border(transpose: bool) -> jax.Array:
            product = operator.true_product(transpose)
            units = jnp.eye(operator.root[-1].size, dtype=space.dtype)
            return jax.vmap(lambda unit: space.flatten(product([*zeros, unit])[:-1]))(units)

        slack, laws = border(False), border(True)
        null = jax.vmap(self._core_inverse(core, own, False))(slack)
        schur = lu.decompose(jnp.matmul(laws, null.T, precision="highest")).data
        # Each weighted row and column of the border has a 1-norm of one.
        law_sizes = jnp.sum(jnp.abs(laws) * space.flatten(columns)[None], axis=1)
        slack_sizes = jnp.sum(jnp.abs(slack) * space.flatten(rows)[None], axis=1)
        factors = Factors(
            _Data(own, null, laws, schur),
            [*rows, vectors.reciprocal(law_sizes)],
            [*columns, vectors.reciprocal(slack_sizes)],
        )
        return factors._replace(known=Known(condition=self._condition(operator, factors)))

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        data, core = factors.data, _core(operator)
        inverse = self._core_inverse(core, data.core, transpose)
        times = functools.partial(jnp.matmul, precision="highest")
        top, bottom = core.domain.flatten(b[:-1]), b[-1]
        if transpose:
            last = lu.solve(data.schur, times(data.null, top) - bottom, True)
            first = inverse(top - times(last, data.laws))
        else:
            first = inverse(top)
            last = lu.solve(data.schur, times(data.laws, first) - bottom, False)
            first = first - times(last, data.null)
        return [*core.domain.unflatten(first), last], 0

    def _core_inverse(
        self, core: Operator, factors: Factors, transpose: bool
    ) -> Callable[[jax.Array], jax.Array]:
        space, inner, data = core.domain, self.core.inner, factors.data
        matrix = shifting.shifted(core, data.diagonal)
        goal = Goal(0.0 if inner.traits.direct else _ITERATION_RTOL)
        return lambda b: space.flatten(
            inner.apply(matrix, data.inner, space.unflatten(b), transpose, goal)[0]
        )

    def _condition(self, operator: Operator, factors: Factors) -> jax.Array:
        """The shift makes any core regular, so a singular matrix shows as a solve that stalls."""
        rows, space = factors.row_weights, operator.domain
        x, left, *_ = refine(
            self, operator, factors, vectors.divide(vectors.probe(rows), rows), False
        )
        units = [1 / part for part in factors.column_weights]
        gain = shifting.weighted_sum(units[:-1], x[:-1]) / space.size
        allowed = space.eps * (_RESIDUAL_ROUNDINGS + _SOLUTION_ROUNDINGS * gain)
        solved = shifting.weighted_sum(rows, left) / space.size <= allowed
        return jnp.where(solved, gain, jnp.inf)


def _factor_core(inner: Method, core: Operator) -> Factors:
    rows, columns, _ = scale_map(core)
    shift = max(
        shifting.least_shift(core.domain.eps), 0 if inner.traits.direct else _ITERATION_SHIFT
    )
    diagonal = shifting.diagonal_for(core, shift, rows, columns)
    own = inner.factor(shifting.shifted(core, diagonal)).for_solves()
    return Factors(shifting.Shift(own, diagonal), rows, columns)


def _core_space(space: Space) -> Space:
    leaves = space.avals[:-1]
    return dataclasses.replace(space, treedef=jax.tree.structure([0] * len(leaves)), avals=leaves)


def _core(operator: Operator) -> Operator:
    space, zero = _core_space(operator.domain), jnp.zeros_like(operator.root[-1])

    def true_product(transpose: bool) -> LinearMap:
        product = operator.true_product(transpose)
        return lambda x: product([*x, zero])[:-1]

    return dataclasses.replace(
        operator, domain=space, codomain=space, root=operator.root[:-1], true_product=true_product
    )
