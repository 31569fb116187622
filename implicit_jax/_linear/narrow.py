"""A float64 linear map, evaluated in float32. Products then take about half the time."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from implicit_jax._base.jaxprs import all_equations, bind_equation, interpret
from implicit_jax._linear.operator import LinearMap
from implicit_jax._linear.space import Vector

# Primitives that hold no program, and no dtype beyond those in `_DTYPE_PARAMETERS`.
_RETYPABLE = frozenset(
    """add add_any broadcast_in_dim concatenate conv_general_dilated convert_element_type copy
    cumsum div dot_general dynamic_slice dynamic_update_slice gather jit mul neg pad reduce_sum
    reshape rev select_n slice split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)
_DTYPE_PARAMETERS = ("new_dtype", "preferred_element_type", "out_dtype")


@np.errstate(all="ignore")
def narrowed(values: Sequence[Any]) -> list[Any]:
    """Float64 arrays as float32, with infinity for what is too large."""
    return [jnp.asarray(x, jnp.float32) if jnp.result_type(x) == jnp.float64 else x for x in values]


def in_float32(linear: LinearMap, like: Vector) -> LinearMap | None:
    """`None` if the map has an operation that cannot be narrowed. Call it outside loops."""
    closed = jax.make_jaxpr(linear)(like)
    for equation in all_equations(closed.jaxpr):
        dtypes = [getattr(var.aval, "dtype", None) for var in (*equation.invars, *equation.outvars)]
        if equation.primitive.name not in _RETYPABLE or jnp.complex128 in dtypes:
            return None
    narrow = core.ClosedJaxpr(closed.jaxpr, narrowed(closed.consts))
    return lambda vector: _run(narrow, vector)


def _run(closed: core.ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
    return interpret(closed, inputs, _apply, lambda value, _: narrowed([value])[0])


def _apply(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    params = dict(equation.params)
    if equation.primitive.name == "jit":
        return _run(params["jaxpr"], operands)
    wide = [name for name in _DTYPE_PARAMETERS if params.get(name) == jnp.float64]
    params.update(dict.fromkeys(wide, jnp.dtype(jnp.float32)))
    if "precision" in params:
        # An accelerator would otherwise multiply float32 with fewer digits still.
        params["precision"] = (lax.Precision.HIGHEST,) * 2
    return bind_equation(equation.replace(params=params), operands)
