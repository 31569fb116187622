"""Functions in plain JAX with the same pattern as primitives that hide their structure."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from implicit_jax._base import all_equations
from implicit_jax._base.programs.layout import scan_counts


def stand_in(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """A function of the equation's operands to read in its place, if there is one."""
    primitive: Any = equation.primitive
    if primitive.name in _PRODUCTS:
        return functools.partial(_PRODUCTS[primitive.name], equation)
    if primitive.name.startswith(("bcoo_", "bcsr_")):
        return functools.partial(primitive.impl, **equation.params)
    # JAX keeps some functions whole until it compiles them: `searchsorted` and `nonzero`, lately.
    if primitive.name.startswith("call_hi_primitive") and hasattr(primitive, "to_lojax"):
        return functools.partial(primitive.to_lojax, **equation.params)
    return None


def all_steps_at_once(scan: core.JaxprEqn) -> Callable[..., Any]:
    """A `scan` that has no carry, as a `vmap`."""
    shared = scan_counts(scan.params)[0]
    axes = (None,) * shared + (0,) * (len(scan.invars) - shared)
    body = core.jaxpr_as_fun(scan.params["jaxpr"])
    return jax.vmap(lambda *inputs: body(*inputs), axes, axis_size=scan.params["length"])


def is_circular(equation: core.JaxprEqn, closed: Any) -> bool:
    """Whether the jaxpr of a stand-in only calls the equation's primitive again."""
    return any(
        inner.primitive is equation.primitive and inner.params == equation.params
        for inner in all_equations(closed.jaxpr)
    )


def _bcoo_product(
    equation: core.JaxprEqn, data: jax.Array, indices: jax.Array, dense: jax.Array
) -> jax.Array:
    """Each stored entry multiplies one slice of `dense`, and adds to one slice of the result."""
    shape, result = equation.params["lhs_spinfo"].shape, equation.outvars[0].aval
    (contracted, dense_contracted), (batch, dense_batch) = equation.params["dimension_numbers"]
    leading = indices.ndim - 2
    stored = (*shape[:leading], *data.shape[leading:])
    grid = jnp.indices(stored, sparse=True)
    listed = indices.reshape(indices.shape[:-1] + (1,) * (len(stored) - leading - 1) + (-1,))
    coordinates = [*grid[:leading], *jnp.unstack(listed, axis=-1), *grid[leading + 1 :]]
    # A first axis of length one keeps the index from being empty.
    first = jnp.zeros(stored, int)

    shared = (*dense_batch, *dense_contracted)
    dense = jnp.moveaxis(dense, shared, range(len(shared)))[None]
    slices = dense.at[first, *(coordinates[axis] for axis in (*batch, *contracted))].get(
        mode="fill", fill_value=0
    )
    terms = slices * jnp.expand_dims(data, range(data.ndim, slices.ndim))
    free = [axis for axis in range(len(shape)) if axis not in (*batch, *contracted)]
    total = jnp.zeros((1, *result.shape), terms.dtype)  # type: ignore[attr-defined]
    return total.at[first, *(coordinates[axis] for axis in (*batch, *free))].add(terms)[0]


def _bcsr_product(
    equation: core.JaxprEqn,
    data: jax.Array,
    columns: jax.Array,
    row_starts: jax.Array,
    dense: jax.Array,
) -> jax.Array:
    def rows_of(starts: jax.Array) -> jax.Array:
        rows_ended = jnp.zeros(columns.shape[-1], columns.dtype).at[starts[1:]].add(1)
        return jnp.cumsum(rows_ended)

    rows = jnp.vectorize(rows_of, signature="(r)->(e)")(row_starts)
    return _bcoo_product(equation, data, jnp.stack(jnp.broadcast_arrays(rows, columns), -1), dense)


_PRODUCTS: dict[str, Callable[..., jax.Array]] = {
    "bcoo_dot_general": _bcoo_product,
    "bcsr_dot_general": _bcsr_product,
}
