"""Divided differences of a scalar function, accurate at every gap down to zero.

A difference quotient loses digits as its points approach. There the Hermite-Genocchi formula takes
over: `f[a, b]` is the mean of `f'` on a segment, and `f[a, b, c]` half that of `f''` on a triangle.
Quadrature is used wherever it agrees with the quotient to within the quotient's rounding. So no
length scale is assumed, and a kink or a steep step between the points leaves the quotient in place.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from implicit_jax._base import all_equations, bind_equation, is_inexact
from implicit_jax._base.programs.jaxprs import PLAIN_CALLS, interpret
from implicit_jax._base.programs.program import stage

Scalar = Callable[[jax.Array], jax.Array]

# Each operation of `f` is taken to be right to this many `eps`.
_ULPS = 8


class _Rule(NamedTuple):
    """A quadrature rule, with barycentric nodes in rows."""

    nodes: np.ndarray
    weights: np.ndarray


# Both are exact to degree five: Gauss-Legendre on a segment, and Radon's rule on a triangle.
_SQRT_15 = 15**0.5
_SEGMENT = _Rule(0.5 + np.outer([-1, 0, 1], [1, -1]) * _SQRT_15 / 10, np.array([5, 8, 5]) / 18)
_TRIANGLE = _Rule(
    np.vstack(
        [
            np.full(3, 1 / 3),
            *(t + (1 - 3 * t) * np.eye(3) for t in (6 + np.r_[-_SQRT_15, _SQRT_15]) / 21),
        ]
    ),
    np.repeat([270, 155 - _SQRT_15, 155 + _SQRT_15], [1, 3, 3]) / 2400,
)


class Table(NamedTuple):
    """Divided differences, and bounds on their rounding errors."""

    values: jax.Array
    errors: jax.Array


def first_differences(f: Scalar, x: jax.Array) -> Table:
    """`f[xᵢ, xⱼ]`, for all pairs."""
    values, errors, slope_errors = jax.vmap(f)(x), _rounding(f, x), _rounding(_derivative(f), x)
    ends, noise = (x[:, None], x[None, :]), errors[:, None] + errors
    table, close = _choose(_derivative(f), _SEGMENT, ends, values - values[:, None], noise)
    gap = jnp.where(close, 1, jnp.abs(ends[1] - ends[0]))
    return Table(table, jnp.where(close, slope_errors[:, None] + slope_errors, noise / gap))


def second_differences(f: Scalar, x: jax.Array, first: Table, k: jax.Array) -> jax.Array:
    """`f[xᵢ, xₖ, xⱼ]`, for all pairs and one `k`. `x` must be in ascending order."""
    i, j = jnp.arange(len(x))[:, None], jnp.arange(len(x))
    # The quotient divides by the widest of the three gaps.
    low, high = jnp.minimum(jnp.minimum(i, j), k), jnp.maximum(jnp.maximum(i, j), k)
    middle = i + j + k - low - high
    change = first.values[middle, high] - first.values[low, middle]
    noise = first.errors[middle, high] + first.errors[low, middle]
    corners = x[low], x[middle], x[high]
    return _choose(_derivative(_derivative(f)), _TRIANGLE, corners, change, noise)[0]


def _choose(
    slope: Scalar, rule: _Rule, corners: Sequence[jax.Array], change: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The quotient `change / gap`, or quadrature where the two agree, and a mask of the latter."""
    start, gap = corners[0], corners[-1] - corners[0]

    def integral(offsets: list[jax.Array]) -> jax.Array:
        nodes, weights = (each.astype(start.dtype) for each in rule)
        moves = (nodes[:, 1 + m, None, None] * each for m, each in enumerate(offsets))
        samples = jnp.vectorize(slope)(start + sum(moves))
        return jnp.sum(weights[:, None, None] * samples, axis=0)

    offsets = [corner - start for corner in corners[1:]]
    close = (gap == 0) | (jnp.abs(integral(offsets) * gap - change) <= noise)
    # Distant corners may have a pole between them, whose NaN would get through `where` in reverse.
    near = integral([jnp.where(close, each, 0) for each in offsets])
    return jnp.where(close, near, change / jnp.where(close, 1, gap)), close


def _derivative(f: Scalar) -> Scalar:
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def _rounding(f: Scalar, x: jax.Array) -> jax.Array:
    """A bound on the rounding in each `f(x)`, by running error analysis (Higham, 2002).

    `eps |f(x)|` would miss cancellation inside `f`, as in `log(1 + x)` near zero. So this adds up
    the effects of a relative change in each value that `f` computes.
    """
    closed = stage(f, [jax.typeof(x[0])])[0]
    constants = lax.stop_gradient(closed.consts)
    count = 1 + sum(len(equation.outvars) for equation in all_equations(closed.jaxpr))

    def perturbed(x: jax.Array, changes: jax.Array) -> jax.Array:
        places = itertools.count()

        def perturb(value: Any) -> Any:
            if not is_inexact(aval := jax.typeof(value)):
                return value
            return value * (1 + changes[next(places)]).astype(aval.dtype)

        def apply(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
            if (inner := equation.params.get(PLAIN_CALLS.get(equation.primitive.name, ""))) is None:
                return list(map(perturb, bind_equation(equation, operands)))
            return interpret(inner, operands, apply)

        return interpret(core.ClosedJaxpr(closed.jaxpr, constants), [perturb(x)], apply)[0]

    def bound(x: jax.Array) -> jax.Array:
        effects = jax.jacfwd(functools.partial(perturbed, x))(jnp.zeros(count, x.dtype))
        return jnp.sum(jnp.where(jnp.isfinite(effects), jnp.abs(effects), 0))

    return _ULPS * float(jnp.finfo(x.dtype).eps) * jax.vmap(bound)(x)
