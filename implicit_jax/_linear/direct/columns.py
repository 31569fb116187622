"""All columns of a linear map at once, without multiplying by the identity matrix.

`vmap` over the identity spends n³ operations on `W @ (d * v)`, whose matrix is just `W * d`. So a
value is kept as a diagonal for as long as only elementwise operations have touched it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from implicit_jax._base import shape_of
from implicit_jax._base.programs.jaxprs import bind_equation, interpret

_ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type", "copy"}
)

# Up to this size the identity is a constant, which takes no kernel.
_MAX_CONSTANT = 64


class _Diagonal(NamedTuple):
    """Entry `k` of the flattened value is `values.ravel()[k]` times entry `k` of the input."""

    values: jax.Array

    def columns(self) -> jax.Array:
        size, shape = self.values.size, self.values.shape
        on_diagonal = (
            (np if size <= _MAX_CONSTANT else jnp).eye(size, dtype=bool).reshape(size, *shape)
        )
        return jnp.where(on_diagonal, self.values[None], 0)


class _Columns(NamedTuple):
    """`values[k]` is the value when the input is the `k`-th unit vector."""

    values: jax.Array

    def columns(self) -> jax.Array:
        return self.values


def all_columns(
    linear: Callable[[jax.Array], jax.Array], size: int, dtype: Any, chunk_size: int | None = None
) -> jax.Array:
    """The images of the unit vectors under a linear map of flat arrays, on the first axis."""
    if chunk_size is not None and chunk_size < size:
        positions = jnp.arange(size)
        return jax.lax.map(
            lambda k: linear((positions == k).astype(dtype)), positions, batch_size=chunk_size
        )
    ones = jnp.ones(size, dtype)
    (image,) = interpret(jax.make_jaxpr(linear)(ones), [_Diagonal(ones)], _apply)
    return image.columns() if _varies(image) else jnp.broadcast_to(image, (size, *image.shape))


def _apply(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    varying = list(filter(_varies, operands))
    if not varying:
        return bind_equation(equation, operands)
    if equation.primitive.name == "jit":
        return interpret(equation.params["jaxpr"], operands, _apply)
    if all(isinstance(each, _Diagonal) for each in varying):
        if _keeps_order(equation, varying):
            plain = [each.values if _varies(each) else each for each in operands]
            return [_Diagonal(bind_equation(equation, plain)[0])]
        if equation.primitive.name == "dot_general" and (scaled := _scale(equation, operands)):
            return [scaled]
    mapped = jax.vmap(
        lambda *each: bind_equation(equation, each),
        in_axes=[0 if _varies(each) else None for each in operands],
    )
    return list(map(_Columns, mapped(*(x.columns() if _varies(x) else x for x in operands))))


def _keeps_order(equation: core.JaxprEqn, varying: Sequence[_Diagonal]) -> bool:
    name = equation.primitive.name
    reshapes = name == "squeeze" or (name == "reshape" and equation.params["dimensions"] is None)
    if not (reshapes or name in _ELEMENTWISE):
        return False
    size = math.prod(shape_of(equation.outvars[0]))
    return all(each.values.size == size for each in varying)


def _scale(equation: core.JaxprEqn, operands: Sequence[Any]) -> _Columns | None:
    """The product of a constant with a diagonal vector, if that is what `equation` is."""
    contracted, batched = equation.params["dimension_numbers"]
    side = int(_varies(operands[1]))
    vector, constant = operands[side], operands[1 - side]
    if _varies(constant) or vector.values.ndim != 1 or len(contracted[0]) != 1 or batched[0]:
        return None
    dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    lines = jnp.moveaxis(jnp.asarray(constant, dtype), contracted[1 - side][0], 0)
    return _Columns(lines * vector.values.astype(dtype).reshape(-1, *[1] * (lines.ndim - 1)))


def _varies(value: Any) -> bool:
    return isinstance(value, (_Diagonal, _Columns))
