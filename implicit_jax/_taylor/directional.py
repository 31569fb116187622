"""All derivatives of a function along one direction."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from implicit_jax._base import is_inexact
from implicit_jax._taylor.series.propagate import propagate
from implicit_jax._taylor.series.recurrence import Series, zero_tail
from implicit_jax._taylor.staging import run_compiled, trace_at


def derivatives(f: Callable[[Any], Any], x: Any, *, order: int, direction: Any = None) -> Any:
    """Return `dᵏ/dtᵏ f(x + t·direction)` at `t = 0`, for `k = 0..order`.

    The program's size hardly depends on the order. Each implicit solve inside `f` runs its solver
    once and factors its Jacobian once. The result can be jitted, vmapped and differentiated.

    Args:
        f: A JAX function of one pytree, with or without implicit solves inside.
        x: The point: a pytree of real or complex floating-point arrays.
        order: The highest order: at most 170 in float64, and 34 in float32.
        direction: A pytree like `x`. It may be left out for a scalar `x`.

    Returns:
        A pytree like `f(x)`, with the `order + 1` derivatives on a new first axis of each leaf.

    >>> import implicit_jax as ij
    >>> print(ij.derivatives(lambda x: 1 / (1 - x), 0.0, order=4))
    [ 1.  1.  2.  6. 24.]
    """
    leaves, tree = jax.tree.flatten(x)
    point = [as_point(leaf) for leaf in leaves]
    order = checked_order(order, point)
    along = _checked_direction(direction, point, tree)
    traced = trace_at(lambda *leaves: f(jax.tree.unflatten(tree, leaves)), point)
    return traced.rebuild(run_compiled(stacked_derivatives, traced, (point, along), order))


def stacked_derivatives(
    jaxpr: core.Jaxpr,
    constants: Sequence[Any],
    point: Sequence[Any],
    direction: Sequence[Any],
    order: int,
) -> list[jax.Array]:
    """The derivatives of order 0 to `order` of each result of a program, along a straight line."""
    program = core.ClosedJaxpr(jaxpr, [])
    checked_order(order, program.out_avals)
    for aval in program.out_avals:
        if jnp.issubdtype(aval.dtype, jax.dtypes.extended):
            raise TypeError(f"f returns a {aval.dtype}, which has no derivative. Leave it out.")
    inputs = [Series(constant, None) for constant in constants] + [
        Series(x, jnp.concatenate([v[None], zero_tail(v, order - 1)]) if order else None)
        for x, v in zip(point, direction, strict=True)
    ]
    return [
        jnp.concatenate([jnp.asarray(head)[None], zero_tail(head, order) if tail is None else tail])
        for head, tail in propagate(program, inputs, order)
    ]


def as_point(leaf: Any) -> jax.Array:
    """One leaf of `x`, as an array that can be differentiated."""
    array = jnp.asarray(leaf)
    if not is_inexact(array):
        raise TypeError(
            f"x must be real or complex floating point, but it holds {array.dtype}. "
            "Write 1.0 for 1, and let f close over whatever is not being differentiated."
        )
    return array


def checked_order(order: Any, arrays: Sequence[Any]) -> int:
    """The order as an `int`, if the dtype of every array can hold it."""
    if isinstance(order, bool | jax.core.Tracer) or not hasattr(order, "__index__"):
        raise TypeError(
            f"order must be a Python integer, not {order!r}. Under jit, make it a static argument."
        )
    order = operator.index(order)
    if order < 0:
        raise ValueError(f"order must be 0 or more, not the negative {order}.")
    for dtype in {array.dtype for array in arrays if is_inexact(array)}:
        largest = float(jnp.finfo(dtype).max)
        limit = next(k for k in itertools.count() if math.factorial(k + 1) > largest)
        if order > limit:
            wider = ", or use float64" if jnp.finfo(dtype).bits < 64 else ""
            raise ValueError(
                f"order={order} is past the limit of {limit} for {dtype}: derivatives grow like "
                f"order!, which overflows there. Lower the order{wider}."
            )
    return order


def _checked_direction(direction: Any, point: Sequence[jax.Array], tree: Any) -> list[jax.Array]:
    if direction is None:
        if len(point) != 1 or point[0].ndim:
            raise ValueError(
                "direction is missing, and only a scalar x can do without. Pass a direction "
                "shaped like x, or use derivative_tensors for all partial derivatives."
            )
        return [jnp.ones_like(point[0])]
    leaves, direction_tree = jax.tree.flatten(direction)
    if direction_tree != tree:
        raise ValueError(
            f"direction must have the structure of x, {tree}, but it has {direction_tree}."
        )
    for x, v in zip(point, leaves, strict=True):
        if jnp.shape(v) != x.shape:
            raise ValueError(f"direction must have the shape of x, {x.shape}, not {jnp.shape(v)}.")
        if jnp.iscomplexobj(v) and not jnp.iscomplexobj(x):
            raise TypeError("direction is complex where x is real. Make x complex too.")
    return [jnp.asarray(v, x.dtype) for x, v in zip(point, leaves, strict=True)]
