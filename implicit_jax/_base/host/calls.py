"""Calling NumPy code from JAX code: directly on concrete values, by a callback once compiled."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

from implicit_jax._base.host import host_trace

ArrayType = tuple[tuple[int, ...], np.dtype]


def host_call(
    fn: Callable[..., Sequence[Any]],
    result_like: Sequence[Any],
    *operands: Any,
    vectorized: bool = False,
    optional: bool | Callable[[str], None] = False,
    everywhere: bool = False,
) -> list[jax.Array]:
    """Return `fn(*operands)`, computed on the host from NumPy arrays. It has no derivative.

    On concrete operands `fn` is called at once, also under `vmap`. In a compiled program it is a
    pure callback, which is dropped if its results go unused.

    Args:
        fn: Maps NumPy arrays to a sequence of arrays. Calls with equal `fn` trace to equal
            equations. If it has a method `for_batch()`, that gives the function for all members
            of one call.
        result_like: The shape and dtype of each result, without any `vmap` axes.
        operands: Arrays or tracers.
        vectorized: If false, `fn` runs once per member of a `vmap`, on copies it may change. If
            true, it runs once, on views it must not change. Each has a leading axis per `vmap`,
            outermost first and of size 1 where it is not batched. The results have them in full.
            Results are copied, so `fn` may use their memory again.
        optional: Whether to give zeros in a program that can have no host call. A function is told
            the reason too, once for each program.
        everywhere: Whether each device of a partitioned program calls `fn`. If only one did, an
            exception would leave the others waiting for its result, until XLA aborts the process.
    """
    results = tuple(array_type(like) for like in result_like)
    call = _HostCall(fn, results, vectorized, jax.enable_x64.value, optional, everywhere)
    return list(_host_call_p.bind(*operands, call=call))


def array_type(like: Any) -> ArrayType:
    """The shape and dtype that JAX gives an array, a number or a `ShapeDtypeStruct`."""
    dtype = like.dtype if hasattr(like, "dtype") else jax.dtypes.result_type(like)
    return tuple(np.shape(like)), np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def result_avals(operands: Sequence[Any], results: Iterable[ArrayType]) -> list[Any]:
    """Abstract results that vary over every `shard_map` axis that an abstract operand does."""
    varying = frozenset().union(*(aval.manual_axis_type.varying for aval in operands))
    axis_type = jax.sharding.ManualAxisType(varying=varying)
    mesh = next((aval.sharding.mesh for aval in operands if not aval.sharding.mesh.empty), None)
    sharding = None if mesh is None else jax.NamedSharding(mesh, jax.P())
    return [
        jax.core.ShapedArray(shape, dtype, sharding=sharding, manual_axis_type=axis_type)
        for shape, dtype in results
    ]


@dataclasses.dataclass(frozen=True)
class _HostCall:
    """A host function and its `vmap` levels, whose axes NumPy moves without copying."""

    fn: Callable[..., Sequence[Any]]
    results: tuple[ArrayType, ...]
    vectorized: bool
    x64: bool  # `jax.enable_x64` holds for one thread, and a callback may run on another.
    optional: bool | Callable[[str], None] = False
    everywhere: bool = False
    batch_shape: tuple[int, ...] = ()
    batch_axes: tuple[tuple[int | None, ...], ...] = ()

    def __call__(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        for level, axes in enumerate(self.batch_axes):
            arrays = tuple(
                np.expand_dims(x, level) if axis is None else np.moveaxis(x, level + axis, level)
                for x, axis in zip(arrays, axes, strict=True)
            )
        with host_trace.untraced(), jax.enable_x64(self.x64):
            if self.vectorized and all(self.batch_shape):
                return self._checked(self.fn(*arrays), self.batch_shape)
            return self._each_member(arrays)

    def _each_member(self, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        batch = self.batch_shape
        arrays = [np.broadcast_to(x, batch + x.shape[len(batch) :]) for x in arrays]
        outputs = tuple(np.empty(batch + shape, dtype) for shape, dtype in self.results)
        fn = self.fn.for_batch() if hasattr(self.fn, "for_batch") else self.fn
        for member in np.ndindex(batch):
            values = fn(*(np.array(x[member], order="C") for x in arrays))
            for output, value in zip(outputs, self._checked(values, ()), strict=True):
                output[member] = value
        return outputs

    def _checked(self, values: Sequence[Any], batch: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        # XLA copies a callback's bytes without checking their size, so a wrong shape is unsafe.
        found = [np.shape(value) for value in values]
        declared = [batch + shape for shape, _ in self.results]
        if found != declared:
            raise ValueError(f"A host function returned the shapes {found}, not {declared}.")
        return tuple(
            np.asarray(value, dtype) for value, (_, dtype) in zip(values, self.results, strict=True)
        )


def _run(*operands: Any, call: _HostCall) -> list[jax.Array]:
    outputs = call(*(np.asarray(x, jax.typeof(x).dtype) for x in operands))
    with host_trace.untraced():
        return jax.device_put([output.copy() for output in outputs])


def _abstract_eval(*operands: Any, call: _HostCall) -> list[Any]:
    batched = ((call.batch_shape + shape, dtype) for shape, dtype in call.results)
    return result_avals(operands, batched)


def _batch(
    axis_data: Any, operands: Sequence[Any], axes: Sequence[int | None], *, call: _HostCall
) -> Any:
    if all(axis is None for axis in axes):
        return _host_call_p.bind(*operands, call=call), [None] * len(call.results)
    call = dataclasses.replace(
        call,
        batch_shape=(axis_data.size, *call.batch_shape),
        batch_axes=(tuple(axes), *call.batch_axes),
    )
    results = _host_call_p.bind(*operands, call=call)
    if (split := axis_data.explicit_mesh_axis) is not None:
        spread = (jax.typeof(each).sharding.update(spec=jax.P(split)) for each in results)
        results = list(map(jax.sharding.reshard, results, spread))
    return results, [0] * len(results)


def _lower(ctx: mlir.LoweringRuleContext, *operands: Any, call: _HostCall) -> Any:
    if not call.results:
        return []
    module, device = ctx.module_context, _cpu_device()
    if call.optional and (obstacle := _obstacle(module, device)):
        if callable(call.optional) and _last_warned[0] is not module.host_callbacks:
            _last_warned[0] = module.host_callbacks
            call.optional(obstacle)
        return mlir.lower_fun(lambda *_: [np.zeros(a.shape, a.dtype) for a in ctx.avals_out])(
            ctx, *operands
        )

    def callback(*arrays: Any) -> tuple[np.ndarray, ...]:
        arrays = tuple(map(np.asarray, arrays))
        # The thread may be the caller's, whose mesh and default device are not meant for `fn`.
        with jax.core.eval_context(), jax.set_mesh(None), jax.default_device(device):
            # Python frames above this one mean that the program runs synchronously, in its caller.
            # Then no other program is queued behind it, and JAX code cannot hang.
            if not host_trace.NEEDED or getattr(inspect.currentframe(), "f_back", None):
                return call(*arrays)
            with host_trace.on_numpy():
                return call(*arrays)

    if call.everywhere and _is_partitioned(module):
        # A call with no sharding of its own is repeated on every device.
        avals: Any = ctx.avals_in
        return mlir.emit_python_callback(
            ctx, callback, None, list(operands), avals, ctx.avals_out, has_side_effect=False
        )[0]
    types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in ctx.avals_out]
    before = len(module.host_callbacks)
    with jax.enable_x64(call.x64):
        emit = mlir.lower_fun(lambda *arrays: jax.pure_callback(callback, types, *arrays))
        results = emit(ctx, *operands)
    # Keep the operation that `pure_callback` emits, with its sharding, but replace its Python
    # wrapper. The wrapper copies operands to a device, which can deadlock, and it rounds results
    # to float32 unless x64 is on for the callback's thread. For a TPU the entry is no function but
    # an object that owns the channels, and it must stay.
    if len(module.host_callbacks) == before + 1 and inspect.isfunction(module.host_callbacks[-1]):
        module.host_callbacks[-1] = callback
    return results


def _is_partitioned(module: Any) -> bool:
    """Whether XLA spreads the program over devices. A TPU's host call must name its device."""
    return getattr(module.axis_context, "num_devices", 1) > 1 and module.platforms[0] != "tpu"


def _cpu_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _obstacle(module: Any, cpu: Any) -> str | None:
    """Why the program that is being lowered can have no host call."""
    manual = getattr(module.axis_context, "manual_axes", None)
    if manual and set(manual) != set(module.axis_context.mesh.axis_names):
        return "a shard_map is manual over only some axes"
    if module.lowering_parameters.for_export or len(module.platforms) > 1:
        return "the program is being exported"
    if module.platforms[0] not in ("cpu", "cuda", "rocm", "tpu"):
        return f"JAX has none on {module.platforms[0]}"
    return None if cpu is not None else "JAX has no CPU backend"


# All lowering contexts of a program share this list, so it identifies the program.
_last_warned: list[Any] = [None]

_host_call_p = core.Primitive("host_call")
_host_call_p.multiple_results = True
_host_call_p.def_impl(_run)
_host_call_p.def_abstract_eval(_abstract_eval)
batching.fancy_primitive_batchers[_host_call_p] = _batch
mlir.register_lowering(_host_call_p, _lower, cacheable=False)
