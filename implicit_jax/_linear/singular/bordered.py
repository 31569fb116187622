"""A singular sparse core with a few full rows and columns around it, as conservation laws give.

In `[[A, U], [C, 0]]`, full rows would defeat the colouring and fill the factors. So only the
shifted core is factored, the border is eliminated by blocks, and refinement mends the shift.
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
from implicit_jax._linear.direct.refinement import keeping_digits
from implicit_jax._linear.method import Choice, Factors, Findings, Question
from implicit_jax._linear.singular import shifted as shifting

# Each line of the border costs a solve and a full vector. More laws than this are local ones.
MAX_BORDER = 32


def fit_bordered(choose: Callable[[Structure], Choice], structure: Structure, width: int) -> Choice:
    """`Bordered` if the last `width` rows and columns would spoil a factorisation of the rest."""
    if width > MAX_BORDER or structure.reverse_only:
        return choose(structure)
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
    if isinstance(inner, DenseLU) or inner.pseudo_inverse or not inner.direct:
        return choose(structure)
    return Choice(Bordered(inner.for_many_solves()), f"{reason}; bordered by {width}")


class _Data(NamedTuple):
    """`null` holds `M⁻¹U`, which is the null space of `A`, and `laws` holds `C`, both in rows."""

    inner: Factors
    diagonal: Vector
    null: jax.Array
    laws: jax.Array
    schur: Any


@dataclass(frozen=True)
class Bordered(shifting.AroundShifted):
    """The border is the last array of the state."""

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        core = _core(operator)
        space, zeros = core.domain, vectors.zeros_like(core.root)
        rows, columns, _ = scale_map(core)
        diagonal = shifting.diagonal_for(core, shifting.least_shift(space.eps), rows, columns)
        inner = self.inner.factor(shifting.shifted(core, diagonal), None)[0]

        def border(transpose: bool) -> jax.Array:
            product = operator.true_product(transpose)
            units = jnp.eye(operator.root[-1].size, dtype=space.dtype)
            return jax.vmap(lambda unit: space.flatten(product([*zeros, unit])[:-1]))(units)

        slack, laws = border(False), border(True)
        null = jax.vmap(self._core_inverse(core, inner, diagonal, False))(slack)
        schur = lu.decompose(jnp.matmul(laws, null.T, precision="highest")).data
        # The weights of the border make its lines sum to one.
        law_sizes = jnp.sum(jnp.abs(laws) * space.flatten(columns)[None], axis=1)
        slack_sizes = jnp.sum(jnp.abs(slack) * space.flatten(rows)[None], axis=1)
        factors = Factors(
            _Data(inner, diagonal, null, laws, schur),
            [*rows, vectors.reciprocal(law_sizes)],
            [*columns, vectors.reciprocal(slack_sizes)],
        )
        return factors, None if question is None else self._examine(operator, factors, question)

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        inverse = functools.partial(self.estimate, operator, factors, transpose=transpose)
        return keeping_digits(operator, inverse, b, transpose)

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        return self._converge(operator, factors, transpose, b)[0]

    def _converge(
        self, operator: Operator, factors: Factors, transpose: bool, b: Vector
    ) -> tuple[Vector, jax.Array]:
        data, core = factors.data, _core(operator)
        inverse = self._core_inverse(core, data.inner, data.diagonal, transpose)
        times = functools.partial(jnp.matmul, precision="highest")

        def eliminate(side: Vector) -> Vector:
            top, bottom = core.domain.flatten(side[:-1]), side[-1]
            if transpose:
                last = lu.solve(data.schur, times(data.null, top) - bottom, True)
                first = inverse(top - times(last, data.laws))
            else:
                first = inverse(top)
                last = lu.solve(data.schur, times(data.laws, first) - bottom, False)
                first = first - times(last, data.null)
            return [*core.domain.unflatten(first), last]

        product, weights = operator.product(transpose), factors.weights(transpose)
        return shifting.converge(product, eliminate, b, b, weights, 64 * operator.domain.eps)

    def _core_inverse(
        self, core: Operator, inner: Factors, diagonal: Vector, transpose: bool
    ) -> Callable[[jax.Array], jax.Array]:
        space, shifted = core.domain, shifting.shifted(core, diagonal)
        return lambda b: space.flatten(
            self.inner.estimate(shifted, inner, space.unflatten(b), transpose)
        )

    def _examine(self, operator: Operator, factors: Factors, question: Question) -> Findings:
        """The shift makes any core regular, so a singular matrix shows as a solve that stalls."""
        rows, columns, residual = factors.weights(False), factors.weights(True), operator.residual()
        scattered = vectors.divide(vectors.probe(rows), rows)
        sides = [jnp.stack(pair) for pair in zip(scattered, residual, strict=True)]
        both, left = jax.vmap(functools.partial(self._converge, operator, factors, False))(sides)
        x, step = ([part[k] for part in both] for k in range(2))
        inverse_columns = [1 / part for part in columns]
        gain = shifting.weighted_sum(inverse_columns[:-1], x[:-1]) / operator.domain.size
        solved = left[0] <= operator.domain.eps * (1e3 + 8 * gain)
        return Findings(
            root_size=vectors.largest(operator.root[: question.measured]),
            residual_size=vectors.largest(residual),
            step=vectors.largest(step[: question.measured]),
            condition=jnp.where(solved, gain, jnp.inf),
            inverse_norm=jnp.zeros_like(gain),
            finite=vectors.every([part > 0 for part in rows + columns]),
            correction=step,
        )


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
