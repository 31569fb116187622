"""Keeping batched LAPACK calls on the CPU small enough not to deadlock.

jaxlib splits a large batch over XLA's thread pool, and blocks one of the pool's own threads until
it is done. If every thread blocks in this way, they wait forever. On two cores, a solve and its own
check are enough for that. Small chunks in a loop are no slower.
"""

import functools
from collections.abc import Callable
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import is_split, merge
from implicit_jax._linear.algebra.reductions import computed_once

# jaxlib starts to split at 200,000 operations.
_MAX_WORK = 100_000


def in_chunks(work: Callable[..., int]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorate `fn(matrix, *rhs)`, a LAPACK call that takes `work(matrix, *rhs)` operations.

    `fn` must not close over arrays, and is not to be differentiated.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(fn)
        def guarded(*args: Any) -> Any:
            return _guard(fn, max(work(*args), 1), stacked=False)(*args)

        return jax.jit(guarded)

    return decorate


def _guard(fn: Callable[..., Any], work: int, *, stacked: bool) -> Callable[..., Any]:
    """`stacked` means several matrices. One matrix with many right-hand sides is never split."""
    guarded = jax.custom_batching.custom_vmap(fn)

    @guarded.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        tree: Any
        leaves, tree = jax.tree.flatten(args)
        mapped = jax.tree.leaves(batched)
        stacks = stacked or any(jax.tree.leaves(batched[0]))
        axes = tree.unflatten([0 if each else None for each in mapped])

        def over(count: int) -> Callable[..., Any]:
            return _guard(jax.vmap(fn, axes), work * count, stacked=stacks)

        split = [aval.sharding for aval in map(jax.typeof, leaves) if is_split(aval)]
        symbolic = jax.export.is_symbolic_dim(size * work)

        def chunked() -> Any:
            most = max(_MAX_WORK // work, 1)
            # Chunks that divide the batch need no padded copy of it, but tiny ones are slow.
            chunk = max((k for k in range(most // 4 + 1, most + 1) if size % k == 0), default=most)
            moving = [
                jnp.pad(x, [(0, -size % chunk)] + [(0, 0)] * (x.ndim - 1)).reshape(
                    -(-size // chunk), chunk, *x.shape[1:]
                )
                for x in compress(leaves, mapped)
            ]
            results = _map_in_place(
                lambda parts: over(chunk)(*tree.unflatten(merge(mapped, parts, leaves))), moving
            )
            return jax.tree.map(lambda x: x.reshape(len(x) * chunk, *x.shape[2:])[:size], results)

        def on_each_device() -> Any:
            # JAX cannot loop over an axis that is spread over devices, but each can over its part.
            mesh, own = split[0].mesh, jax.P(split[0].spec[0])
            specs = [own if each else jax.P() for each in mapped]
            placed = jax.sharding.reshard(leaves, [jax.NamedSharding(mesh, x) for x in specs])
            return jax.shard_map(
                lambda parts: jax.vmap(guarded, axes)(*tree.unflatten(parts)),
                mesh=mesh,
                in_specs=(specs,),
                out_specs=own,
                axis_names=set(jax.tree.leaves(tuple(own))),
                check_vma=False,
            )(placed)

        by_members = all(x.spec[0] is not None and not any(x.spec[1:]) for x in split)
        if not stacks or symbolic or not by_members or size * work <= _MAX_WORK or size <= 1:
            results = over(size)(*args)
        else:
            results = lax.platform_dependent(
                cpu=on_each_device if split else chunked, default=lambda: jax.vmap(fn, axes)(*args)
            )
        return results, jax.tree.map(lambda _: True, results)

    return guarded


def _map_in_place(fn: Callable[[list[jax.Array]], Any], arrays: list[jax.Array]) -> Any:
    """`lax.map`, but the first result overwrites the first array if their types match, as in LU."""
    like = jax.eval_shape(fn, [array[0] for array in arrays])
    tree: Any
    (first, *_), tree = jax.tree.flatten(like)
    if (first.shape, first.dtype) != (arrays[0].shape[1:], arrays[0].dtype):
        return lax.map(fn, arrays)

    def step(store: jax.Array, each: tuple[jax.Array, list[jax.Array]]) -> tuple[jax.Array, Any]:
        k, others = each
        # If a late kernel read from the store itself, XLA would copy all of it.
        chunk = computed_once(lax.dynamic_index_in_dim(store, k, 0, False))
        first, *rest = jax.tree.leaves(fn([chunk, *others]))
        return lax.dynamic_update_index_in_dim(store, first, k, 0), rest

    store, rest = lax.scan(step, arrays[0], (jnp.arange(len(arrays[0])), arrays[1:]))
    return tree.unflatten([store, *rest])
