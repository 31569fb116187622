"""Dependence through sums over many entries: products, convolutions, pooling, running sums."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core

from implicit_jax._base import Shape, shape_of
from implicit_jax._structure.dependence import Dependence, everything, from_pairs, positions, union
from implicit_jax._structure.known import value_of


def dot(equation: core.JaxprEqn, *operands: Any) -> Dependence | None:
    contracted, batch = equation.params["dimension_numbers"]
    orders, shapes = [], []
    for side, variable in enumerate(equation.invars):
        own = shape_of(variable)
        free = [axis for axis in range(len(own)) if axis not in (*batch[side], *contracted[side])]
        groups = (batch[side], free, contracted[side])
        orders.append([axis for group in groups for axis in group])
        shapes.append(tuple(math.prod(own[axis] for axis in group) for group in groups))

    shape = shape_of(equation.outvars[0])
    terms = []
    for side, other in ((0, 1), (1, 0)):
        if isinstance(operands[side], Dependence):
            operand = operands[side].transpose(orders[side]).reshape(shapes[side])
            factor = value_of(operands[other])
            if factor is not None:
                factor = factor.transpose(orders[other]).reshape(shapes[other])
            terms.append(_product(operand, factor, shapes[other][1], side == 0).reshape(shape))
    return union(terms, shape)


def convolution(equation: core.JaxprEqn, image: Any, kernel: Any) -> Dependence | None:
    params, shape = equation.params, shape_of(equation.outvars[0])
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    batch, features, *grid = (shape[axis] for axis in result_axes)
    terms: list[Dependence | None] = []
    if isinstance(kernel, Dependence):
        filters = kernel.reduce(kernel_axes[1:]).reshape((1, features, *[1] * len(grid)))
        terms.append(filters)
    if isinstance(image, Dependence) and params["batch_group_count"] > 1:
        terms.append(everything([image]))
    elif isinstance(image, Dependence):
        groups = params["feature_group_count"]
        image = image.transpose(image_axes)
        image = image.reshape((batch, groups, image.shape[1] // groups, *image.shape[2:]))
        window = [shape_of(equation.invars[1])[axis] for axis in kernel_axes[2:]]
        geometry = [
            params[k] for k in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")
        ]
        image = _slide(image.reduce([2]), grid, window, *geometry)
        image = image.broadcast((batch, groups, features // groups, *grid))
        terms.append(image.reshape((batch, features, *grid)))
    result = union(terms, (batch, features, *grid))
    return result and result.transpose(np.argsort(result_axes).tolist())


def pooling(equation: core.JaxprEqn, *operands: Any) -> Dependence | None:
    names = ("window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation")
    operand = union(operands, shape_of(equation.invars[0]))
    grid = shape_of(equation.outvars[0])
    return operand and _slide(operand, grid, *[equation.params[name] for name in names])


def cumulative_sum(equation: core.JaxprEqn, operand: Dependence) -> Dependence:
    axis = equation.params["axis"]
    length = operand.shape[axis]
    operand.require(operand.size * (length + 1) // 2)
    later, earlier = np.tril_indices(length)
    targets, sources = (earlier, later) if equation.params["reverse"] else (later, earlier)
    return _along_axis(operand, axis, length, targets, sources)


def _product(operand: Dependence, factor: np.ndarray | None, width: int, left: bool) -> Dependence:
    """Contract the last axes of a (batch, free, inner) operand and (batch, width, inner) factor."""
    batch, free, _ = operand.shape
    shape: Shape = (batch, free, width) if left else (batch, width, free)
    if factor is None or factor.all() or np.count_nonzero(factor) * free > operand.limit:
        lines = operand.reduce([2])
        return lines.reshape((batch, free, 1) if left else (batch, 1, free)).broadcast(shape)
    member, column, inner = np.nonzero(factor)
    places = positions(shape)
    targets = places[member, :, column] if left else places[member, column, :]
    sources = positions(operand.shape)[member, :, inner]
    return operand.combine(from_pairs(targets, sources, (places.size, operand.size)), shape)


def _slide(operand: Dependence, grid: Sequence[int], *geometry: Sequence[Any]) -> Dependence:
    """Sum over windows on the last axes. A window is a box, so one axis at a time will do."""
    first = len(operand.shape) - len(grid)
    for axis, settings in enumerate(zip(grid, *geometry, strict=True), first):
        length, taps, stride, (low, _), spread, tap_gap = settings
        if (length, taps, stride, low, spread) == (operand.shape[axis], 1, 1, 0, 1):
            continue
        operand.require_shape((length, taps))
        reach = np.arange(length)[:, None] * stride + np.arange(taps) * tap_gap - low
        hits = (reach >= 0) & (reach % spread == 0) & (reach // spread < operand.shape[axis])
        operand = _along_axis(operand, axis, length, np.nonzero(hits)[0], reach[hits] // spread)
    return operand


def _along_axis(
    operand: Dependence, axis: int, length: int, targets: np.ndarray, sources: np.ndarray
) -> Dependence:
    """Add slices `sources` of an axis into slices `targets` of a new one of `length`."""
    shape = (*operand.shape[:axis], length, *operand.shape[axis + 1 :])
    operand.require(operand.size // max(operand.shape[axis], 1) * targets.size)
    rows = positions(shape).take(targets, axis)
    columns = positions(operand.shape).take(sources, axis)
    return operand.combine(from_pairs(rows, columns, (math.prod(shape), operand.size)), shape)
