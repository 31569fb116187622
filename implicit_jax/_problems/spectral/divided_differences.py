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

from implicit_jax._base import all_equations, bind_equation, is_inexact, select
from implicit_jax._base.programs.jaxprs import entered, interpret
from implicit_jax._base.programs.program import Program, merge
from implicit_jax._linear.algebra import vectors

Scalar = Callable[[jax.Array], jax.Array]
# It is called like a `Program`, with the constants that it closes over and a list of inputs.
_Function = Callable[[Sequence[Any], Sequence[Any]], list[Any]]
# Makes a function, or one of its derivatives, into a function of the eigenvalue alone.
_Form = Callable[[_Function, Sequence[Any]], Scalar]

# Each operation of `f` is taken to be right to this many `eps`.
_ULPS = 8
# The slopes inside a narrow gap are taken to vary by at most this many times those at its ends.
_SLOPE_MARGIN = 4
# A factor that moves a constant off a special value, such as an exponent of one.
_NEARBY = 1.000977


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
    """Divided differences, and bounds on their rounding errors.

    Attributes:
        far: The pairs for which quadrature would be wrong once a constant is differentiated.
    """

    values: jax.Array
    errors: jax.Array
    far: jax.Array


def first_differences(f: Program, constants: Sequence[Any], x: jax.Array) -> Table:
    """`f[xᵢ, xⱼ]`, for all pairs."""
    far = _far_for_constants(f, constants, x)
    segments = _segments(f, constants, x, _value)
    table, close = _choose(segments, far)
    gap = jnp.where(close, 1, jnp.abs(x - x[:, None]))
    slope_errors = _rounding(f, constants, x, _slope)
    errors = jnp.where(close, slope_errors[:, None] + slope_errors, segments.noise / gap)
    return Table(table, errors, far)


def second_differences(
    f: Program, constants: Sequence[Any], x: jax.Array, first: Table, k: jax.Array
) -> jax.Array:
    """`f[xᵢ, xₖ, xⱼ]`, for all pairs and one `k`. `x` must be in ascending order."""
    i, j = jnp.arange(len(x))[:, None], jnp.arange(len(x))
    # The quotient divides by the widest of the three gaps.
    low, high = jnp.minimum(jnp.minimum(i, j), k), jnp.maximum(jnp.maximum(i, j), k)
    middle = i + j + k - low - high
    change = first.values[middle, high] - first.values[low, middle]
    noise = first.errors[middle, high] + first.errors[low, middle]
    curvature = _derivative(_slope(f, constants))
    triangles = _Simplices(curvature, _TRIANGLE, (x[low], x[middle], x[high]), change, noise)
    return _choose(triangles, first.far[low, high])[0]


class _Simplices(NamedTuple):
    """Each divided difference is `change / gap`, and also the integral of `slope` by `rule`."""

    slope: Scalar
    rule: _Rule
    corners: Sequence[jax.Array]
    change: jax.Array
    noise: jax.Array

    @property
    def gap(self) -> jax.Array:
        return self.corners[-1] - self.corners[0]

    def integral(self, spread: Any = True) -> jax.Array:
        """Where `spread` is false, all nodes are at the first corner."""
        start = self.corners[0]
        nodes, weights = (each.astype(start.dtype) for each in self.rule)
        offsets = [jnp.where(spread, corner - start, 0) for corner in self.corners[1:]]
        moves = (nodes[:, 1 + m, None, None] * each for m, each in enumerate(offsets))
        samples = jnp.vectorize(self.slope)(start + sum(moves))
        return jnp.sum(weights[:, None, None] * samples, axis=0)

    def excess(self) -> jax.Array:
        """By how much quadrature and the quotient differ beyond rounding. It may be NaN."""
        start, end, eps = self.corners[0], self.corners[-1], jnp.finfo(self.gap.dtype).eps
        mismatch = jnp.abs(self.integral() * self.gap - self.change)
        # `noise` is too low if one primitive or custom rule loses digits. By the mean value theorem
        # the true quotient is among the slopes, so a small mismatch far outside them is noise too.
        variation = jnp.abs(jnp.vectorize(self.slope)(end) - jnp.vectorize(self.slope)(start))
        narrow = jnp.abs(self.gap) <= eps ** (1 / 3) * jnp.abs(start)
        unexplained = narrow & (mismatch > _SLOPE_MARGIN * variation * jnp.abs(self.gap))
        return mismatch - self.noise * jnp.where(unexplained, eps**-0.5, 1)


