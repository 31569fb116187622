"""Work that is rare or uneven, done for a `vmap` in a few chunks or member by member.

XLA reserves the memory of a branch on every call, whether or not the branch is taken. Once a call
needs tens of megabytes, the allocator maps them afresh each time, which costs more than the work.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from implicit_jax._base.batching.members import Levels, any_member, only_where, record_levels
from implicit_jax._base.devices import is_split, on_mesh, per_device
from implicit_jax._base.programs.jaxprs import new_primitive, opened
from implicit_jax._base.programs.program import merge, select, stage
from implicit_jax._base.settings import own_settings

# A chunk has at least this many small members, or as many larger ones as hold the same entries.
_MAX_CHUNKS, _MIN_CHUNK_SIZE, _SMALL_MEMBER = 16, 4096, 64


def rarely(needed: jax.Array, compute: Callable[[], Any], otherwise: Any, entries: int = 0) -> Any:
    """`only_where`, which splits a large batch into chunks, and skips those that need nothing.

    It is not differentiable. `across_members` in `compute` sees one chunk, which takes every
    few members of the batch. So a loop there ends when that chunk is done. `entries` is the size
    of any matrix that each member factors for itself.
    """
    least = max(_MIN_CHUNK_SIZE * _SMALL_MEMBER // max(entries, _SMALL_MEMBER), 1)

    def in_chunks() -> Any:
        closed, rebuild = stage(compute, [])
        if closed.effects:
            return rebuild(jax.core.eval_jaxpr(closed.jaxpr, closed.consts))
        likes = on_mesh([needed, *jax.tree.leaves(otherwise)])
        params = {"jaxpr": opened(closed.jaxpr), "count": len(likes), "least": least}
        return rebuild(_chunks_p.bind(*likes, *closed.consts, **params, levels=()))

    return only_where(needed, in_chunks, otherwise)


def one_by_one(fn: Callable[[Any], Any], argument: Any) -> Any:
    """`fn(argument)`. A `vmap` becomes a loop if it reaches anything that `fn` closes over."""
    tree: Any
    leaves, tree = jax.tree.flatten(argument)
    closed, rebuild = stage(
        lambda *argument: fn(tree.unflatten(argument)), list(map(jax.typeof, leaves))
    )
    jaxpr = opened(closed.jaxpr)
    run = _looping(
        lambda constants, argument: jax.core.eval_jaxpr(jaxpr, (), *constants, *argument)
    )
    return rebuild(run(list(map(jnp.asarray, closed.consts)), leaves))


def _looping(fn: Callable[[list[Any], list[Any]], list[Any]]) -> Callable[..., list[Any]]:
    looping = jax.custom_batching.custom_vmap(fn)

    @looping.def_vmap
    def rule(size: int, batched: list[Any], constants: list[Any], argument: list[Any]) -> Any:
        mapped, operands, count = (
            [*batched[0], *batched[1]],
            [*constants, *argument],
            len(constants),
        )

        def split(own: list[Any]) -> tuple[list[Any], list[Any]]:
            values = merge(mapped, own, operands)
            return values[:count], values[count:]

        own = select(operands, mapped)
        if any(is_split(jax.typeof(each)) for each in own):
            # JAX cannot loop over an axis that is spread over devices.
            results = jax.vmap(lambda own: fn(*split(own)))(own)
        elif any(batched[0]):
            results = lax.map(lambda own: looping(*split(own)), own)
        else:
            axes = [0 if each else None for each in batched[1]]
            results = _looping(jax.vmap(fn, (None, axes)))(constants, argument)
        return results, [True] * len(results)

    return looping


def _over_level(
    fn: Callable[..., list[Any]], level: tuple[bool, ...], count: int, least: int, *operands: Any
) -> list[Any]:
    mapped = jax.vmap(fn, in_axes=tuple(0 if batched else None for batched in level))
    size = len(operands[0]) if isinstance(operands[0].shape[0], int) else 0
    if any(is_split(jax.typeof(each)) for each in operands):
        size = 0
    most = min(_MAX_CHUNKS, size // least)
    if most < 2:
        return mapped(*operands)
    chunks = max((k for k in range(most // 2 + 1, most + 1) if size % k == 0), default=most)
    members = -(-size // chunks)

    def run_chunk(k: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
        def part(x: jax.Array, own: bool = True) -> jax.Array:
            if not own:
                return x
            if size % chunks:
                # The last member stands in for those past the end.
                return x.at[k + chunks * jnp.arange(members)].get(mode="clip")
            # Taking every few members keeps a batch that is spread over devices where it is.
            dealt = x.reshape(members, chunks, *x.shape[1:])
            return lax.dynamic_index_in_dim(dealt, k, 1, keepdims=False)

        found = lax.cond(
            any_member(part(operands[0])),
            lambda: mapped(*map(part, operands, level)),
            lambda: [x[:, 0] for x in map(jnp.zeros_like, results)],
        )
        return [
            lax.dynamic_update_index_in_dim(*pair, k, 1)
            for pair in zip(results, found, strict=True)
        ]

    blank = [jnp.zeros_like(x, shape=(members, chunks, *x.shape[1:])) for x in operands[1:count]]
    results = lax.fori_loop(0, chunks, run_chunk, blank)
    return [x.reshape(members * chunks, *x.shape[2:])[:size] for x in results]


@own_settings()
def _run(
    *operands: Any, jaxpr: core.Jaxpr, count: int, least: int, levels: Levels
) -> list[jax.Array]:
    """The first `count` operands are the `needed` flags, and arrays like the results."""

    def one(*operands: Any) -> list[jax.Array]:
        results = jax.core.eval_jaxpr(jaxpr, (), *operands[count:])
        return [jnp.asarray(x, like.dtype) for x, like in zip(results, operands[1:], strict=False)]

    whole: Callable[..., list[jax.Array]] = one
    for level in reversed(levels):
        whole = functools.partial(_over_level, whole, level, count, least)
    return per_device(whole)(*operands)


def _like_results(*avals: Any, count: int, **_: Any) -> list[Any]:
    return [aval.update(weak_type=False) for aval in avals[1:count]]


_chunks_p = new_primitive("in_chunks", _run, _like_results)
record_levels(_chunks_p)
