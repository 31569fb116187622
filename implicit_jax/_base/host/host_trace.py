"""Evaluating JAX operations with NumPy, so that a callback need not wait for the CPU device.

The device admits 32 programs at once. Before JAX 0.12, those queued behind a callback can hold
every place, and then a program that the callback launches waits forever. Once JAX 0.12 is required,
delete this file, `host_rules.py` and their uses in `calls.py` and `worker.py`.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from implicit_jax._base.host.host_rules import RULES
from implicit_jax._base.programs import layout, numpy_rules
from implicit_jax._base.programs.jaxprs import bind_equation, interpret

NEEDED = jax.__version_info__ < (0, 12)
_ALIGNMENT = 64


def on_numpy() -> Any:
    """A context in which JAX operations run in NumPy where they can, and give `jax.Array`s."""
    return core.set_current_trace(_TRACE)


def untraced() -> Any:
    """Like `jax.core.eval_context`, but it does not leave `on_numpy`."""
    return contextlib.nullcontext() if is_on_numpy() else jax.core.eval_context()


def is_on_numpy() -> bool:
    return NEEDED and core.find_top_trace(()) is _TRACE


class _NumPyTrace(jax.core.Trace):
    def process_primitive(self, primitive: core.Primitive, args: Any, params: Any, /) -> Any:
        name = primitive.name
        if _is_ours(primitive):
            with on_numpy():
                return primitive.impl(*args, **params)
        is_known = name in RULES or name in _CONTROL or name in layout.IDENTITIES
        with jax.core.eval_context():
            if not is_known or not jax.sharding.get_abstract_mesh().empty:
                return primitive.bind(*args, **params)
            inputs = [core.Var(jax.typeof(x)) for x in args]
            avals, _ = primitive.abstract_eval(*(v.aval for v in inputs), **params)
            outputs = list(map(core.Var, avals if primitive.multiple_results else [avals]))
            equation = core.new_jaxpr_eqn(inputs, outputs, primitive, params, core.no_effects)
            results = _apply(equation, list(map(_to_numpy, args, inputs)))
            results = list(map(_to_jax, results, outputs))
        return results if primitive.multiple_results else results[0]

    def stage_value(self, value: Any) -> Any:
        variable = core.Var(jax.typeof(value))
        with jax.core.eval_context():
            is_staged = isinstance(value, jax.Array)
            return value if is_staged else _to_jax(_to_numpy(value, variable), variable)

    def process_custom_jvp_call(self, _: Any, fun: Any, *rest: Any, **__: Any) -> Any:
        with on_numpy():
            return fun.call_wrapped(*rest[-1])

    process_custom_vjp_call = process_custom_jvp_call

    def process_call(self, _: Any, fun: Any, args: Any, __: Any, /) -> Any:
        return self.process_custom_jvp_call(_, fun, args)

    def __getattr__(self, name: str) -> Any:
        """Leave the rest, such as `shard_map`, to the device."""
        with jax.core.eval_context():
            return getattr(core.find_top_trace(()), name)


def _is_ours(primitive: core.Primitive) -> bool:
    """This library's primitives, `host_call` among them, are evaluated by ordinary JAX code."""
    return getattr(primitive.impl, "__module__", "").startswith("implicit_jax.")


def _apply(equation: core.JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, outputs = equation.primitive.name, equation.outvars
    if name in _CONTROL:
        return _CONTROL[name](equation, operands)
    if name in layout.IDENTITIES and len(operands) == len(outputs):
        return operands
    if name in RULES and all(map(_is_plain, [*equation.invars, *outputs])):
        if all(0 in layout.shape_of(v) for v in outputs):
            return list(map(numpy_rules.empty, outputs))
        if (results := numpy_rules.evaluate(RULES, equation, operands)) is not None:
            return results
    return _bind(equation, operands)


def _bind(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    arrays = list(map(_to_jax, operands, equation.invars))
    with on_numpy() if _is_ours(equation.primitive) else contextlib.nullcontext():
        return list(map(_to_numpy, bind_equation(equation, arrays), equation.outvars))


def _is_plain(variable: Any) -> bool:
    """False for keys, references, `bfloat16` and whatever else NumPy lacks."""
    aval = variable.aval
    return isinstance(aval, jax.core.ShapedArray) and getattr(aval.dtype, "isbuiltin", 0) == 1


def _to_numpy(value: Any, variable: Any) -> Any:
    if not _is_plain(variable):
        return value
    with np.errstate(all="ignore"):  # A Python number may overflow its dtype.
        return numpy_rules.cast(value, variable)


def _to_jax(value: Any, variable: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        return value
    # The device uses aligned memory as it is. Other memory is copied by a pool thread, which may
    # be the very thread that is waiting here.
    memory = np.empty(value.nbytes + _ALIGNMENT, np.uint8)
    aligned = np.ndarray(value.shape, value.dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    aligned[...] = value
    if variable.aval.weak_type:  # JAX's own subclass of `ndarray` carries a weak type.
        typed: Any = next(t for t in core.array_types if np.ndarray in t.__bases__)
        aligned = typed(aligned, jax.core.ShapedArray(value.shape, value.dtype, weak_type=True))
    return jax.device_put(aligned)


def _run(closed: Any, operands: Sequence[Any]) -> list[Any]:
    return interpret(closed, operands, _apply, _to_numpy)


def _call(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    params = equation.params
    return _run(next(params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in params), operands)


def _cond(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    return _run(equation.params["branches"][int(operands[0])], operands[1:])


def _while(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    params = equation.params
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = operands[last:]
    # Under `vmap` each member has a condition, and keeps its carry once that is false.
    while (going := _run(params["cond_jaxpr"], operands[:first] + carry)[0]).any():
        new = _run(params["body_jaxpr"], operands[first:last] + carry)
        if not going.all():
            new = [_merge(going, x, old) for x, old in zip(new, carry, strict=True)]
        carry = new
    return carry


def _merge(going: np.ndarray, new: Any, old: Any) -> Any:
    where = np.where if isinstance(new, np.ndarray) else jax.numpy.where
    return where(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new, old)


def _scan(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    params = equation.params
    first, count = layout.scan_counts(params)
    carry, xs = operands[first : first + count], operands[first + count :]
    if not all(map(_is_plain, equation.outvars[count:])):
        return _bind(equation, operands)
    stacks = list(map(numpy_rules.empty, equation.outvars[count:]))
    for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
        results = _run(params["jaxpr"], operands[:first] + carry + [x[i, ...] for x in xs])
        carry = results[:count]
        for stack, y in zip(stacks, results[count:], strict=True):
            stack[i] = y
    return carry + stacks


def _linear_solve(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    counts = equation.params["const_lengths"]
    consts = operands[counts.matvec + counts.vecmat :][: counts.solve]
    return _run(equation.params["jaxprs"].solve, consts + operands[sum(counts) :])


_CALLS = ("jit", "closed_call", "eval_jaxpr", "remat2")
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_CONTROL: dict[str, Callable[[core.JaxprEqn, list[Any]], list[Any]]] = {
    **dict.fromkeys(_CALLS + _CUSTOM_CALLS, _call),
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
    "while": _while,
}
_TRACE = _NumPyTrace()  # One for all calls, since `jit` keys its cache on the trace.