def _segments(f: Program, constants: Sequence[Any], x: jax.Array, form: _Form) -> _Simplices:
    scalar, errors = form(f, constants), _rounding(f, constants, x, form)
    values = jax.vmap(scalar)(x)
    change, noise = values - values[:, None], errors[:, None] + errors
    return _Simplices(_derivative(scalar), _SEGMENT, (x[:, None], x[None, :]), change, noise)


def _choose(simplices: _Simplices, far: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The quotient, or quadrature where the two agree, and a mask of the latter."""
    gap = simplices.gap
    close = (gap == 0) | ((simplices.excess() <= 0) & ~far)
    # Distant corners may have a pole between them, whose NaN would get through `where` in reverse.
    near = simplices.integral(close)
    return jnp.where(close, near, simplices.change / jnp.where(close, 1, gap)), close


def _far_for_constants(f: Program, constants: Sequence[Any], x: jax.Array) -> jax.Array:
    """The pairs at which quadrature fails for the derivative of `f` in one of its constants.

    At `p = 0` it is exact for `x + p log(x)` over any gap, but not for the derivative in `p`. The
    constants are moved a little, so that this also shows a term in `p²`.
    """
    floating = [is_inexact(jax.typeof(each)) for each in constants]
    if not any(floating):
        return jnp.zeros((len(x), len(x)), bool)
    moved = [
        jnp.where(each == 0, jnp.finfo(each.dtype).tiny ** 0.25, each * _NEARBY)
        for each in map(jnp.asarray, lax.stop_gradient(select(constants, floating)))
    ]

    def far(number: jax.Array) -> jax.Array:
        dots = [jnp.where(number == k, each, 0) for k, each in enumerate(vectors.probe(moved))]

        def form(fn: _Function, fixed: Sequence[Any]) -> Scalar:
            return lambda x: jax.jvp(
                lambda own: fn(merge(floating, own, fixed), [x])[0], (moved,), (dots,)
            )[1]

        return _segments(f, constants, x, form).excess() > 0

    return jnp.any(jax.vmap(far)(jnp.arange(len(moved))), axis=0)


def _value(f: _Function, constants: Sequence[Any]) -> Scalar:
    return lambda x: f(constants, [x])[0]


def _slope(f: _Function, constants: Sequence[Any]) -> Scalar:
    return _derivative(_value(f, constants))


def _derivative(f: Scalar) -> Scalar:
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def _rounding(f: Program, constants: Sequence[Any], x: jax.Array, form: _Form) -> jax.Array:
    """A bound on the rounding in `form` of `f`, by running error analysis (Higham, 2002).

    `eps |f(x)|` would miss cancellation inside `f`, as in `log(1 + x)` near zero. So this adds up
    the effects of a relative change in each value that `f` computes.
    """
    count = 1 + sum(len(equation.outvars) for equation in all_equations(f.jaxpr))

    def perturbed(changes: jax.Array, fixed: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        places = itertools.count()
        # What follows a `stop_gradient`, such as a solver, may have no derivative.
        stopped: set[core.Var] = set()

        def perturb(value: Any) -> Any:
            if not is_inexact(aval := jax.typeof(value)):
                return value
            return value * (1 + changes[next(places)]).astype(aval.dtype)

        def apply(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
            variables = [atom for atom in equation.invars if isinstance(atom, core.Var)]
            if equation.primitive.name == "stop_gradient" or stopped.issuperset(variables):
                stopped.update(equation.outvars)
                return bind_equation(equation, operands)
            return list(map(perturb, entered(equation, operands, run)))

        def run(jaxpr: Any, *operands: Any) -> list[Any]:
            return interpret(jaxpr, operands, apply)

        return run(f.jaxpr, *fixed, *map(perturb, inputs))

    def bound(x: jax.Array) -> jax.Array:
        def result(changes: jax.Array) -> jax.Array:
            return form(functools.partial(perturbed, changes), lax.stop_gradient(constants))(x)

        effects = jax.jacfwd(result)(jnp.zeros(count, x.dtype))
        return jnp.sum(jnp.where(jnp.isfinite(effects), jnp.abs(effects), 0))

    return _ULPS * float(jnp.finfo(x.dtype).eps) * jax.vmap(bound)(x)
