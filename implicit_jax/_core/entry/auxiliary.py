"""A warning for a loss that depends on `aux`, which is a constant to AD.

`aux` gets a tangent of zero that is formally linear in the root's. Reverse mode transposes it only
if the loss uses `aux`, so the warning comes while tracing, and costs nothing at run time.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching
from jax.interpreters.partial_eval import JaxprTracer

from implicit_jax._base import is_inexact, is_tracer
from implicit_jax._base.programs.jaxprs import lower_by
from implicit_jax._core.failures import ImplicitDiffWarning
from implicit_jax._structure import primitives as patterns


def watching_aux(name: str, as_result: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`as_result`, which makes `(y, aux)` from `y`, with the floating-point `aux` watched."""

    def result(y: Any) -> Any:
        pair = as_result(y)
        anchor = next(filter(is_tracer, jax.tree.leaves(y)), None)

        def watched(leaf: Any) -> Any:
            has_tangent = isinstance(leaf, jax.Array) and is_inexact(leaf)
            return _aux_p.bind(anchor, leaf, name=name, is_tangent=False) if has_tangent else leaf

        if anchor is None or not any(isinstance(x, jax.Array) for x in jax.tree.leaves(pair[1])):
            return pair
        return getattr(type(pair), "_make", tuple)((y, jax.tree.map(watched, pair[1])))

    return result


def _run(anchor: Any, aux: Any, *, name: str, is_tangent: bool) -> Any:
    return jnp.zeros_like(aux) if is_tangent else aux


def _tangent(dot: Any, anchor: Any, aux: Any, *, name: str, is_tangent: bool) -> Any:
    # Forward mode keeps a symbolic zero, which no infinite slope further on can turn into NaN.
    if not isinstance(dot, JaxprTracer):
        return ad.Zero(jax.typeof(aux).to_tangent_aval())
    return _aux_p.bind(dot, aux, name=name, is_tangent=True)


def _transpose(bar: Any, *operands: Any, name: str, is_tangent: bool) -> list[None]:
    if not isinstance(bar, ad.Zero):
        warnings.warn(
            f"{name}: the loss depends on aux, which is a constant to AD, so that part of the "
            "gradient is zero. Compute the quantity from y outside the solver, such as an optimal "
            "value by objective(y, *args). If zero is meant, use jax.lax.stop_gradient(aux).",
            ImplicitDiffWarning,
            stacklevel=2,
        )
    return [None, None]


def _batch(operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    return _aux_p.bind(*operands, **params), axes[1]


_aux_p = core.Primitive("watch_aux")
_aux_p.def_impl(_run)
_aux_p.def_abstract_eval(lambda anchor, aux, **_: aux)
lower_by(_aux_p, _run)
batching.primitive_batchers[_aux_p] = _batch
ad.defjvp(_aux_p, _tangent, None)
ad.primitive_transposes[_aux_p] = _transpose
patterns.declare(_aux_p, lambda equation, anchor, aux: [aux])
