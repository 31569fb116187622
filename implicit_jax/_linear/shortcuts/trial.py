"""Methods that choose between an iteration and a factorisation, by a short trial of the first."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from implicit_jax._base.batching.members import member_count, only_where, zeros_like_result
from implicit_jax._linear.algebra import Operator, Vector, vectors
from implicit_jax._linear.host.host_sparse import HostSparse
from implicit_jax._linear.iterative.bicgstab import BiCGStabMethod
from implicit_jax._linear.iterative.cg import CGMethod
from implicit_jax._linear.iterative.krylov import KrylovMethod
from implicit_jax._linear.iterative.matrix_free import weigh
from implicit_jax._linear.method import Factors, Goal, Known, Method, Traits
from implicit_jax._linear.tolerances import iterative_rtol, singular_rtol

# The iteration keeps a matrix if a trial of this many steps reaches this relative residual.
_TRIAL_STEPS, _TRIAL_RTOL = 6, 0.1
# Building a dense `A` takes a product for each unknown. A trial may take this many times fewer.
_PRODUCTS_SAVED = 4
# An iteration's error is its residual times the gain of `A⁻¹`. Past this gain, LU is more accurate.
_MAX_GAIN = 1e3
# A trial passes if its true residual is within this factor of the tolerance.
_TRIAL_SLACK = 1.1


@dataclass(frozen=True)
class HostIfSlow(Method):
    """Solves on the host. It declines a matrix that passes the trial, or that the host declines."""

    host: HostSparse

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(self.host.traits, optional=True)

    def factor(self, operator: Operator) -> Factors:
        weights = weigh(operator)
        # The constant adds a smooth component, on which an iteration on a mesh converges slowly.
        b = [1 + part / 2 for part in vectors.probe(operator.root)]
        slow = ~_trial(BiCGStabMethod(None, _TRIAL_STEPS), operator, weights, b, _TRIAL_RTOL)[0]
        on_host = functools.partial(self.host.factor, operator)
        own = only_where(slow, on_host, zeros_like_result(on_host))
        assert own.usable is not None and own.rtol is not None
        return own._replace(
            row_weights=vectors.select(own.usable, own.row_weights, weights.row_weights),
            column_weights=vectors.select(own.usable, own.column_weights, weights.column_weights),
            rtol=own.rtol + ~own.usable,
            known=weights.known,
        )

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, Any]:
        return self.host.apply(operator, factors, b, transpose, goal)


@dataclass(frozen=True)
class IfQuick(Method):
    """An iteration, for a matrix on which it takes far fewer products than building `A` would.

    The trial is also the test for a singular `A`. It takes CG if `symmetric`, or BiCGStab.
    """

    symmetric: bool

    @property
    def traits(self) -> Traits:
        own = self._iteration(None).traits
        return dataclasses.replace(own, optional=True, screening=True)

    def _iteration(self, products: int | None) -> KrylovMethod:
        if self.symmetric:
            return CGMethod(None, products, positive=True)
        return BiCGStabMethod(None, products and products // 2)

    def factor(self, operator: Operator) -> Factors:
        weights, space = weigh(operator), operator.domain
        iteration, b = self._iteration(space.size // _PRODUCTS_SAVED), vectors.probe(operator.root)
        quick, x, steps = _trial(iteration, operator, weights, b, singular_rtol(space.size))
        gain = vectors.norm(vectors.divide(x, weights.column_weights)) / vectors.norm(b)
        products = steps * (1 if self.symmetric else 2)
        condition: Any = weights.known.condition
        return weights._replace(
            data=products.astype(space.dtype),
            # About `1/√n` of a random vector lies along the smallest singular vector.
            known=Known(condition=jnp.fmax(gain * space.size**0.5, condition)),
            usable=quick & (gain < _MAX_GAIN),
            rtol=jnp.asarray(max(iterative_rtol(space.eps) / 100, 16 * space.eps), space.dtype),
        )

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, Any]:
        # A real solve takes two or three times the trial's products. Where many right-hand sides
        # share `A`, as in a Jacobian, one LU is cheaper: no step is taken, and the next stage runs.
        rhs_count = member_count(b[0]) / member_count(factors.data)
        b = vectors.fill(3 * rhs_count * factors.data > operator.domain.size, 0, b)
        return self._iteration(operator.domain.size).apply(operator, factors, b, transpose, goal)


def _trial(
    iteration: KrylovMethod, operator: Operator, weights: Factors, b: Vector, rtol: float
) -> tuple[jax.Array, Vector, jax.Array]:
    """Whether `iteration` reaches about `rtol` on the weighted `b`, then its `x` and its steps."""
    transpose = not operator.supports(False)
    rows = weights.weights(transpose)
    x, steps = iteration.apply(operator, weights, vectors.divide(b, rows), transpose, Goal(rtol))
    residual = vectors.subtract(b, vectors.multiply(rows, operator.product(transpose)(x)))
    return vectors.norm(residual) <= _TRIAL_SLACK * rtol * vectors.norm(b), x, steps
