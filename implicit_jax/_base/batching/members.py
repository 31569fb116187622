"""Working across the members of a `vmap`, from code that is written for one member."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from implicit_jax._base.devices import on_mesh
from implicit_jax._base.programs.layout import nominal
from implicit_jax._base.programs.program import merge, select

# One entry per `vmap` that a primitive has been through, outermost first. Each says which
# operands have that level's axis in front.
Levels = tuple[tuple[bool, ...], ...]

_MANY = 4096

_State = TypeVar("_State")

_across_p = core.Primitive("across_members")
_across_p.def_impl(lambda value, *, reduce: value)
_across_p.def_abstract_eval(lambda value, *, reduce: value)
mlir.register_lowering(_across_p, lambda context, value, *, reduce: [value])
batching.primitive_batchers[_across_p] = lambda values, axes, *, reduce: (
    _across_p.bind(reduce(values[0], axis=axes[0]), reduce=reduce),
    None,
)

# An unbatched flag is true inside its own branch. Making it a constant lets XLA drop the `where`.
_true_if_shared_p = core.Primitive("true_if_shared")
_true_if_shared_p.def_impl(jnp.ones_like)
_true_if_shared_p.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_true_if_shared_p, mlir.lower_fun(jnp.ones_like, multiple_results=False))
batching.primitive_batchers[_true_if_shared_p] = lambda flags, axes: (flags[0], axes[0])


def across_members(value: jax.Array, reduce: Callable[..., jax.Array]) -> jax.Array:
    """Reduce `value` over its own axes and over every enclosing `vmap`. Not differentiable."""
    return _across_p.bind(reduce(value), reduce=reduce)


def any_member(flag: jax.Array) -> jax.Array:
    """Whether `flag` holds for any member. A `cond` on this stays a branch under `vmap`."""
    return across_members(flag, _any)


def _any(flags: jax.Array, axis: int | None = None) -> jax.Array:
    if nominal(flags.size) < _MANY:
        return jnp.any(flags, axis)
    # On a CPU a library finds the largest of many numbers. For flags, XLA compiles four kernels.
    return jnp.max(flags.astype(jnp.int8), axis) > 0


def member_count(value: jax.Array) -> jax.Array:
    """How many versions of `value` the enclosing `vmap`s hold. XLA folds it to a constant."""
    return across_members((jnp.isnan(value.ravel()[0]) | True).astype(value.dtype), jnp.sum)


def only_where(needed: jax.Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` for the members that need it, at no cost when none does."""
    otherwise = on_mesh(otherwise)

    def chosen_members() -> Any:
        chosen = _true_if_shared_p.bind(needed)
        return jax.tree.map(lambda new, old: jnp.where(chosen, new, old), compute(), otherwise)

    return lax.cond(any_member(needed), chosen_members, lambda: otherwise)


def while_any(
    going: Callable[[_State], jax.Array], advance: Callable[[_State], _State], start: _State
) -> _State:
    """`advance` every member for as long as any is `going`. Not differentiable."""

    def flagged(state: _State) -> tuple[_State, jax.Array]:
        return state, any_member(going(state))[None]

    def condition(carried: tuple[_State, jax.Array]) -> jax.Array:
        # A carried flag needs no kernel to test. But if a test is only scalar arithmetic, many of
        # XLA's passes copy the whole body in search of a trip count.
        return lax.optimization_barrier(carried[1]).reshape(())

    first = on_mesh(flagged(start))
    return lax.while_loop(condition, lambda carried: flagged(advance(carried[0])), first)[0]


def zeros_like_result(compute: Callable[[], Any]) -> Any:
    """Zeros with the types of `compute()`, which is traced but not run."""
    closed, like = jax.make_jaxpr(compute, return_shape=True)()
    zeros = map(ad.zeros_like_aval, closed.out_avals)
    return on_mesh(jax.tree.unflatten(jax.tree.structure(like), zeros))


def record_levels(primitive: core.Primitive) -> None:
    """Batch `primitive` by adding to its `levels` parameter, to be replayed by `over_levels`.

    Its first `count` operands, and all its results, get every level's axis.
    """

    def rule(
        axis_data: Any, operands: Sequence[Any], axes: Sequence[Any], **params: Any
    ) -> tuple[list[jax.Array], list[int | None]]:
        if all(axis is None for axis in axes):
            results = primitive.bind(*operands, **params)
            return results, [None] * len(results)
        level = tuple(k < params["count"] or axis is not None for k, axis in enumerate(axes))
        moved = [
            batching.bdim_at_front(operand, axis, axis_data.size, axis_data.explicit_mesh_axis)
            if batched
            else operand
            for operand, axis, batched in zip(operands, axes, level, strict=True)
        ]
        results = primitive.bind(*moved, **{**params, "levels": (level, *params["levels"])})
        return results, [0] * len(results)

    batching.fancy_primitive_batchers[primitive] = rule


def over_levels(fn: Callable[..., Any], levels: Levels) -> Callable[..., Any]:
    """Map `fn(*operands)` over recorded levels."""
    for level in reversed(levels):
        fn = jax.vmap(fn, in_axes=tuple(0 if batched else None for batched in level))
    return fn


def over_levels_with(fn: Callable[..., Any], levels: Levels) -> Callable[..., Any]:
    """Map `fn(own, *operands)` over recorded levels, where `own` has every level's axis."""
    return over_levels(fn, tuple((True, *level) for level in levels))


def jvp_over_levels(
    rule: Callable[[Sequence[Any], Sequence[Any]], Any],
    primals: Sequence[Any],
    tangents: Sequence[Any],
    levels: Levels,
) -> Any:
    """Apply `rule(primals, tangents)`, written for one member, with `None` for a zero tangent."""
    active = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    count = len(primals)

    def one(*values: Any) -> Any:
        return rule(values[:count], merge(active, values[count:], [None] * count))

    doubled = tuple((*level, *select(level, active)) for level in levels)
    return over_levels(one, doubled)(*primals, *select(tangents, active))
