"""How dependence passes through each primitive that holds no jaxpr.

A rule is called with the equation and its operands, of which at least one is a `Dependence`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from implicit_jax._base.programs import layout
from implicit_jax._base.programs.layout import collapsed, shape_of
from implicit_jax._structure import contractions
from implicit_jax._structure.dependence import (
    Dependence,
    concatenate,
    dependent,
    everything,
    positions,
    union,
)
from implicit_jax._structure.known import index_columns, value_of


def apply_rule(equation: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The dependence of an equation's results."""
    for output in equation.outvars:
        dependent(operands)[0].require_shape(shape_of(output))
    results = _RULES.get(equation.primitive.name, dense)(equation, *operands)
    return results if isinstance(results, list) else [results]


def dense(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    """Every entry of every result depends on every entry of every operand."""
    total = everything(operands)
    return [union([total], shape_of(output)) for output in equation.outvars]


def declare(primitive: core.Primitive, rule: Callable[..., Any]) -> None:
    """Give the rule of a primitive from a higher layer."""
    _RULES[primitive.name] = rule


def in_groups(equation: core.JaxprEqn, operands: Sequence[Any], axes: int) -> list[Any]:
    """Like `dense`, but apart for each position on the first `axes` axes, which all arrays have."""
    groups = [each.reduce(range(axes, len(each.shape))) for each in dependent(operands)]
    return [
        union([each.reshape(collapsed(shape, range(axes, len(shape)))) for each in groups], shape)
        for shape in map(shape_of, equation.outvars)
    ]


def _elementwise(equation: core.JaxprEqn, *operands: Any) -> Any:
    return union(operands, shape_of(equation.outvars[0]))


def _bitcast(equation: core.JaxprEqn, operand: Dependence) -> Any:
    return operand if operand.shape == shape_of(equation.outvars[0]) else dense(equation, operand)


def _mul(equation: core.JaxprEqn, left: Any, right: Any) -> Any:
    product = _elementwise(equation, left, right)
    factor = value_of(right if isinstance(left, Dependence) else left)
    return product if factor is None else product.keep(factor != 0)


def _select(equation: core.JaxprEqn, which: Any, *cases: Any) -> Any:
    choice = value_of(which)
    if choice is None or np.any((choice < 0) | (choice >= len(cases))):
        return _elementwise(equation, which, *cases)
    shape = shape_of(equation.outvars[0])
    chosen = [
        case.broadcast(shape).keep(choice == number)
        for number, case in enumerate(cases)
        if isinstance(case, Dependence)
    ]
    return union(chosen, shape)


def _move(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    places, start = [], 0
    for operand, variable in zip(operands, equation.invars, strict=True):
        if isinstance(operand, Dependence):
            places.append(positions(operand.shape, start))
            start += operand.size
        else:
            places.append(np.broadcast_to(np.int32(-1), shape_of(variable)))
    parts = dependent(operands)
    source = concatenate(parts, [part.size for part in parts])
    return [source.take(np.asarray(sources)) for sources in layout.move(equation, places)]


def _reshape(equation: core.JaxprEqn, operand: Dependence) -> Any:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        operand = operand.transpose(equation.params["dimensions"])
    return operand.reshape(shape_of(equation.outvars[0]))


def _repeat(equation: core.JaxprEqn, operand: Dependence) -> Any:
    copies = math.prod(shape_of(equation.outvars[0])) // max(operand.size, 1)
    operand.require(operand.matrix.nnz * copies)
    axes = list(equation.params.get("broadcast_dimensions", ()))
    is_reshape = copies == 1 and axes == sorted(axes)
    return _reshape(equation, operand) if is_reshape else _move(equation, operand)


def _dynamic_slice(equation: core.JaxprEqn, operand: Any, *starts: Any) -> Any:
    if dependent(starts):
        return dense(equation, operand, *starts)
    window = shape_of(equation.outvars[0])
    sources, unknown = layout.window_positions(operand.shape, window, list(map(value_of, starts)))
    return operand.reduce(unknown).take(sources)


def _gather(equation: core.JaxprEqn, operand: Any, indices: Any) -> Any:
    if isinstance(indices, Dependence):
        return dense(equation, operand, indices)
    columns = index_columns(indices, equation.invars[1])
    sources, inside, unknown = layout.indexed_positions(equation, columns)
    if layout.drops_outside(equation):
        sources = np.where(inside, sources, -1)
    return operand.reduce(unknown).take(sources)


def _dynamic_update_slice(equation: core.JaxprEqn, operand: Any, update: Any, *starts: Any) -> Any:
    if dependent(starts):
        return dense(equation, operand, update, *starts)
    shape, window = map(shape_of, equation.invars[:2])
    targets, unknown = layout.window_positions(shape, window, list(map(value_of, starts)))
    return _write(equation, operand, update, targets, unknown, None if unknown else targets)


def _scatter(equation: core.JaxprEqn, operand: Any, indices: Any, updates: Any) -> Any:
    if isinstance(indices, Dependence):
        return dense(equation, operand, indices, updates)
    columns = index_columns(indices, equation.invars[1])
    targets, inside, unknown = layout.indexed_positions(equation, columns)
    landed = np.where(inside, targets, -1)
    # `.at[].apply` is a scatter too, but one that reads what it replaces.
    replaces = equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is None
    replaced = landed if replaces and all(column is not None for column in columns) else None
    # If `promise_in_bounds` is broken, a scatter may drop or clamp an index. Allow for both.
    targets = landed if layout.drops_outside(equation) else targets
    return _write(equation, operand, updates, targets, unknown, replaced)


def _write(
    equation: core.JaxprEqn,
    operand: Any,
    updates: Any,
    targets: np.ndarray,
    unknown: Sequence[int],
    replaced: np.ndarray | None,
) -> Any:
    shape = shape_of(equation.outvars[0])
    if isinstance(operand, Dependence) and replaced is not None:
        survives = np.ones(operand.size, bool)
        survives[replaced[replaced >= 0]] = False
        operand = operand.keep(survives.reshape(shape))
    if isinstance(updates, Dependence):
        updates = updates.merge(targets, collapsed(shape, unknown))
    return union([operand, updates], shape)


def _reduction(equation: core.JaxprEqn, operand: Dependence) -> Any:
    return operand.reduce(equation.params["axes"]).reshape(shape_of(equation.outvars[0]))


def _fft(equation: core.JaxprEqn, operand: Dependence) -> Any:
    axes = range(-len(equation.params["fft_lengths"]), 0)
    return _elementwise(equation, operand.reduce(axes))


def _sort(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    lines = [operand.reduce([equation.params["dimension"]]) for operand in dependent(operands)]
    return [_elementwise(equation, *lines)] * len(operands)


def _solve(equation: core.JaxprEqn, *operands: Any) -> Any:
    """Each right-hand side of a triangular or tridiagonal solve is mixed only with itself."""
    *matrix, right_side = operands
    if dependent(matrix):
        return dense(equation, *operands)
    axis = -2 if equation.params.get("left_side", True) else -1
    return _elementwise(equation, right_side.reduce([axis]))


# Nonlinear primitives are listed too, since a custom rule may clip or iterate on its tangents.
_ELEMENTWISE = (
    *("add", "add_any", "complex", "conj", "convert_element_type", "div", "fma", "fmuladd"),
    *("imag", "neg", "real", "reduce_precision", "sub", "abs", "and", "clamp", "eq", "ge", "gt"),
    *("integer_pow", "is_finite", "le", "lt", "max", "min", "ne", "not", "or", "sign", "sqrt"),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical", "square", "tanh", "xor"),
)
_REDUCTIONS = ("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum")
_SCATTERS = ("scatter", "scatter-add", "scatter-max", "scatter-min", "scatter-mul", "scatter-sub")
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    **dict.fromkeys(_SCATTERS, _scatter),
    **dict.fromkeys(layout.MOVES, _move),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _repeat,
    "conv_general_dilated": contractions.convolution,
    "cumsum": contractions.cumulative_sum,
    "dot_general": contractions.dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "fft": _fft,
    "gather": _gather,
    "mul": _mul,
    "reduce_window_sum": contractions.pooling,
    "reshape": _reshape,
    "select_and_gather_add": contractions.pooling,
    "select_n": _select,
    "sort": _sort,
    "squeeze": _reshape,
    "tile": _repeat,
    "triangular_solve": _solve,
    "tridiagonal_solve": _solve,
}
