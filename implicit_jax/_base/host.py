"""Calling NumPy code from JAX code: directly on concrete values, by a callback once compiled."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir


def host_call(
    fn: Callable[..., Sequence[Any]],
    result_like: Sequence[Any],
    *operands: Any,
    vectorized: bool = False,
) -> list[jax.Array]:
    """Return `fn(*operands)`, computed on the host from NumPy arrays. It has no derivative."""
    results = tuple((tuple(like.shape), np.dtype(like.dtype)) for like in result_like)
    call = _Call(fn, results, vectorized, jax.enable_x64.value)
    outputs = _host_call_p.bind(*operands, call=call)
    varying = frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in operands))
    return jax.lax.pcast(outputs, tuple(varying), to="varying") if varying else outputs


@dataclasses.dataclass(frozen=True)
class _Call:
    fn: Callable[..., Sequence[Any]]
    results: tuple[tuple[tuple[int, ...], np.dtype], ...]
    vectorized: bool
    x64: bool
    batch_shape: tuple[int, ...] = ()
    batch_axes: tuple[tuple[int | None, ...], ...] = ()

    def __call__(self, *operands: Any) -> tuple[np.ndarray, ...]:
        arrays = [np.asarray(x) for x in operands]
        for level, axes in enumerate(self.batch_axes):
            arrays = [
                np.expand_dims(x, level) if axis is None else np.moveaxis(x, level + axis, level)
                for x, axis in zip(arrays, axes, strict=True)
            ]
        with jax.enable_x64(self.x64):
            if self.vectorized:
                return tuple(
                    np.asarray(value, dtype, order="C")
                    for value, (_, dtype) in zip(self.fn(*arrays), self.results, strict=True)
                )
            depth = len(self.batch_shape)
            arrays = [np.broadcast_to(x, self.batch_shape + x.shape[depth:]) for x in arrays]
            outputs = tuple(np.empty(self.batch_shape + s, dtype) for s, dtype in self.results)
            for member in np.ndindex(self.batch_shape):
                values = self.fn(*(np.array(x[member], order="C") for x in arrays))
                for output, value in zip(outputs, values, strict=True):
                    output[member] = value
            return outputs


def _run(*operands: Any, call: _Call) -> list[jax.Array]:
    with jax.core.eval_context():
        return jax.device_put(list(call(*operands)))


def _result_types(*_: Any, call: _Call) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(call.batch_shape + shape, dtype) for shape, dtype in call.results]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, call: _Call) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    call = dataclasses.replace(
        call, batch_shape=(size, *call.batch_shape), batch_axes=(tuple(axes), *call.batch_axes)
    )
    return _host_call_p.bind(*operands, call=call), [0] * len(call.results)


def _lower(ctx: mlir.LoweringRuleContext, *operands: Any, call: _Call) -> Any:
    types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in ctx.avals_out]
    with jax.enable_x64(call.x64):
        results = mlir.lower_fun(lambda *xs: jax.pure_callback(call, types, *xs))(ctx, *operands)
    if types:
        ctx.module_context.host_callbacks[-1] = call
    return results


_host_call_p = core.Primitive("host_call")
_host_call_p.multiple_results = True
_host_call_p.def_impl(_run)
_host_call_p.def_abstract_eval(_result_types)
batching.primitive_batchers[_host_call_p] = _batch
mlir.register_lowering(_host_call_p, _lower, cacheable=False)
