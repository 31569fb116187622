"""Recording a linear function as one step, with its transpose given.

Outside `jit`, `grad` records a tangent rule operation by operation and then transposes the record,
on every call. For a rule whose coefficients are all concrete, that bookkeeping is most of the cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

Linear = Callable[[list[Any]], list[jax.Array]]


@dataclass(frozen=True, eq=False, repr=False)
class _Maps:
    push: Linear
    pull: Linear
    results: list[Any]


def deferred(
    push: Linear, pull: Linear, results: list[Any], tangents: list[Any]
) -> list[jax.Array]:
    """`push(tangents)`, with the avals `results`. Neither function may close over a tracer."""
    if not all(
        isinstance(each, partial_eval.JaxprTracer) and not each.is_known() for each in tangents
    ):
        return push(tangents)
    return _deferred_p.bind(*tangents, maps=_Maps(push, pull, results))


def _push(*tangents: Any, maps: _Maps) -> list[jax.Array]:
    return maps.push(list(tangents))


def _pull(cotangents: Sequence[Any], *_: Any, maps: _Maps) -> list[jax.Array]:
    return maps.pull(list(map(ad.instantiate_zeros, cotangents)))


def _batch(tangents: Sequence[Any], axes: Sequence[Any], *, maps: _Maps) -> Any:
    return jax.vmap(maps.push, in_axes=(list(axes),))(list(tangents)), [0] * len(maps.results)


_deferred_p = core.Primitive("deferred_linear")
_deferred_p.multiple_results = True
_deferred_p.def_impl(_push)
_deferred_p.def_abstract_eval(lambda *_, maps: maps.results)
mlir.register_lowering(_deferred_p, mlir.lower_fun(_push), cacheable=False)
batching.primitive_batchers[_deferred_p] = _batch
ad.primitive_jvps[_deferred_p] = lambda primals, tangents, *, maps: (
    maps.push(list(primals)),
    maps.push(list(map(ad.instantiate_zeros, tangents))),
)
ad.primitive_transposes[_deferred_p] = _pull
