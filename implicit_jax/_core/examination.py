"""The one examination of a point: the Newton step, the condition, and the derivative's error.

It needs only a method's `apply`. On a root that is exact to rounding, with a method that has a
closed form for the condition, it makes no solve at all.
"""

import math

import jax
import jax.numpy as jnp

from implicit_jax._base import on_mesh
from implicit_jax._base.batching.turns import rarely
from implicit_jax._core import correction
from implicit_jax._core.equation import Point
from implicit_jax._core.system import Findings, System
from implicit_jax._linear.algebra import Operator, Vector, packed, vectors
from implicit_jax._linear.condition import conditioning
from implicit_jax._linear.method import Factors, Goal
from implicit_jax._linear.tolerances import beyond_rounding, is_double, rounding_level

# How far the Newton step may exceed the guess at it. A factorisation has a bound or a sample of
# `A⁻¹` to go by. An iteration has only the weights, but can solve no worse a matrix than this.
_DIRECT_DOUBT, _ITERATIVE_DOUBT = 1e4, 1e9
# At a double root `newton` stops at about `rounding_level`, which must not pass for rounding.
_AFTER_NEWTON = 1 / 5


def examine(
    system: System,
    point: Point,
    operator: Operator,
    factors: Factors,
    *,
    reporting: bool = False,
    postponing: bool = False,
) -> Findings:
    """`reporting` says that the user will see the figures, so that bounds will not do.

    `postponing` leaves out the solves for the Newton step, and tells whether they are needed.
    """
    traits, known, eps = system.method.traits, factors.known, system.state.eps
    thorough = reporting or system.thorough
    condition, gain, inverse_norm = conditioning(system.method, operator, factors, thorough)
    residual, rows = operator.residual(), factors.row_weights

    def terms() -> Vector:
        flip = not operator.supports(False)
        return known.terms or vectors.term_sizes(operator.true_product(flip), operator.root)

    judged = system.derivative_tol is not None and (traits.direct or operator.supports(False))
    # In float32, even rounding can move the root far enough to matter.
    unexplained = residual
    if judged and is_double(eps) and operator.supports(False):
        level = rounding_level(eps) * (_AFTER_NEWTON if system.converged else 1)
        unexplained = [
            beyond_rounding(*pair, level) for pair in zip(residual, terms(), strict=True)
        ]
    weights = rows if traits.direct else rows + factors.column_weights
    root_size, residual_size, weighted, rough, unweighted = vectors.together(
        [
            system.measured_part(operator.root),
            residual,
            vectors.multiply(rows, residual),
            unexplained,
            [jnp.where(part > 0, 0, jnp.ones_like(part)) for part in weights],
        ]
    )
    finite = unweighted == 0 if known.finite is None else known.finite
    guess = jnp.where(weighted == 0, 0, gain * weighted)
    limit = (math.inf if system.root_tol is None else system.root_tol) * (1 + root_size)
    if traits.direct and traits.inverts:
        needed = guess > limit / _DIRECT_DOUBT
    else:
        resolved = jnp.minimum(16 * eps * root_size, limit / 100)
        needed = guess > jnp.maximum(limit / _ITERATIVE_DOUBT, resolved)
    if judged:
        # Near a singular `A`, so can rounding in float64.
        needed |= (rough > 0) | ~(condition * guess <= 1e-3 * root_size)
    needed = (needed | reporting | bool(system.slack is not None)) & finite
    needed &= jnp.isfinite(residual_size) & (residual_size > 0)

    error = on_mesh(jnp.zeros_like(guess))
    if not (traits.direct or operator.supports(False)):
        error += jnp.nan
    found = Findings(
        root_size, residual_size, guess, condition, inverse_norm, finite, error, None, None
    )
    if traits.truncated and reporting:
        return _within_budget(system, operator, factors, found)
    if not (judged or reporting or system.root_tol is not None or system.slack is not None):
        return found
    if postponing:
        return found._replace(postponed=needed)
    corrects = judged and not (system.converged or reporting)

    def take_step() -> tuple[jax.Array, Vector | None]:
        site = correction.Site(system, point, operator, factors, terms, found)
        step, figures = correction.follow(site, reporting)
        if not corrects:
            return figures, None
        trusted = (figures[0] <= limit) & (figures[1] <= (system.derivative_tol or math.inf))
        return figures, vectors.fill(~trusted, 0, step)

    nothing = on_mesh(vectors.zeros_like(operator.root)) if corrects else None
    (size, error), step = rarely(needed, take_step, (packed([guess, error], guess.dtype), nothing))
    return found._replace(step=size, error=error, correction=step)


def _within_budget(
    system: System, operator: Operator, factors: Factors, found: Findings
) -> Findings:
    """The step by a truncated solve. The error is what such a solve leaves of a test vector."""
    flip, test = not operator.supports(False), vectors.probe(operator.root)
    sides = vectors.each(lambda *pair: jnp.stack(pair), operator.residual(), test)
    both = jax.vmap(lambda b: system.method.apply(operator, factors, b, flip, Goal())[0])(sides)
    step, x = ([part[k] for part in both] for k in range(2))
    left = vectors.subtract(test, operator.product(flip)(x))
    return found._replace(step=vectors.largest(step), error=vectors.norm(left) / vectors.norm(test))
