"""What the Krylov solvers share: options, scaling, and restarts on the true residual."""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import on_mesh
from implicit_jax._linear.algebra import LinearMap, Operator, Vector, vectors
from implicit_jax._linear.iterative.matrix_free import MatrixFreeMethod
from implicit_jax._linear.method import Factors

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


class _Progress(NamedTuple):
    x: Vector
    residual: Vector
    norm: jax.Array
    steps: jax.Array
    improving: jax.Array


@dataclass(frozen=True)
class KrylovMethod(MatrixFreeMethod):
    # Another round follows only if the last one shrank the true residual by this factor.
    required_progress: ClassVar[float] = 0.5
    rtol: float | None
    max_steps: int | None

    @abc.abstractmethod
    def iterate(self, problem: Round) -> tuple[Vector, jax.Array]:
        """Return an approximate solution and the number of steps taken."""

    def tolerance(self, eps: float) -> float:
        return 2 * self.own_rtol(eps)

    def own_rtol(self, eps: float) -> float:
        return self.rtol or (1e-10 if eps < 1e-10 else 2e-6)

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        return self.converge(operator, factors, b, transpose, rtol)[0]

    def converge(
        self,
        operator: Operator,
        factors: Factors,
        b: Vector,
        transpose: bool,
        rtol: float,
        guess: Vector | None = None,
    ) -> tuple[Vector, jax.Array]:
        """Return the best solution found, and whether it falls short of the tolerance.

        The residual that a recurrence tracks drifts from the true one, and a recurrence can
        break down. Both are mended by starting again from the true residual.
        """
        rows, columns = factors.weights(transpose), factors.weights(not transpose)
        product, preconditioner = operator.product(transpose), _preconditioner(operator, transpose)
        # Squares of very small or large entries would leave the floating-point range.
        size = vectors.largest(vectors.multiply(rows, b))
        b = vectors.scale(vectors.reciprocal(size), b)
        initial = vectors.norm(vectors.multiply(rows, b))
        target = max(rtol, self.own_rtol(operator.domain.eps)) * initial
        budget = self.max_steps or min(10 * operator.domain.nominal_size + 100, _MAX_DEFAULT_STEPS)

        def measure(x: Vector) -> tuple[Vector, Vector, jax.Array]:
            residual = vectors.subtract(b, product(x))
            return x, residual, vectors.norm(vectors.multiply(rows, residual))

        def unfinished(now: _Progress) -> jax.Array:
            return (now.norm > target) & (now.steps < budget) & now.improving

        def run_round(now: _Progress) -> _Progress:
            correction, steps = self.iterate(
                Round(
                    product, preconditioner, rows, columns, now.residual, target, budget - now.steps
                )
            )
            x, residual, norm = measure(vectors.each(jnp.add, now.x, correction))
            better = norm < now.norm
            return _Progress(
                vectors.select(better, x, now.x),
                residual,
                jnp.where(better, norm, now.norm),
                now.steps + steps,
                norm < self.required_progress * now.norm,
            )

        start = _Progress(vectors.zeros_like(b), b, initial, jnp.int32(0), jnp.bool_(True))
        if guess is not None:
            start = _Progress(*measure(vectors.scale(vectors.reciprocal(size), guess)), *start[3:])
        end = lax.while_loop(unfinished, run_round, on_mesh(start))
        # An infinite `size` turns the solution to NaN, as it should be.
        return vectors.scale(size, end.x), end.norm > target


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
