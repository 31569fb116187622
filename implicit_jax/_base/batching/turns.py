"""Rare work that the members of a `vmap` do in turn, so that memory is needed for only one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base.devices import is_split, on_mesh
from implicit_jax._base.programs.jaxprs import opened
from implicit_jax._base.programs.program import merge, select, stage

# From the flags, the results so far and the operands, to new results.
_Update = Callable[[jax.Array, list[Any], list[Any]], list[Any]]


def in_turn(needed: jax.Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`only_where`, where a `vmap` becomes a loop over just the members that need it."""
    closed, rebuild = stage(compute, [])
    jaxpr = opened(closed.jaxpr)
    update = _if_any(lambda _, old, operands: jax.core.eval_jaxpr(jaxpr, (), *operands))
    return rebuild(
        update(needed, jax.tree.leaves(otherwise), list(map(jnp.asarray, closed.consts)))
    )


def _if_any(update: _Update) -> _Update:
    def guarded(needed: jax.Array, old: list[Any], operands: list[Any]) -> list[Any]:
        return lax.cond(needed.any(), lambda: update(needed, old, operands), lambda: old)

    batchable = jax.custom_batching.custom_vmap(guarded)

    @batchable.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> Any:
        if any(is_split(jax.typeof(each)) for each in jax.tree.leaves(arguments)):
            # JAX cannot loop over an axis that is spread over devices.
            axes = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
            results = jax.vmap(guarded, axes)(*arguments)
        else:
            needed, old = jax.tree.map(
                lambda x, own: x if own else lax.broadcast(x, (size,)),
                arguments[:2],
                tuple(batched[:2]),
            )
            loop = functools.partial(_loop, update, batched[2])
            results = old if size == 0 else _if_any(loop)(needed, old, arguments[2])
        return results, [True] * len(results)

    return batchable


def _loop(
    update: _Update, mapped: list[bool], needed: jax.Array, old: list[Any], operands: list[Any]
) -> list[Any]:
    """There is no branch in the body, so XLA fuses the slices into the work."""
    flags = needed.any(axis=range(1, needed.ndim))
    flags, queue = lax.sort_key_val(flags, jnp.arange(flags.size, dtype=jnp.int32))

    def unfinished(now: tuple[jax.Array, list[Any]]) -> jax.Array:
        return (now[0] >= 0) & _entry(flags, now[0])

    def advance(now: tuple[jax.Array, list[Any]]) -> tuple[jax.Array, list[Any]]:
        turn, results = now
        k = _entry(queue, turn)
        own = merge(mapped, [_entry(x, k) for x in select(operands, mapped)], operands)
        found = update(_entry(needed, k), [_entry(x, k) for x in results], own)
        return turn - 1, [
            lax.dynamic_update_index_in_dim(*pair, k, 0, allow_negative_indices=False)
            for pair in zip(results, found, strict=True)
        ]

    return lax.while_loop(unfinished, advance, on_mesh((jnp.int32(flags.size - 1), old)))[1]


def _entry(array: jax.Array, k: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)
