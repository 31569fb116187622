"""A check for residuals that decompose a matrix with repeated eigenvalues or singular values.

JAX's rules for `eigh` and `svd` divide by the gaps between these levels. In a residual that does
not depend on the basis, those terms cancel and leave rounding error divided by the gap. That is not
linear in the tangent, so it shows in `Ju + Jv - J(u + v)`, which kinks do not affect as they would
a finite difference.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from implicit_jax._base import is_inexact, is_tracer, only_where, select
from implicit_jax._base.programs.order import derivative_order
from implicit_jax._base.programs.program import Traced
from implicit_jax._core import Cause, Check, Evidence, Messages, Outcome, Verdict
from implicit_jax._core.linearise import random_tangents
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.solve import refine

_DIVIDE_BY_GAPS = {"eigh", "svd"}
# Primitives that divide by a small gap at first order only. They detect a misuse of their
# derivative themselves, but only in reverse mode.
VERIFIED_IN_REVERSE: set[str] = set()

# The relative error allowed in the derivative, and the tolerance of the solves that estimate it.
_MAX_ERROR, _SOLVE_RTOL = 0.01, 1e-2
# A nonlinearity of up to this many `eps` is put down to ordinary cancellation, and needs no solve.
_CANCELLATION_ROUNDINGS = 1000


def level_checks(residual: Traced) -> dict[Check, Any]:
    """The check with its data, which is the order of the derivative, if the residual needs it."""
    if residual.program.primitive_names.isdisjoint(_DIVIDE_BY_GAPS | VERIFIED_IN_REVERSE):
        return {}
    orders = (derivative_order(x) for x in residual.constants if is_tracer(x) and is_inexact(x))
    return {_HasAccurateRule(): functools.reduce(jnp.maximum, orders, jnp.int32(0))}


class _HasAccurateRule(Check):
    directional = True

    messages: ClassVar[Messages] = {
        Cause.REPEATED_LEVELS: (
            "the residual decomposes a matrix with repeated or close levels, and its derivative "
            "there is wrong by about {miss:.3g} of its size. For V f(Λ) Vᴴ, such as a smeared "
            "density or a square root, use ij.matrix_function(f, A). Otherwise decorate eigh with "
            "ij.implicit_eig(), and use the pairs of a cluster alike: through the sum of their "
            "values, or the projector on their vectors."
        ),
    }

    def run(self, evidence: Evidence, data: jax.Array) -> Outcome:
        nothing = jnp.zeros((), evidence.system.state.dtype)
        miss = only_where(data > 0, lambda: _miss(evidence, data).astype(nothing.dtype), nothing)
        return Verdict.of(miss > _MAX_ERROR, Cause.REPEATED_LEVELS, miss), {}


def _miss(evidence: Evidence, order: jax.Array) -> jax.Array:
    system, point, active, operator, *_ = evidence
    misses, maps = [jnp.zeros(())], []
    if operator.supports(False):
        maps.append((operator.true_product(False), operator.root))
        if any(active):
            apply_b = functools.partial(system.apply_b, point, active)
            maps.append((apply_b, select(point.arguments, active)))
    guarded = not system.residual.primitive_names.isdisjoint(VERIFIED_IN_REVERSE)
    for product, like in maps:
        misses.append(_noise(evidence, (order > 1) & (not guarded), product, like))
        if guarded:
            # A `while` loop in the residual allows forward mode alone.
            with contextlib.suppress(ValueError, NotImplementedError):
                pull = jax.linear_transpose(product, random_tangents(like))
                pulled = pull(vectors.probe(operator.residual()))[0]
                finite = vectors.every([jnp.isfinite(part) for part in pulled])
                misses.append(jnp.where(finite, 0, jnp.inf))
    return functools.reduce(jnp.maximum, misses)


def _noise(
    evidence: Evidence, second_order: jax.Array, product: Callable[[Any], Vector], like: list[Any]
) -> jax.Array:
    """The relative rounding error in `A⁻¹Ju`, or zero if ordinary cancellation explains it."""
    system, operator = evidence.system, evidence.operator
    eps = system.state.eps
    u, v, w = (random_tangents(like, seed) for seed in range(3))
    # Two trials, since the rounding of one may happen to be small.
    sums = [vectors.each(jnp.add, u, other) for other in (v, w)]
    images = jax.vmap(product)([jnp.stack(parts) for parts in zip(u, v, w, *sums, strict=True)])
    rhs = [jnp.concatenate([part[:1], part[0] + part[1:3] - part[3:]]) for part in images]

    def relative_noise(stack: Vector, floor: Any) -> jax.Array:
        sizes = jax.vmap(vectors.largest)(stack)
        return jnp.where(sizes[1:].max() == 0, 0, sizes[1:].max() / (sizes[0] + floor))

    def error_in_root() -> jax.Array:
        solve = functools.partial(refine, system.method, operator, evidence.factors)
        moves = jax.vmap(lambda b: solve(b, False, _SOLVE_RTOL).x)(rhs)
        miss = relative_noise(moves, eps**0.5 * vectors.largest(operator.root))
        # A second derivative divides by the gap once more. A first derivative that should be zero
        # is all rounding error, so here the error is measured against the size of the root.
        gain = jnp.minimum(roundings, relative_noise(moves, vectors.largest(operator.root)) / eps)
        miss = jnp.where(second_order, jnp.maximum(miss, eps * gain**2), miss)
        return jnp.where(jnp.isnan(miss), jnp.inf, miss)

    roundings = relative_noise(rhs, 0) / eps
    return only_where(
        ~(roundings <= _CANCELLATION_ROUNDINGS), error_in_root, jnp.zeros_like(roundings)
    )
