"""Small products and short reductions, in the form that suits their final shapes.

- A small matrix product becomes a sum of products. XLA fuses that with its neighbours, whereas a
  product needs a kernel for each of its operands.
- In a large batch, a reduction over a short axis costs far more than its arithmetic, so it is
  written out. For one system that would only make more code to compile.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.extend.core import primitives

from implicit_jax._base.lowering.editing import editor
from implicit_jax._base.programs.jaxprs import BODIES
from implicit_jax._base.programs.layout import shape_of
from implicit_jax._base.programs.program import stage

# XLA splits a longer sum into several kernels, and a library is quicker at more multiplications.
_MAX_TERMS, _MAX_MULTIPLICATIONS = 32, 2048
# A reduction is written out if it has at most this many terms, and at least this many results.
_MAX_WRITTEN_OUT, _MIN_RESULTS = 8, 256
_PAIRWISE: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def rewritten(fn: Callable[..., Any], avals: Sequence[Any]) -> core.ClosedJaxpr:
    """The trace of `fn`. Each of the library's own primitives becomes a `closed_call`."""

    def edit(equation: core.JaxprEqn) -> core.JaxprEqn | None:
        avals = [atom.aval for atom in equation.invars]
        if (run := BODIES.get(equation.primitive)) is not None:
            body = rewrite(stage(functools.partial(run, **equation.params), avals)[0])
            return equation.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": body})
        if (form := _better_form(equation)) is None:
            return None
        # As a `jit`, equal operations are lowered once.
        call = jax.make_jaxpr(form)(*avals).eqns[0]
        return equation.replace(primitive=call.primitive, params=call.params)

    rewrite = editor(lambda jaxpr, inside: [edit(each) or inside(each) for each in jaxpr.eqns])
    return rewrite(stage(fn, avals)[0])


def _better_form(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    if name not in ("dot_general", *_PAIRWISE):
        return None
    result: Any = equation.outvars[0].aval
    if not result.sharding.mesh.empty:
        return None
    shape = shape_of(equation.invars[0])
    if name == "dot_general":
        axes = params["dimension_numbers"]
        terms = math.prod(shape[k] for k in axes[0][0])
        alike = all(getattr(atom.aval, "dtype", None) == result.dtype for atom in equation.invars)
        # A product in half precision is summed in a wider one.
        wide = result.dtype.kind in "fc" and result.dtype.itemsize >= 4
        small = terms <= _MAX_TERMS and terms * result.size <= _MAX_MULTIPLICATIONS
        return functools.partial(_sum_of_products, axes) if alike and wide and small else None
    axes = tuple(params["axes"])
    if not 0 < math.prod(shape[k] for k in axes) <= _MAX_WRITTEN_OUT or result.size < _MIN_RESULTS:
        return None
    return functools.partial(_written_out, name, axes)


@functools.partial(jax.jit, static_argnums=0)
def _sum_of_products(axes: Any, left: jax.Array, right: jax.Array) -> jax.Array:
    contracted, batched = axes
    batch, inner = len(batched[0]), len(contracted[0])
    left, right = (
        jnp.moveaxis(x, (*first, *last), (*range(batch), *range(-inner, 0)))
        for x, first, last in zip((left, right), batched, contracted, strict=True)
    )
    rows, columns = (x.ndim - batch - inner for x in (left, right))
    left = jnp.expand_dims(left, range(batch + rows, batch + rows + columns))
    right = jnp.expand_dims(right, range(batch, batch + rows))
    return jnp.sum(left * right, tuple(range(-inner, 0)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _written_out(name: str, axes: tuple[int, ...], array: jax.Array) -> jax.Array:
    lines = (range(size) if k in axes else [slice(None)] for k, size in enumerate(array.shape))
    return functools.reduce(_PAIRWISE[name], (array[at] for at in itertools.product(*lines)))
