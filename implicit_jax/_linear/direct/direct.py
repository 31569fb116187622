"""What all factorisations share: they work on flat arrays."""

import abc
from typing import Any, NamedTuple

import jax

from implicit_jax._linear.algebra import Operator, Vector
from implicit_jax._linear.method import Factors, Goal, Known, Method


class MatrixFactors(NamedTuple):
    """`Factors` and what is `Known`, on flat arrays. Of an array of bounds, the largest counts."""

    data: Any
    row_weights: jax.Array
    column_weights: jax.Array
    terms: jax.Array | None = None
    condition: jax.Array | None = None
    inverse_bound: jax.Array | None = None
    usable: jax.Array | None = None


class DirectMethod(Method):
    @abc.abstractmethod
    def decompose(self, operator: Operator, sizes: jax.Array) -> MatrixFactors:
        """`sizes` is `|y|`, from which `terms = |A||y|` is computed."""

    @abc.abstractmethod
    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array: ...

    def factor(self, operator: Operator) -> Factors:
        domain, codomain = operator.domain, operator.codomain
        found = self.decompose(operator, abs(domain.flatten(operator.root)))
        terms = None if found.terms is None else codomain.unflatten(found.terms)
        return Factors(
            found.data,
            codomain.unflatten(found.row_weights),
            domain.unflatten(found.column_weights),
            Known(terms, found.condition, found.inverse_bound),
            usable=found.usable,
        )

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        source, target = operator.spaces(transpose)
        return source.unflatten(self.solve_flat(factors.data, target.flatten(b), transpose)), 0
