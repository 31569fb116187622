"""What the Krylov solvers share: options and scaling. The checked solve restarts them."""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax

from implicit_jax._linear.algebra import LinearMap, Operator, Vector, vectors
from implicit_jax._linear.iterative.matrix_free import ADVICE, weigh
from implicit_jax._linear.method import Factors, Goal, Method, Traits

_MAX_DEFAULT_STEPS = 20_000


class Round(NamedTuple):
    """One run of an iteration from zero, on a system whose weighted rows are about one in size.

    Attributes:
        product: `Ax`, unweighted.
        preconditioner: Approximates `A⁻¹`; `None` if the user gave none.
        row_weights, column_weights: Of the system being solved, which may be `Aᵀ`.
        b: The right-hand side, unweighted.
        target: The weighted residual norm to reach.
        max_steps: What is left of the budget.
    """

    product: LinearMap
    preconditioner: LinearMap | None
    row_weights: Vector
    column_weights: Vector
    b: Vector
    target: jax.Array
    max_steps: jax.Array

    def right_preconditioned(self) -> tuple[LinearMap, Vector, LinearMap]:
        """A system whose residual is the weighted true one, and the map from its solution."""

        def recover(z: Vector) -> Vector:
            if self.preconditioner is None:
                return vectors.multiply(self.column_weights, z)
            return self.preconditioner(vectors.divide(z, self.row_weights))

        def product(z: Vector) -> Vector:
            return vectors.multiply(self.row_weights, self.product(recover(z)))

        return product, vectors.multiply(self.row_weights, self.b), recover


@dataclass(frozen=True)
class KrylovMethod(Method):
    name: ClassVar[str]
    rtol: float | None = None
    max_steps: int | None = None

    @abc.abstractmethod
    def iterate(self, problem: Round) -> tuple[Vector, jax.Array]:
        """Return an approximate solution and the number of steps taken."""

    @property
    def traits(self) -> Traits:
        return Traits(
            self.name, advice=ADVICE, direct=False, matrix_free=True, krylov=True, rtol=self.rtol
        )

    def factor(self, operator: Operator) -> Factors:
        return weigh(operator)

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, jax.Array]:
        rows, columns = factors.weights(transpose), factors.weights(not transpose)
        # Squares of very small or large entries would leave the floating-point range.
        size = vectors.largest(vectors.multiply(rows, b))
        b = vectors.scale(vectors.reciprocal(size), b)
        target = goal.rtol * vectors.norm(vectors.multiply(rows, b))
        budget = self.max_steps or min(10 * operator.domain.nominal_size + 100, _MAX_DEFAULT_STEPS)
        product, preconditioner = operator.product(transpose), _preconditioner(operator, transpose)
        x, steps = self.iterate(
            Round(product, preconditioner, rows, columns, b, target, budget - goal.spent)
        )
        # An infinite `size` turns the solution to NaN, as it should be.
        return vectors.scale(size, x), steps


def _preconditioner(operator: Operator, transpose: bool) -> LinearMap | None:
    given = operator.preconditioner
    if given is None or not transpose:
        return given

    def transposed(vector: Vector) -> Vector:
        try:
            return jax.vjp(given, vectors.zeros_like(vector))[1](vector)[0]
        except (ValueError, NotImplementedError) as error:
            raise TypeError(
                "Reverse mode solves with Aᵀ, and JAX cannot transpose the preconditioner. Write "
                "it without callbacks and while loops, or give it a jax.custom_vjp rule."
            ) from error

    return transposed
