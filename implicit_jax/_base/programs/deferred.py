"""Recording a linear function as one step, with its transpose given.

Outside `jit`, `grad` records a tangent rule operation by operation and then transposes the record,
on every call. For a rule whose coefficients are all concrete, that bookkeeping is most of the cost.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.interpreters import ad, batching, partial_eval

from implicit_jax._base.programs.jaxprs import new_primitive

Linear = Callable[[Any, Any, list[Any]], list[jax.Array]]


class LinearRule(NamedTuple):
    """`push(settings, coefficients, tangents)` has the avals `results`; `pull` transposes it."""

    push: Linear
    pull: Linear
    settings: Hashable
    results: tuple[Any, ...]


def deferred(rule: LinearRule, coefficients: Any, tangents: list[Any]) -> list[jax.Array]:
    """`rule.push`, for a pytree of `coefficients` that will never be differentiated."""
    if not all(isinstance(t, partial_eval.JaxprTracer) and not t.is_known() for t in tangents):
        return rule.push(rule.settings, coefficients, tangents)
    leaves, tree = jax.tree.flatten(coefficients)
    return _deferred_p.bind(*leaves, *tangents, rule=rule, tree=tree)


def _push(*operands: Any, rule: LinearRule, tree: Any) -> list[jax.Array]:
    count = tree.num_leaves
    return rule.push(rule.settings, tree.unflatten(operands[:count]), list(operands[count:]))


def _pull(cotangents: Sequence[Any], *operands: Any, rule: LinearRule, tree: Any) -> list[Any]:
    count, bars = tree.num_leaves, list(map(ad.instantiate_zeros, cotangents))
    return [None] * count + rule.pull(rule.settings, tree.unflatten(operands[:count]), bars)


def _batch(operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    results = jax.vmap(lambda *each: _push(*each, **params), tuple(axes))(*operands)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    count = params["tree"].num_leaves
    moved = map(ad.instantiate_zeros, tangents[count:])
    return _push(*primals, **params), _push(*primals[:count], *moved, **params)


_deferred_p = new_primitive("deferred_linear", _push, lambda *_, rule, tree: list(rule.results))
batching.primitive_batchers[_deferred_p] = _batch
ad.primitive_jvps[_deferred_p] = _jvp
ad.primitive_transposes[_deferred_p] = _pull
