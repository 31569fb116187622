"""The matrix-free method of `Auto`: each stage runs only if the one before falls short.

A well-scaled float64 system is first solved in float32, in rounds that restart from the true
float64 residual. So precision costs nothing in accuracy. Then come BiCGStab and GMRES.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base.devices import on_mesh
from implicit_jax._base.members import only_where
from implicit_jax._linear import vectors
from implicit_jax._linear.bicgstab import BiCGStabMethod, bicgstab
from implicit_jax._linear.gmres import GMRESMethod
from implicit_jax._linear.matrix_free import STEP_RTOL
from implicit_jax._linear.method import Factors
from implicit_jax._linear.narrow import in_float32, narrowed
from implicit_jax._linear.operator import LinearMap, Operator
from implicit_jax._linear.scaling import even_weights
from implicit_jax._linear.space import Vector

# What a round in float32 aims for, the steps that it may take, and what it must gain.
_ROUND_RTOL, _ROUND_STEPS, _ROUND_PROGRESS = 5e-6, 200, 1e-2


class _Refined(NamedTuple):
    x: Vector
    residual: Vector
    norm: jax.Array
    promising: jax.Array


@dataclass(frozen=True)
class Escalating(BiCGStabMethod):
    """The state of its factors says whether to start in float32. It is `None` if that cannot be."""

    name: ClassVar[str] = "BiCGStab, then GMRES"
    fallback: GMRESMethod

    def weigh(self, operator: Operator) -> tuple[Factors, jax.Array]:
        thorough = super().weigh
        if operator.domain.eps > 1e-10 or not (
            operator.supports(False) and operator.supports(True)
        ):
            return thorough(operator)
        product, transposed = (
            in_float32(operator.product(t), operator.root) for t in (False, True)
        )
        if product is None or transposed is None:
            return thorough(operator)
        *weights, even = even_weights(product, transposed, narrowed(operator.root))
        ones = vectors.each(jnp.ones_like, operator.root)
        found = (
            Factors(
                None, *(vectors.scale(each.astype(operator.domain.dtype), ones) for each in weights)
            ),
            jnp.bool_(False),
        )
        factors, empty = only_where(~even, lambda: thorough(operator), on_mesh(found))
        return factors._replace(state=even), empty

    def estimate(self, operator: Operator, factors: Factors, b: Vector, transpose: bool) -> Vector:
        # Two digits seldom need the other stages, which take long to compile.
        return super().solve(operator, factors, b, transpose, STEP_RTOL)

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        def in_full_precision(guess: Vector | None) -> Vector:
            x, stalled = self.converge(operator, factors, b, transpose, rtol, guess)
            return only_where(
                stalled,
                lambda: self.fallback.converge(operator, factors, b, transpose, rtol, x)[0],
                x,
            )

        if factors.state is None:
            return in_full_precision(None)
        wanted = max(rtol, self.own_rtol(operator.domain.eps))
        x, reached = _refine(operator.product(transpose), b, wanted, factors.state)
        return only_where(~reached, lambda: in_full_precision(x), x)


def _refine(
    product: LinearMap, b: Vector, rtol: float, even: jax.Array
) -> tuple[Vector, jax.Array]:
    """The best solution from rounds in float32, and whether it is within `rtol`."""
    rough = in_float32(product, b)
    assert rough is not None
    size = vectors.largest(b)
    b = vectors.scale(vectors.reciprocal(size), b)
    initial = vectors.norm(b)
    target = rtol * initial

    def run_round(now: _Refined) -> _Refined:
        aim = jnp.maximum(target / now.norm, _ROUND_RTOL).astype(jnp.float32)
        side = narrowed(vectors.scale(1 / now.norm, now.residual))
        correction = bicgstab(rough, side, aim, _ROUND_STEPS)[0]
        x = vectors.add_scaled(now.x, now.norm, [part.astype(size.dtype) for part in correction])
        residual = vectors.subtract(b, product(x))
        norm = vectors.norm(residual)
        promising = norm < _ROUND_PROGRESS * now.norm
        return _Refined(vectors.select(norm < now.norm, x, now.x), residual, norm, promising)

    start = _Refined(vectors.zeros_like(b), b, initial, even)
    end = lax.while_loop(lambda now: now.promising & (now.norm > target), run_round, on_mesh(start))
    return vectors.scale(size, end.x), end.norm <= target
