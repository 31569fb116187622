"""Constraints that are finite where their derivatives are not, as a cone is on its axis.

An inactive constraint should not matter, but AD multiplies its zero multiplier by infinity.
The constraints share one reverse pass, so that NaN cannot be masked afterwards. Instead, each
operation is held constant at its singular points, unless an active constraint depends on one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from implicit_jax._base import all_equations, bind_equation
from implicit_jax._base.programs.jaxprs import entered, interpret
from implicit_jax._base.programs.program import Program


def _is_zero(x: jax.Array) -> jax.Array:
    """Zero, or so near it that a curvature overflows."""
    limits = jnp.finfo(jnp.result_type(x, 1.0))
    return jnp.abs(x) < limits.tiny / limits.eps


def _repeats(values: jax.Array) -> jax.Array:
    return jnp.any(jnp.diff(values) == 0, axis=-1)


# For each primitive, a function of its operands and results that marks where it is singular.
_SINGULAR: dict[str, Callable[[Sequence[Any], Sequence[Any]], jax.Array]] = {
    **dict.fromkeys(("sqrt", "rsqrt", "cbrt", "log"), lambda x, _: _is_zero(x[0])),
    "log1p": lambda x, _: x[0] == -1,
    "div": lambda x, _: _is_zero(x[1]),
    "integer_pow": lambda x, results: (x[0] == 0) & jnp.isinf(results[0]),
    **dict.fromkeys(("acos", "acosh", "asin"), lambda x, _: x[0] ** 2 == 1),
    "pow": lambda x, _: _is_zero(x[0]) & (jnp.real(x[1]) < 2) & (x[1] != 1),
    "atan2": lambda x, _: _is_zero(x[0] ** 2 + x[1] ** 2),
    "eigh": lambda _, results: _repeats(results[1]),
    "svd": lambda _, results: _repeats(results[0]) | jnp.any(results[0] == 0, axis=-1),
}

# Takes a mask of singular points and an array, and returns the array's replacement.
_Treatment = Callable[[jax.Array, jax.Array], jax.Array]


def without_singular_slopes(
    program: Program, inputs: list[Any], active: list[jax.Array] | None
) -> list[jax.Array]:
    """Run `program`, with zero derivatives at singular points.

    If any result that `active` marks depends on such a point, all derivatives are left as they are.
    """
    if program.primitive_names.isdisjoint(_SINGULAR):
        return program((), inputs)
    return _guarded(program, inputs, active)


@functools.partial(jax.jit, static_argnums=0)
def _guarded(program: Program, inputs: list[Any], active: list[jax.Array] | None) -> list[Any]:
    harmless = jnp.bool_(True)
    if active is not None:
        # A NaN in place of each singular value shows which results depend on one.
        marked = _run(program.jaxpr, lax.stop_gradient(inputs), None, _with_nan)
        for result, marks in zip(marked, active, strict=True):
            harmless &= ~jnp.any(marks & jnp.isnan(result))

    def freeze(marks: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where(marks & harmless, lax.stop_gradient(x), x)

    # Frozen operands stop the NaN in reverse mode, and frozen results stop it in forward mode.
    return _run(program.jaxpr, inputs, freeze, freeze)


def _with_nan(marks: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.where(marks, jnp.nan, x)


def _run(
    closed: Any, inputs: Sequence[Any], before: _Treatment | None, after: _Treatment
) -> list[Any]:
    def run(closed: Any, *inputs: Any) -> list[Any]:
        return interpret(closed, inputs, apply)

    def apply(equation: core.JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _SINGULAR:
            fixed = list(map(jnp.asarray, lax.stop_gradient(operands)))
            marks = _SINGULAR[name](fixed, bind_equation(equation, fixed))
            operands = operands if before is None else _treated(before, marks, operands)
            return _treated(after, marks, bind_equation(equation, operands))
        if any(map(_has_singular_points, core.jaxprs_in_params(params))):
            return entered(equation, operands, run)
        return bind_equation(equation, operands)

    return run(closed, *inputs)


def _treated(treat: _Treatment, marks: jax.Array, arrays: Sequence[Any]) -> list[Any]:
    def one(x: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(x), jnp.inexact):
            return x
        return treat(marks.reshape(marks.shape + (1,) * (jnp.ndim(x) - marks.ndim)), x)

    return list(map(one, arrays))


def _has_singular_points(jaxpr: core.Jaxpr) -> bool:
    return any(each.primitive.name in _SINGULAR for each in all_equations(jaxpr))
