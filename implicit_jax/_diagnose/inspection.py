"""The numbers that describe one equation at its root."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._core import Point, System, Verdict
from implicit_jax._core.derivative.factor import run_checks
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.solve import refine

_POWER_STEPS = 10
_INVERSE_STEPS = 2
_ROUGH_RTOL = 1e-6


@functools.partial(jax.jit, static_argnums=0)
def measure(system: System, point: Point) -> tuple[dict[str, jax.Array], Verdict]:
    """The figures of a `Report`, by the names of its fields, and the verdict."""
    operator, method = system.operator(point), system.method
    factors, findings, verdict, _, figures = run_checks(system, point, (), reporting=True)
    condition = unknown = jnp.array(jnp.nan, system.state.dtype)
    if operator.supports(False) and operator.supports(True) and not method.traits.truncated:
        start = vectors.probe(operator.root)

        def inverse(transpose: bool, b: Vector) -> Vector:
            return refine(method, operator, factors, b, transpose, _ROUGH_RTOL).x

        forward, backward = (functools.partial(inverse, each) for each in (False, True))
        norm = _largest_gain(operator.product(False), operator.product(True), start, _POWER_STEPS)
        condition = norm * _largest_gain(backward, forward, start, _INVERSE_STEPS)
        condition = jnp.where(condition > 0, jnp.maximum(condition, 1), jnp.inf)
    scaled = findings.condition if method.traits.direct else unknown
    if method.traits.screening and factors.usable is not None:
        figures["declined"] = ~factors.usable
    return {**figures, "condition": condition, "scaled_condition": scaled}, verdict


def _largest_gain(
    apply: Callable[[Vector], Vector],
    adjoint: Callable[[Vector], Vector],
    start: Vector,
    steps: int,
) -> jax.Array:
    """The largest singular value of a linear map, from below, by the power method."""

    def normalised(vector: Vector) -> tuple[Vector, jax.Array]:
        peak = vectors.largest(vector)
        length = peak * vectors.norm(vectors.scale(1 / peak, vector))
        return vectors.scale(1 / length, vector), length

    def step(_: int, carried: tuple[Vector, jax.Array]) -> tuple[Vector, jax.Array]:
        return normalised(adjoint(normalised(apply(carried[0]))[0]))

    return lax.fori_loop(0, steps, step, normalised(start))[1]
