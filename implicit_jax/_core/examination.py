"""Estimates at a root: the Newton step, the condition number and the derivative's error.

They need only a method's `apply`. No solve is made if the root is exact to rounding and the method
has a closed form for the condition number.
"""

import math

import jax
import jax.numpy as jnp

from implicit_jax._base import on_mesh
from implicit_jax._base.batching.chunks import rarely
from implicit_jax._core import correction
from implicit_jax._core.equation import Point
from implicit_jax._core.system import Findings, System
from implicit_jax._linear.algebra import Operator, Vector, computed_together, term_sizes, vectors
from implicit_jax._linear.condition import conditioning
from implicit_jax._linear.method import Factors, Goal
from implicit_jax._linear.tolerances import (
    STEP_ROUNDINGS,
    beyond_rounding,
    is_double,
    rounding_level,
)

# The factor by which the Newton step may exceed its cheap estimate. A factorisation gives a bound
# or a sample of `A⁻¹`. An iterative solver has only the weights, but fails on any worse matrix.
_DIRECT_MARGIN, _ITERATIVE_MARGIN = 1e4, 1e9
# With the latter, an estimate that is only rounding needs no solve either, provided that it is this
# many times below the limit from `root_tol`.
_ROOT_TOL_MARGIN = 100
# The step is computed if its relative estimate, times the condition number, exceeds this.
_MAX_AMPLIFIED_STEP = 1e-3
# At a double root `newton` stops at about `rounding_level`. A lower level tells that from rounding.
_LEVEL_AFTER_NEWTON = 1 / 5


def examine(
    system: System,
    point: Point,
    operator: Operator,
    factors: Factors,
    *,
    reporting: bool = False,
    postponing: bool = False,
) -> Findings:
    """With `reporting` the user will see the results, so they must be estimates and not bounds.

    With `postponing` the solves for the Newton step are skipped, and flagged if they are needed.
    """
    traits, known, eps = system.method.traits, factors.known, system.state.eps
    thorough = reporting or system.thorough
    condition, gain, inverse_norm = conditioning(system.method, operator, factors, thorough)
    residual, rows = operator.residual(), factors.row_weights

    def terms() -> Vector:
        transpose = not operator.supports(False)
        return known.terms or term_sizes(operator.true_product(transpose), operator.root)

    checks_error = system.derivative_tol is not None and (traits.direct or operator.supports(False))
    # In float32, even rounding can move the root far enough to matter.
    unexplained = residual
    if checks_error and is_double(eps) and operator.supports(False):
        level = rounding_level(eps) * (_LEVEL_AFTER_NEWTON if system.converged else 1)
        unexplained = beyond_rounding(residual, terms(), level)
    weights = rows if traits.direct else rows + factors.column_weights
    root_size, residual_size, weighted, unexplained_size, unweighted = vectors.together(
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
        needed = guess > limit / _DIRECT_MARGIN
    else:
        resolved = jnp.minimum(STEP_ROUNDINGS * eps * root_size, limit / _ROOT_TOL_MARGIN)
        needed = guess > jnp.maximum(limit / _ITERATIVE_MARGIN, resolved)
    if checks_error:
        # If `A` is nearly singular, even float64 rounding can move the root far enough to matter.
        needed |= (unexplained_size > 0) | ~(condition * guess <= _MAX_AMPLIFIED_STEP * root_size)
    needed = (needed | reporting | bool(system.slack is not None)) & finite
    needed &= jnp.isfinite(residual_size) & (residual_size > 0)

    # The branch below reads these, and each would else take its own kernel.
    condition, guess, needed = computed_together([condition, guess, needed])

    error = on_mesh(jnp.zeros_like(guess))
    if not (traits.direct or operator.supports(False)):
        error += jnp.nan
    found = Findings(
        root_size, residual_size, guess, condition, inverse_norm, finite, error, None, None
    )
    if traits.truncated and reporting:
        return _within_budget(system, operator, factors, found)
    if not (checks_error or reporting or system.root_tol is not None or system.slack is not None):
        return found
    if postponing:
        return found._replace(postponed=needed)
    corrects = checks_error and not (system.converged or reporting)

    def take_step() -> tuple[tuple[jax.Array, jax.Array], Vector | None]:
        site = correction.Site(system, point, operator, factors, terms(), found, limit)
        step, figures = correction.find_step(site, reporting)
        if not corrects:
            return figures, None
        trusted = (figures[0] <= limit) & (figures[1] <= (system.derivative_tol or math.inf))
        return figures, vectors.fill(~trusted, 0, step)

    no_step = vectors.zeros_like(operator.root) if corrects else None
    (size, error), step = rarely(needed, take_step, ((guess, error), no_step))
    return found._replace(step=size, error=error, correction=step)


def _within_budget(
    system: System, operator: Operator, factors: Factors, found: Findings
) -> Findings:
    """The step by a truncated solve. The error is its relative residual on a random vector."""
    transpose, test = not operator.supports(False), vectors.probe(operator.root)
    rhs = vectors.each(lambda *pair: jnp.stack(pair), operator.residual(), test)
    both = jax.vmap(lambda b: system.method.apply(operator, factors, b, transpose, Goal())[0])(rhs)
    step, x = ([part[k] for part in both] for k in range(2))
    left = vectors.subtract(test, operator.product(transpose)(x))
    return found._replace(step=vectors.largest(step), error=vectors.norm(left) / vectors.norm(test))
