"""An iteration and a direct method, of which the matrix decides which one runs."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from implicit_jax._base import on_mesh, only_where
from implicit_jax._base.members import where_or_zeros
from implicit_jax._base.turns import one_by_one
from implicit_jax._linear.algebra import Operator, Pattern, Vector, vectors
from implicit_jax._linear.host.backend import Kind
from implicit_jax._linear.host.host_sparse import HostSparse
from implicit_jax._linear.iterative.bicgstab import BiCGStabMethod
from implicit_jax._linear.iterative.matrix_free import MatrixFreeMethod, findings_by_probes
from implicit_jax._linear.method import Advice, Factors, Findings, Method, Question

# A matrix is left to the iteration if a trial of so many steps leaves at most this share.
_TRIAL_STEPS, _TRIAL_SHARE = 6, 0.1


@dataclass(frozen=True)
class Rescued(MatrixFreeMethod):
    """A solve that the `iteration` does not finish is done again by `rescue`."""

    iteration: MatrixFreeMethod
    rescue: Method

    @property
    def name(self) -> str:
        return f"{self.iteration.name}, then {self.rescue.name}"

    @property
    def calls_host(self) -> bool:
        return self.rescue.calls_host

    def tolerance(self, eps: float) -> float | None:
        return self.iteration.tolerance(eps)

    def weigh(self, operator: Operator) -> tuple[Factors, jax.Array]:
        return self.iteration.weigh(operator)

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        return self.iteration.estimate(operator, factors, b, transpose, rtol)

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        x = self.iteration.solve(operator, factors, b, transpose, rtol)
        # The rescue is needed if `x` leaves more of `b` than rounding explains.
        eps, weights = operator.domain.eps, factors.weights(transpose)
        size = vectors.largest(vectors.multiply(weights, b))

        def share(vector: Vector) -> jax.Array:
            return vectors.norm(
                vectors.scale(vectors.reciprocal(size), vectors.multiply(weights, vector))
            )

        left = share(vectors.subtract(operator.product(transpose)(x), b))
        rounding = (
            16
            * eps
            * share(vectors.divide(vectors.divide(x, factors.weights(not transpose)), weights))
        )
        allowed = max(2 * rtol, self.tolerance(eps) or 0) * share(b)
        stalled = ~(left <= allowed + jnp.minimum(rounding, eps**0.25 * share(b))) & jnp.isfinite(
            size
        )

        def again(b: Vector) -> Vector:
            own = self.rescue.factor(operator, None)[0]
            return self.rescue.estimate(operator, own, b, transpose, rtol)

        def rescued() -> Vector:
            found = one_by_one(again, b)
            return vectors.select(jnp.isfinite(vectors.largest(found)), found, x)

        return only_where(stalled, rescued, x)


@dataclass(frozen=True)
class TrialFirst(Method):
    """A sparse matrix goes to the host, unless a short trial shows that iterating is quicker.

    The data of its factors are those of the host, of kind `NOTHING` if it is not used.
    """

    calls_host = True
    direct = False
    host: HostSparse
    device: Rescued

    @property
    def name(self) -> str:
        return self.host.name

    def name_for(self, pattern: Pattern | None) -> str:
        return self.host.name_for(pattern)

    @property
    def advice(self) -> Advice:
        return self.host.advice

    def tolerance(self, eps: float) -> float:
        return self.host.tolerance(eps)

    def solved_on_host(self, factors: Factors) -> jax.Array:
        return factors.data.kind != Kind.NOTHING

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        space, (weights, empty) = operator.domain, self.device.weigh(operator)
        transpose = not operator.supports(False)
        # The constant is the smooth part that a mesh is slow to resolve.
        trial = [1 + part / 2 for part in vectors.probe(operator.root)]
        trial = vectors.divide(trial, weights.weights(transpose))
        iteration = BiCGStabMethod(None, _TRIAL_STEPS)
        slow = iteration.converge(operator, weights, trial, transpose, _TRIAL_SHARE)[1]

        def on_host() -> tuple[Factors, jax.Array]:
            found = self.host.decompose(operator)
            factors = self.host.conclude(operator, found, None)[0]
            return factors, self.host.condition(operator, found, question) if question else zero

        zero = on_mesh(jnp.zeros((), space.dtype))
        factors, condition = where_or_zeros(slow, on_host)
        used = factors.data.kind != Kind.NOTHING
        factors = Factors(
            factors.data,
            *(vectors.select(used, factors.weights(t), weights.weights(t)) for t in (False, True)),
        )
        if question is None:
            return factors, None
        findings = findings_by_probes(self, operator, factors, question)
        return factors, findings._replace(condition=jnp.where(empty & ~used, jnp.inf, condition))

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        return self._either("estimate", operator, factors, b, transpose, rtol)

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        return self._either("solve", operator, factors, b, transpose, rtol)

    def _either(
        self,
        how: str,
        operator: Operator,
        factors: Factors,
        b: Vector,
        transpose: bool,
        rtol: float,
    ) -> Vector:
        x, used = vectors.zeros_like(b), factors.data.kind != Kind.NOTHING
        for method, chosen in ((self.host, used), (self.device, ~used)):
            # In a batch both may run, and then each has nothing to do for the other's members.
            side = vectors.fill(~chosen, 0, b)
            solve = functools.partial(
                getattr(method, how), operator, factors, side, transpose, rtol
            )
            x = only_where(chosen, solve, x)
        return x
