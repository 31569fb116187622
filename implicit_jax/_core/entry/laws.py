"""Reading `conserved=` for one call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import stopped
from implicit_jax._core.entry.arguments import SolverCall, explaining_numpy


class Laws(NamedTuple):
    """`gap` gives `c(y) - c(y0)`, flat, from the described unknown. `data` is for `LawsHold`."""

    gap: Callable[[Any], jax.Array]
    data: tuple[jax.Array, list[jax.Array]]


def read_laws(
    conserved: Callable[..., Any] | None,
    call: SolverCall,
    y: Any,
    pick: Callable[[Any], Any] = lambda y: y,
) -> Laws | None:
    """`pick` finds `y` in the unknown."""
    if conserved is None:
        return None
    treedef: Any
    leaves, treedef = jax.tree.flatten(y)
    starts, start_tree = jax.tree.flatten(call.first)
    if start_tree != treedef or list(map(jnp.shape, starts)) != list(map(jnp.shape, leaves)):
        raise ValueError(
            "conserved= takes its values from y0, so y0 must be the solver's real start, with the "
            f"structure and shapes of the root: {jax.tree.map(jnp.shape, y)}, not "
            f"{jax.tree.map(jnp.shape, call.first)}."
        )
    starts = [
        jnp.asarray(start, jnp.result_type(leaf))
        for start, leaf in zip(starts, leaves, strict=True)
    ]
    bound, dtype = call.bind(conserved, "conserved"), jnp.finfo(jnp.result_type(*leaves)).dtype

    def quantities(y: Any) -> jax.Array:
        with explaining_numpy("conserved is traced by JAX. Write it with jax.numpy."):
            values = list(map(jnp.ravel, jax.tree.leaves(bound(y))))
        parts = [*map(jnp.real, values), *map(jnp.imag, filter(jnp.iscomplexobj, values))]
        if not sum(part.size for part in parts):
            raise ValueError("conserved returned no values. Return the quantities that are kept.")
        return jnp.concatenate(parts, dtype=dtype)

    kept = quantities(treedef.unflatten(starts))
    return Laws(lambda unknown: quantities(pick(unknown)) - kept, stopped((kept, starts)))
