"""Rare work that needs much memory, done for a `vmap` in a few chunks or member by member.

XLA reserves the memory of a branch on every call, whether or not the branch is taken. Once a call
needs tens of megabytes, the allocator maps them afresh each time, which costs more than the work.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base.devices import is_split, per_device
from implicit_jax._base.jaxprs import new_primitive
from implicit_jax._base.members import Levels, record_levels
from implicit_jax._base.program import merge, select, stage
from implicit_jax._base.settings import own_settings

_MOST_CHUNKS, _FEWEST_MEMBERS = 16, 4096


def in_turns(
    fn: Callable[..., jax.Array], static: Hashable, like: jax.Array, *operands: Any
) -> jax.Array:
    """`fn(static, *operands)`, which has the type of `like`. Not differentiable.

    `across_members` in `fn` sees one chunk, which is an even sample of the batch.
    """
    leaves, tree = jax.tree.flatten(operands)
    return _turns_p.bind(like, *leaves, task=(fn, static, tree), count=1, levels=())[0]


def one_by_one(fn: Callable[[Any], Any], side: Any) -> Any:
    """`fn(side)`. A `vmap` becomes a loop if it reaches anything that `fn` closes over."""
    tree: Any
    leaves, tree = jax.tree.flatten(side)
    closed, rebuild = stage(lambda *side: fn(tree.unflatten(side)), list(map(jax.typeof, leaves)))
    run = _looping(lambda constants, side: jax.core.eval_jaxpr(closed.jaxpr, constants, *side))
    return rebuild(run(list(map(jnp.asarray, closed.consts)), leaves))


def _looping(fn: Callable[[list[Any], list[Any]], list[Any]]) -> Callable[..., list[Any]]:
    looping = jax.custom_batching.custom_vmap(fn)

    @looping.def_vmap
    def rule(size: int, batched: list[Any], constants: list[Any], side: list[Any]) -> Any:
        mapped, operands, count = [*batched[0], *batched[1]], [*constants, *side], len(constants)

        def member(own: list[Any]) -> list[Any]:
            values = merge(mapped, own, operands)
            return looping(values[:count], values[count:])

        if any(batched[0]):
            results = lax.map(member, select(operands, mapped))
        else:
            axes = [0 if each else None for each in batched[1]]
            results = _looping(jax.vmap(fn, (None, axes)))(constants, side)
        return results, [True] * len(results)

    return looping


def _over_level(fn: Callable[..., jax.Array], level: tuple[bool, ...], *operands: Any) -> jax.Array:
    mapped = jax.vmap(fn, in_axes=tuple(0 if batched else None for batched in level))
    size = len(operands[0]) if isinstance(operands[0].shape[0], int) else 0
    if any(is_split(jax.typeof(each)) for each in operands):
        size = 0
    fitting = range(2, min(_MOST_CHUNKS, size // _FEWEST_MEMBERS) + 1)
    chunks = max((k for k in fitting if size % k == 0), default=1)
    if chunks == 1:
        return mapped(*operands)

    def chunk(k: jax.Array) -> jax.Array:
        # Taking every few members keeps a batch that is spread over devices where it is.
        def part(x: jax.Array) -> jax.Array:
            rows = x.reshape(size // chunks, chunks, *x.shape[1:])
            return lax.dynamic_index_in_dim(rows, k, 1, keepdims=False)

        return mapped(*(part(x) if own else x for x, own in zip(operands, level, strict=True)))

    return lax.map(chunk, jnp.arange(chunks)).swapaxes(0, 1).reshape(operands[0].shape)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_all(task: Any, levels: Levels, *operands: Any) -> jax.Array:
    fn, static, tree = task

    def one(like: jax.Array, *leaves: Any) -> jax.Array:
        return fn(static, *tree.unflatten(leaves)).astype(like.dtype)

    whole: Callable[..., jax.Array] = one
    for level in reversed(levels):
        whole = functools.partial(_over_level, whole, level)
    return per_device(whole)(*operands)


@own_settings()
def _run(*operands: Any, task: Any, count: int, levels: Levels) -> list[jax.Array]:
    return [_run_all(task, levels, *operands)]


_turns_p = new_primitive("in_turns", _run, lambda like, *_, **__: [like.update(weak_type=False)])
record_levels(_turns_p)
