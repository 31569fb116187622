"""Letting the devices of a `shard_map` agree on a failure, so that all of them raise or none.

A device that raised alone would leave the others waiting in their next collective, and XLA would
abort the process. Agreeing takes a collective too, which is safe only where every device is sure
to arrive: in the body of the `shard_map` itself, outside any loop, branch or function.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import mlir

from implicit_jax._base.devices import retype


def must_agree() -> bool:
    """Whether this code runs on several devices, each with host calls of its own."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.are_all_axes_manual and math.prod(mesh.axis_sizes) > 1


def agree(figures: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The `figures` of the device with the largest first entry, and true.

    Where a collective is unsafe, it returns this device's own `figures`, and false.
    """
    return _agree_p.bind(figures, axes=jax.sharding.get_abstract_mesh().axis_names)


def _alone(figures: jax.Array, *, axes: Any) -> list[jax.Array]:
    return [figures, jnp.bool_(False)]


def _together(figures: jax.Array, *, axes: Any) -> list[jax.Array]:
    rows = retype(lax.all_gather(figures, axes), frozenset())
    return [rows[jnp.argmax(rows[:, 0])], jnp.bool_(True)]


def _lower(context: mlir.LoweringRuleContext, figures: Any, *, axes: Any) -> Any:
    in_body = ir.InsertionPoint.current.block.owner.operation.name == "sdy.manual_computation"
    return mlir.lower_fun(_together if in_body else _alone)(context, figures, axes=axes)


_agree_p = core.Primitive("agree")
_agree_p.multiple_results = True
_agree_p.def_impl(lambda figures, *, axes: jax.jit(lambda x: _agree_p.bind(x, axes=axes))(figures))
_agree_p.def_abstract_eval(
    lambda aval, *, axes: [
        aval,
        aval.update(shape=(), dtype=jnp.dtype(bool), sharding=aval.sharding.update(spec=jax.P())),
    ]
)
mlir.register_lowering(_agree_p, _lower, cacheable=False)
