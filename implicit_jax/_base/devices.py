"""The parts of an array's type that say how it is spread over devices."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Axes = frozenset[Any]


def varying_axes(values: Iterable[Any]) -> Axes:
    """The `shard_map` axes along which any of the arrays or avals differs between devices."""
    avals = (value.aval if hasattr(value, "aval") else value for value in values)
    types = (getattr(aval, "manual_axis_type", None) for aval in avals)
    return frozenset().union(*(each.varying for each in types if each is not None))


def vary(value: Any, axes: Axes) -> Any:
    """Mark `value` as varying along `axes`, as well as any that it has."""
    missing = axes - varying_axes([value]) if axes else axes
    return lax.pcast(value, tuple(missing), to="varying") if missing else value


def retype(tree: Any, axes: Axes) -> Any:
    """Declare that the arrays in `tree` vary along exactly `axes`, with no communication."""

    def one(value: Any) -> Any:
        before = varying_axes([value])
        return value if before == axes else _retype_p.bind(value, before=before, after=axes)

    return jax.tree.map(one, tree)


def per_device(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Run `fn` on each device's own values, as though there were no `shard_map` around it.

    Loops and branches in `fn` then need no care over which of their values vary. `fn` must not
    communicate, and is not to be differentiated.
    """

    def wrapped(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        if axes := varying_axes(leaves):
            return retype(fn(*retype(args, frozenset())), axes)
        with _on_mesh_of(leaves):
            return fn(*args)

    return wrapped


def _on_mesh_of(values: Iterable[Any]) -> AbstractContextManager[Any]:
    """Enter the explicit mesh of traced values. Outside it, new arrays lose their sharding."""
    if jax.sharding.get_abstract_mesh().empty:
        for value in values:
            if isinstance(value, jax.core.Tracer) and jax.typeof(value).sharding.mesh.explicit_axes:
                return jax.sharding.use_abstract_mesh(jax.typeof(value).sharding.mesh)
    return nullcontext()


def on_mesh(tree: Any) -> Any:
    """Put constants on the current explicit mesh, for the state of a loop or of a branch.

    JAX cannot `vmap` either over a sharded axis if such a value belongs to no mesh.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return tree

    def one(value: Any) -> Any:
        if not jax.typeof(value).sharding.mesh.empty:
            return value
        return jax.sharding.reshard(value, jax.NamedSharding(mesh, jax.P()))

    return jax.tree.map(one, tree)


def is_split(aval: Any) -> bool:
    """Whether the type spreads its array over an explicit mesh axis."""
    return any(axis is not None for axis in aval.sharding.spec)


def allows_host_calls(aval: Any) -> bool:
    """JAX has none under a `shard_map` that is manual over only some axes."""
    mesh = aval.sharding.mesh
    return len(mesh.manual_axes) in (0, len(mesh.axis_names))


def replicate(value: jax.Array) -> jax.Array:
    """Give every device of an explicit mesh the whole of `value`."""
    aval = jax.typeof(value)
    if not is_split(aval):
        return value
    return jax.sharding.reshard(value, aval.sharding.update(spec=jax.sharding.PartitionSpec()))


def shard_like(value: jax.Array, aval: Any) -> jax.Array:
    """Spread `value` over an explicit mesh as `aval` is."""
    if not is_split(aval):
        return replicate(value)
    same = jax.typeof(value).sharding == aval.sharding
    return value if same else jax.sharding.reshard(value, aval.sharding)


_retype_p = core.Primitive("retype_varying")
_retype_p.def_impl(lambda value, *, before, after: value)
_retype_p.def_abstract_eval(
    lambda aval, *, before, after: aval.update(
        manual_axis_type=aval.manual_axis_type.update(varying=after)
    )
)
mlir.register_lowering(_retype_p, lambda context, value, *, before, after: [value])
batching.defvectorized(_retype_p)
ad.deflinear2(_retype_p, lambda cotangent, _, *, before, after: [retype(cotangent, before)])
