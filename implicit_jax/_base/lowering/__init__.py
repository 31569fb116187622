"""Rewrites of a compiled stage for XLA's CPU backend, made while lowering.

Only then are the shapes final, after every `vmap`. So the library can be written in plain array
code, which suits one small system, a large batch of them, and any other device.
"""

import functools
from collections.abc import Callable
from typing import Any

from jax.extend import core
from jax.interpreters import mlir

from implicit_jax._base.lowering import arithmetic, small_calls
from implicit_jax._base.settings import lowered_as_traced


def lower_for_cpu(primitive: core.Primitive, run: Callable[..., Any]) -> None:
    """Lower `primitive`, which `new_primitive` made from `run`, with the rewrites."""

    def lower(context: mlir.LoweringRuleContext, *operands: Any, **params: Any) -> Any:
        module = context.module_context
        # An exported program may have symbolic shapes, and may be run by another version of XLA.
        platforms = tuple(context.platforms or module.platforms)
        if platforms != ("cpu",) or module.lowering_parameters.for_export:
            return mlir.lower_fun(run)(context, *operands, **params)
        closed = arithmetic.rewritten(functools.partial(primitive.bind, **params), context.avals_in)
        # A program for several devices may get collectives anywhere.
        if getattr(module.axis_context, "num_devices", None) == 1:
            closed = small_calls.marked(closed)
        return mlir.lower_fun(core.jaxpr_as_fun(closed))(context, *operands)

    mlir.register_lowering(primitive, lowered_as_traced(lower), cacheable=False)
