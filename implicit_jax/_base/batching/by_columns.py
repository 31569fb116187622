"""Linear maps that JAX cannot transpose, such as the tangent of a `while_loop`.

The transpose is built from one forward product for each number that goes in.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad

from implicit_jax._base.batching.members import Levels, jvp_over_levels, over_levels, record_levels
from implicit_jax._base.programs.jaxprs import new_primitive
from implicit_jax._base.programs.program import merge, select, stage
from implicit_jax._base.settings import own_settings

MAX_COLUMNS = 10_000
_CHUNK = 64

Linear = Callable[[list[Any]], list[Any]]


def reversible(linear: Linear, vector: Sequence[Any]) -> list[jax.Array]:
    """`linear(vector)`, which reverse mode can pass, also to what `linear` closes over."""
    closed = stage(lambda *each: linear(list(each)), list(map(jax.typeof, vector)))[0]
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*closed.jaxpr.invars, *closed.jaxpr.constvars]
    )
    return _by_columns_p.bind(*vector, *closed.consts, jaxpr=jaxpr, count=len(vector), levels=())


def require_few(count: int, what: str) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            "The residual can be differentiated only forwards, as when it holds a while_loop or a "
            "product of two sparse matrices. "
            f"Reverse mode then takes one pass for each of the {count:,} {what}, and the limit is "
            f"{MAX_COLUMNS:,}. Use forward mode, or make that step reversible. For a loop, use "
            "lax.scan, Diffrax's default adjoint, or an ij.implicit_root of its own. Write "
            "(S @ T) @ y as S @ (T @ y)."
        )


def _member(jaxpr: core.Jaxpr, *operands: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, (), *operands)


def _run(*operands: Any, jaxpr: core.Jaxpr, count: int, levels: Levels) -> list[Any]:
    return over_levels(functools.partial(_member, jaxpr), levels)(*operands)


def _pull(linear: Linear, likes: Sequence[Any], cotangents: Sequence[Any]) -> list[jax.Array]:
    def parts(vector: Sequence[Any]) -> jax.Array:
        halves = ([x.real, x.imag] if jnp.iscomplexobj(x) else [x] for x in vector)
        return jnp.concatenate([half.ravel() for each in halves for half in each])

    zeros = [jnp.zeros(like.shape, like.dtype) for like in likes]
    flat, spread = jax.vjp(parts, zeros)
    require_few(flat.size, "numbers that are differentiated")

    def entry(position: jax.Array) -> jax.Array:
        (unit,) = spread((jnp.arange(flat.size) == position).astype(flat.dtype))
        images = linear(list(map(jnp.conj, unit)))
        pairs = zip(images, cotangents, strict=True)
        return jnp.asarray(sum(jnp.sum(image * bar).real for image, bar in pairs), flat.dtype)

    return spread(lax.map(entry, jnp.arange(flat.size), batch_size=min(_CHUNK, flat.size)))[0]


@own_settings()
def _transpose(
    cotangents: Sequence[Any], *operands: Any, jaxpr: core.Jaxpr, count: int, levels: Levels
) -> list[Any]:
    wanted = list(map(ad.is_undefined_primal, operands[:count]))
    likes = [variable.aval for variable in jaxpr.invars[:count]]

    def member(bars: list[Any], *constants: Any) -> list[Any]:
        linear = lambda vector: _member(jaxpr, *vector, *constants)  # noqa: E731
        return reversible(functools.partial(_pull, linear, likes), bars)

    mapped = over_levels(member, tuple((True, *level[count:]) for level in levels))
    results = mapped(list(map(ad.instantiate_zeros, cotangents)), *operands[count:])
    return merge(wanted, select(results, wanted), [None] * count) + [None] * (len(operands) - count)


@own_settings()
def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    def member(point: Sequence[Any], dots: Sequence[Any]) -> list[Any]:
        active = [dot is not None for dot in dots]

        def moved(*varied: Any) -> list[Any]:
            return _member(params["jaxpr"], *merge(active, varied, point))

        return reversible(
            lambda dots: jax.jvp(moved, select(point, active), dots)[1], select(dots, active)
        )

    results = _by_columns_p.bind(*primals, **params)
    return results, jvp_over_levels(member, primals, tangents, params["levels"])


def _abstract_eval(*avals: Any, jaxpr: core.Jaxpr, count: int, levels: Levels) -> list[Any]:
    if not levels:
        return [atom.aval for atom in jaxpr.outvars]
    return stage(functools.partial(_run, jaxpr=jaxpr, count=count, levels=levels), avals)[
        0
    ].out_avals


_by_columns_p = new_primitive("by_columns", _run, _abstract_eval)
record_levels(_by_columns_p)
ad.primitive_jvps[_by_columns_p] = _jvp
ad.primitive_transposes[_by_columns_p] = _transpose
