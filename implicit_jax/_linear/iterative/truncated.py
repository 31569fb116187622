"""Iterations that stop at a fixed number of products, for a cheap, approximate derivative.

The Neumann series is that of Liao et al., "Reviving and Improving Recurrent Back-Propagation"
(2018). Truncated CG is that of Rajeswaran et al., "Meta-Learning with Implicit Gradients" (2019).
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from implicit_jax._linear.algebra import Operator, Vector, vectors
from implicit_jax._linear.iterative.gmres import GMRESMethod
from implicit_jax._linear.iterative.krylov import KrylovMethod
from implicit_jax._linear.method import Factors, Goal, Known, Method, Traits


@dataclass(frozen=True)
class Truncated(Method):
    """`iteration`, or else the series `Σ (I - A)ᵏ b`, stopped after `products` products."""

    products: int
    iteration: KrylovMethod | None = None

    @property
    def traits(self) -> Traits:
        name = "the Neumann series" if self.iteration is None else self.iteration.name
        return Traits(name, direct=False, matrix_free=True, krylov=True, truncated=True)

    def factor(self, operator: Operator) -> Factors:
        ones = vectors.each(jnp.ones_like, operator.root)
        return Factors(None, ones, ones, Known(condition=jnp.zeros((), operator.domain.dtype)))

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        product, iteration = operator.product(transpose), self.iteration

        def inverse(rhs: Vector, spent: int = 0) -> Vector:
            if iteration is None:
                return rhs
            aim = Goal(iteration.traits.aim(operator.domain.eps), spent)
            return iteration.apply(operator, factors, rhs, transpose, aim)[0]

        # A term of the series takes one product, and so does each restart of GMRES.
        if isinstance(iteration, GMRESMethod):
            stride = iteration.restart + 1
            restarts = ((iteration.max_steps or self.products) - 1) // stride
        else:
            stride, restarts = 1, self.products if iteration is None else 0

        def restart(count: int, x: Vector) -> Vector:
            residual = vectors.subtract(b, product(x))
            return vectors.add_scaled(x, 1, inverse(residual, (count + 1) * stride))

        x = inverse(b)
        return lax.fori_loop(0, restarts, restart, x) if restarts else x, 0
