"""The jvp and vjp closures that stand for `A` and `B`. Neither matrix is formed here."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching

from implicit_jax._base import all_equations, is_inexact, select
from implicit_jax._base.batching.by_columns import reversible
from implicit_jax._base.programs.jaxprs import lower_by
from implicit_jax._base.programs.program import Program, fact, merge
from implicit_jax._linear.algebra import Vector, vectors

# For each argument of the residual, whether it is being differentiated.
Active = tuple[bool, ...]


def linear_map(
    fn: Callable[[Any], Any], primal: Any, *, transpose: bool, reverse_only: bool
) -> Callable[[Any], Any]:
    """The Jacobian of `fn` at `primal`, or its transpose, as a function."""
    if reverse_only or transpose:
        value, pull = jax.vjp(fn, primal)
        if transpose:
            return lambda cotangent: pull(cotangent)[0]
        return lambda tangent: jax.linear_transpose(pull, value)((tangent,))[0]
    return jax.linearize(fn, primal)[1]


def of_active(
    fn: Callable[[list[Any]], Any], values: Sequence[Any], active: Sequence[bool]
) -> tuple[Callable[[list[Any]], Any], list[Any]]:
    """`fn` as a function of the active values alone, and those values.

    The others must not be differentiated even with a zero tangent: `sqrt(q)` at `q = 0` would
    give NaN.
    """
    return lambda varied: fn(merge(active, varied, values)), select(values, active)


@fact
def lacks_forward_rule(program: Program, active: Active) -> bool:
    """Whether a `custom_vjp` function depends on the active constants or on any input."""
    if not any("custom_vjp" in name for name in program.primitive_names):
        return False
    mask = active + (True,) * (len(program.in_avals) - len(active))

    def push(*values: jax.Array) -> Any:
        fn, primals = of_active(lambda inputs: program((), inputs), values, mask)
        return jax.jvp(fn, (primals,), (primals,))

    jaxpr = jax.make_jaxpr(push)(*program.in_avals).jaxpr
    return any(equation.primitive.name == "custom_lin" for equation in all_equations(jaxpr))


@fact
def lacks_reverse_rule(program: Program, mask: Active) -> bool:
    """Whether JAX can differentiate only forwards in the inputs and constants that `mask` marks.

    We must try it: any primitive may lack a transpose, also one inside a custom rule.
    """

    def pull(*values: jax.Array) -> Any:
        fn, primals = of_active(lambda inputs: program((), inputs), values, mask)
        image, back = jax.vjp(fn, primals)
        return back(image)

    try:
        jax.eval_shape(pull, *program.in_avals)
    except Exception:  # A missing rule can raise anything.
        # With no forward rule either, the error of reverse mode is the one to show.
        return not lacks_forward_rule(program, mask)
    return False


@fact
def forward_order(program: Program, active: Active) -> int:
    """How often JAX can differentiate forwards in the inputs and active constants: 0 to 2."""
    reverse_only = lacks_forward_rule(program, active)
    mask = active + (True,) * (len(program.in_avals) - len(active))

    def first(values: list[Any]) -> Vector:
        fn, primals = of_active(lambda inputs: program((), inputs), values, mask)
        return linear_map(fn, primals, transpose=False, reverse_only=reverse_only)(primals)

    def second(values: list[Any]) -> Vector:
        fn, inputs = of_active(first, values, [k >= len(active) for k in range(len(values))])
        return jax.jvp(fn, (inputs,), (inputs,))[1]

    for order, fn in ((2, second), (1, first))[reverse_only:]:
        try:
            jaxpr = jax.make_jaxpr(fn)(program.in_avals).jaxpr
        except Exception:  # A missing rule can raise anything.
            continue
        if not any(each.primitive.name == "custom_lin" for each in all_equations(jaxpr)):
            return order
    return 0


def forward_push(fn: Callable[[list[Any]], Vector], primals: list[Any], dots: list[Any]) -> Vector:
    """The jvp of a function that lacks a reverse rule, in a form that has one."""
    return reversible(lambda dots: jax.jvp(fn, (primals,), (dots,))[1], dots)


def mask_failed(
    tree: Any, healthy: jax.Array, broken: Vector | None = None, *, skip: bool = False
) -> Any:
    """Replace with ones the floating-point arrays of batch members that are not `healthy`.

    A member with no root has NaN in the coefficients of `B`. Even a zero cotangent would turn
    those into a NaN gradient, also for parameters that it shares with healthy members. Tangents
    pass unchanged, so a NaN that marks a failure still gets through at every order; with `skip`
    they become zero. The `broken` entries of an elementwise root are masked in the same way, in
    all arrays of their shape.
    """

    def one(value: Any) -> Any:
        if not (isinstance(value, jax.Array) and is_inexact(value)):
            return value
        for marks in broken or ():
            if marks.shape == value.shape:
                value = mask_failed_p.bind(value, ~marks | jnp.isfinite(value), fill=1, skip=skip)
        return mask_failed_p.bind(value, healthy, fill=1, skip=skip)

    return jax.tree.map(one, tree)


def _mask_failed(value: jax.Array, healthy: jax.Array, *, fill: int, skip: bool) -> jax.Array:
    members = tuple(range(healthy.ndim))
    healthy = healthy.reshape(healthy.shape + (1,) * (value.ndim - healthy.ndim))
    if not (skip and fill):
        return jnp.where(healthy, value, fill)
    # Higher derivatives evaluate the residual here, and it may be singular at one. The mean of the
    # healthy members lies in any convex domain.
    count = jnp.sum(jnp.where(healthy, jnp.ones_like(value), 0), members, keepdims=True)
    total = jnp.sum(jnp.where(healthy, value, 0), members, keepdims=True)
    return jnp.where(healthy, value, jnp.where(count == 0, 1, total / count))


def _batch_mask_failed(
    operands: Sequence[Any], axes: Sequence[int | None], **params: Any
) -> tuple[Any, int | None]:
    (value, healthy), (value_axis, sound_axis) = operands, axes
    if value_axis is None:
        # If any member is healthy, an array that all of them share must be healthy too.
        return mask_failed_p.bind(value, jnp.any(healthy, axis=sound_axis), **params), None
    value = jnp.moveaxis(value, value_axis, 0)
    healthy = healthy[None] if sound_axis is None else jnp.moveaxis(healthy, sound_axis, 0)
    return mask_failed_p.bind(value, healthy, **params), 0


def _mask_tangent(tangent: Any, value: Any, healthy: Any, *, fill: int, skip: bool) -> Any:
    return mask_failed_p.bind(tangent, healthy, fill=0, skip=True) if skip else tangent


def _mask_cotangent(bar: Any, value: Any, healthy: Any, **params: Any) -> list[Any]:
    return [mask_failed_p.bind(ad.instantiate_zeros(bar), healthy, **params), None]


mask_failed_p = core.Primitive("mask_failed")
mask_failed_p.def_impl(jax.jit(_mask_failed, static_argnames=("fill", "skip")))
mask_failed_p.def_abstract_eval(lambda value, healthy, **_: value)
lower_by(mask_failed_p, _mask_failed)
batching.primitive_batchers[mask_failed_p] = _batch_mask_failed
ad.defjvp(mask_failed_p, _mask_tangent, None)
ad.primitive_transposes[mask_failed_p] = _mask_cotangent


def random_tangents(values: Sequence[Any], seed: Any = 0) -> list[jax.Array]:
    """Tangents with pseudo-random signs, each entry scaled by its value unless that is zero."""
    probes = vectors.probe(list(map(jnp.real, values)), seed)
    return [
        probe * jnp.where(value == 0, 1, value) * (1 + 0.7j if jnp.iscomplexobj(value) else 1)
        for probe, value in zip(probes, values, strict=True)
    ]
