"""The matrix-free method of `Auto`: BiCGStab, and then GMRES if that stalls."""

from dataclasses import dataclass

from implicit_jax._base import only_where
from implicit_jax._linear.algebra import Operator, Vector
from implicit_jax._linear.iterative.bicgstab import BiCGStabMethod
from implicit_jax._linear.iterative.gmres import GMRESMethod
from implicit_jax._linear.method import Factors


@dataclass(frozen=True)
class BriskGMRES(GMRESMethod):
    """It stops at a rate of progress that could not reach the tolerance in the steps allowed."""

    required_progress = 0.98


@dataclass(frozen=True)
class Escalating(BiCGStabMethod):
    patient = False
    fallback: GMRESMethod | None

    @property
    def name(self) -> str:  # type: ignore[override]
        return "BiCGStab, then GMRES" if self.fallback else "BiCGStab"

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        return super().solve(operator, factors, b, transpose, rtol)

    def solve(
        self,
        operator: Operator,
        factors: Factors,
        b: Vector,
        transpose: bool,
        rtol: float = 0.0,
        guess: Vector | None = None,
    ) -> Vector:
        x, stalled = self.converge(operator, factors, b, transpose, rtol, guess)
        if (fallback := self.fallback) is None:
            return x
        return only_where(
            stalled, lambda: fallback.converge(operator, factors, b, transpose, rtol, x)[0], x
        )
