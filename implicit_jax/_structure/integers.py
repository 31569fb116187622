"""Integer and boolean primitives on the host, in NumPy wherever that saves a compilation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from implicit_jax._structure import layout
from implicit_jax._structure.layout import shape_of


def evaluate(equation: core.JaxprEqn, *operands: np.ndarray) -> list[np.ndarray] | None:
    """The results of an equation in `PRIMITIVES`, or None where XLA leaves them undefined."""
    name = equation.primitive.name
    if name in layout.MOVES:
        results = layout.move(equation, operands)
    elif name in _NUMPY:
        with np.errstate(all="ignore"):  # Integers wrap around, as they do in XLA.
            results = _NUMPY[name](equation, *operands)
        if results is None:
            return None
        results = results if equation.primitive.multiple_results else [results]
    else:
        results = _compiled(equation, operands)
    return [
        np.broadcast_to(cast(result, output), shape_of(output))
        for result, output in zip(results, equation.outvars, strict=True)
    ]


def cast(value: Any, variable: Any) -> np.ndarray:
    return np.asarray(value).astype(variable.aval.dtype, copy=False)


def _compiled(equation: core.JaxprEqn, operands: Sequence[np.ndarray]) -> list[Any]:
    """Run an equation now, apart from any trace or mesh that the caller is inside."""
    params = {k: None if k == "out_sharding" else v for k, v in equation.params.items()}
    no_mesh = jax.sharding.AbstractMesh((), ())
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(no_mesh):
        results = equation.primitive.bind(*operands, **params)
    return results if equation.primitive.multiple_results else [results]


def _iota(equation: core.JaxprEqn) -> np.ndarray:
    return np.indices(equation.params["shape"], sparse=True)[equation.params["dimension"]]


def _select(_: core.JaxprEqn, which: np.ndarray, *cases: np.ndarray) -> np.ndarray | None:
    if np.any((which < 0) | (which >= len(cases))):
        return None
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = np.where(which == number, case, result)
    return result


def _gather(equation: core.JaxprEqn, array: np.ndarray, indices: np.ndarray) -> np.ndarray | None:
    if not array.size:
        return None
    sources, inside, _ = layout.indexed_positions(equation, list(np.moveaxis(indices, -1, 0)))
    result = array.ravel()[sources]
    if layout.drops_outside(equation) and not inside.all():
        fill = equation.params["fill_value"]
        return None if fill is None else np.where(inside, result, np.asarray(fill, array.dtype))
    return result


def _scatter(
    equation: core.JaxprEqn, array: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray | None:
    targets, inside, _ = layout.indexed_positions(equation, list(np.moveaxis(indices, -1, 0)))
    if not array.size or not (inside.all() or layout.drops_outside(equation)):
        return None
    inside = np.broadcast_to(inside, targets.shape)
    result, targets, updates = array.flatten(), targets[inside], updates[inside]
    if equation.primitive.name != "scatter":
        _SCATTERS[equation.primitive.name].at(result, targets, updates)
    elif equation.params["update_jaxpr"] is not None:
        return None
    else:
        result[targets] = updates
        if np.any(result[targets] != updates):  # XLA does not say which of two writes wins.
            return None
    return result.reshape(array.shape)


def _dynamic_slice(equation: core.JaxprEqn, array: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    sources, _ = layout.window_positions(array.shape, shape_of(equation.outvars[0]), starts)
    return array.flat[sources]


def _dynamic_update_slice(
    _: core.JaxprEqn, array: np.ndarray, update: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    result = array.flatten()
    result[layout.window_positions(array.shape, update.shape, starts)[0]] = update
    return result.reshape(array.shape)


def _sort(equation: core.JaxprEqn, *arrays: np.ndarray) -> list[np.ndarray] | None:
    axis, keys = equation.params["dimension"], equation.params["num_keys"]
    if keys < len(arrays) and not equation.params["is_stable"]:
        return None
    order = np.lexsort(arrays[:keys][::-1], axis)
    return [np.take_along_axis(array, order, axis) for array in arrays]


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *operands: function(*operands)


def _reduction(function: np.ufunc) -> Callable[..., Any]:
    return lambda equation, x: (
        function.reduce(x, tuple(equation.params["axes"])) if x.size else None
    )


def _cumulative(function: np.ufunc) -> Callable[..., Any]:
    def accumulate(equation: core.JaxprEqn, array: np.ndarray) -> np.ndarray:
        axis = equation.params["axis"]
        flipped = (axis,) if equation.params["reverse"] else ()
        return np.flip(function.accumulate(np.flip(array, flipped), axis), flipped)

    return accumulate


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "convert_element_type": np.asarray,
    "div": lambda x, y: (x - np.fmod(x, y)) // y if y.all() else None,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "le_to": np.less_equal,
    "lt": np.less,
    "lt_to": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": lambda x, y: np.fmod(x, y) if y.all() else None,
    "sign": np.sign,
    "square": np.square,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
_SCATTERS: dict[str, np.ufunc] = {
    "scatter-add": np.add,
    "scatter-max": np.maximum,
    "scatter-min": np.minimum,
    "scatter-mul": np.multiply,
    "scatter-sub": np.subtract,
}
_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **dict.fromkeys(["scatter", *_SCATTERS], _scatter),
    "cummax": _cumulative(np.maximum),
    "cummin": _cumulative(np.minimum),
    "cumsum": _cumulative(np.add),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "integer_pow": lambda equation, x: x ** equation.params["y"],
    "iota": _iota,
    "mul": lambda equation, x, y: x.astype(equation.outvars[0].aval.dtype) * y,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_sum": _reduction(np.add),
    "select_n": _select,
    "sort": _sort,
}
# Rare in index arithmetic, so not worth a NumPy version: each costs a compilation.
_COMPILED = frozenset(
    {"argmax", "argmin", "bitcast_convert_type", "clz", "cumprod", "dot_general", "reduce_prod"}
    | {"population_count", "reduce_xor", "shift_left", "shift_right_arithmetic"}
    | {"shift_right_logical", "reduce_window_sum"}
)
PRIMITIVES = frozenset({*_NUMPY, *_COMPILED, *layout.MOVES})
