"""NumPy versions of the primitives that index arithmetic is made of."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from implicit_jax._base.programs import layout
from implicit_jax._base.programs.layout import shape_of

# A rule takes an equation and its operands. It returns None where XLA leaves the result undefined.
Rules = Mapping[str, Callable[..., Any]]


def evaluate(
    rules: Rules, equation: core.JaxprEqn, operands: Sequence[np.ndarray]
) -> list[np.ndarray] | None:
    """The results of an equation in `rules`, in their shapes and dtypes, or None if undefined."""
    with np.errstate(all="ignore"):  # Integers wrap around and floats overflow, as they do in XLA.
        results = rules[equation.primitive.name](equation, *operands)
        if results is None:
            return None
        results = results if equation.primitive.multiple_results else [results]
        return list(map(_conform, results, equation.outvars))


def cast(value: Any, variable: Any) -> np.ndarray:
    return np.asarray(value).astype(variable.aval.dtype, copy=False)


def empty(variable: Any) -> np.ndarray:
    return np.empty(variable.aval.shape, variable.aval.dtype)


def _conform(value: Any, variable: Any) -> np.ndarray:
    array, shape = cast(value, variable), shape_of(variable)
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _move(equation: core.JaxprEqn, *arrays: np.ndarray) -> Any:
    return layout.MOVES[equation.primitive.name](arrays, equation.params)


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
        # XLA does not say which of two writes wins.
        if not np.array_equal(result[targets], updates, equal_nan=True):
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


def _divide(x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    if y.dtype.kind in "fc":
        return x / y
    return (x - np.fmod(x, y)) // y if y.all() else None


def _convert(equation: core.JaxprEqn, x: np.ndarray) -> np.ndarray:
    dtype = np.dtype(equation.params["new_dtype"])
    x = x if dtype.kind == "c" else x.real
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x
    # XLA saturates, and turns NaN into zero.
    x, limits = np.nan_to_num(x.astype(np.float64)), np.iinfo(dtype)
    return np.where(x >= limits.max, limits.max, np.maximum(x, limits.min).astype(dtype))


def _total_order(x: np.ndarray) -> np.ndarray:
    """Integers that are ordered as XLA orders floats, with -0 below 0 and NaN beyond infinity."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *operands: function(*operands)


def reduction(function: np.ufunc) -> Callable[..., Any]:
    def reduce(equation: core.JaxprEqn, array: np.ndarray) -> np.ndarray | None:
        is_defined = array.size or function.identity is not None
        return function.reduce(array, tuple(equation.params["axes"])) if is_defined else None

    return reduce


def cumulative(function: np.ufunc) -> Callable[..., Any]:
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
    "div": _divide,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "le_to": lambda x, y: _total_order(x) <= _total_order(y),
    "lt": np.less,
    "lt_to": lambda x, y: _total_order(x) < _total_order(y),
    "max": np.maximum,
    "min": np.minimum,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": lambda x, y: np.fmod(x, y) if y.dtype.kind == "f" or y.all() else None,
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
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
RULES: Rules = {
    **{name: elementwise(function) for name, function in _ELEMENTWISE.items()},
    **dict.fromkeys(layout.MOVES, _move),
    **dict.fromkeys(["scatter", *_SCATTERS], _scatter),
    "convert_element_type": _convert,
    "cummax": cumulative(np.maximum),
    "cummin": cumulative(np.minimum),
    "cumsum": cumulative(np.add),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "integer_pow": lambda equation, x: x ** equation.params["y"],
    "iota": _iota,
    "mul": lambda equation, x, y: cast(x, equation.outvars[0]) * y,
    "reduce_and": reduction(np.bitwise_and),
    "reduce_max": reduction(np.maximum),
    "reduce_min": reduction(np.minimum),
    "reduce_or": reduction(np.bitwise_or),
    "reduce_sum": reduction(np.add),
    "select_n": _select,
    "sort": _sort,
}
