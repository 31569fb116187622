"""Telling a program how many times it is being differentiated."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching

from implicit_jax._base.programs.jaxprs import lower_by


def derivative_order(value: jax.Array) -> jax.Array:
    """The number of nested derivatives that `value` is under. XLA sees a constant."""
    return order_p.bind(value)


def is_differentiated(value: Any) -> bool:
    """Whether `value` is known, while tracing, to be under a derivative. A `jit` hides that."""
    while isinstance(value, jax.core.Tracer):
        if hasattr(value, "tangent"):
            return True
        value = getattr(value, "val", None)
    return False


def _jvp(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[jax.Array, Any]:
    order = order_p.bind(*primals) + int(not isinstance(tangents[0], ad.Zero))
    return order, ad.Zero(jax.typeof(order).to_tangent_aval())


order_p = core.Primitive("derivative_order")
order_p.def_impl(lambda value: jnp.int32(0))
order_p.def_abstract_eval(lambda value: jax.core.ShapedArray((), jnp.int32))
lower_by(order_p, order_p.impl)
batching.primitive_batchers[order_p] = lambda values, axes: (order_p.bind(*values), None)
ad.primitive_jvps[order_p] = _jvp
