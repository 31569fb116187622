"""NumPy versions of the primitives that only move entries about.

They run on values, and on arrays of positions to find sparsity patterns.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

Shape = tuple[int, ...]

# Each result is the operand in the same place, unchanged.
IDENTITIES = frozenset(
    {"copy", "device_put", "layout_constraint", "mesh_cast", "name", "optimization_barrier"}
    | {"pvary", "reshard", "sharding_constraint", "stop_gradient"}
)


def move(equation: core.JaxprEqn, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of an equation whose primitive is in `MOVES`."""
    results = MOVES[equation.primitive.name](arrays, equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def shape_of(variable: Any) -> Shape:
    return tuple(getattr(variable.aval, "shape", ()))


def nominal(size: Any) -> int:
    """A size to choose methods and limits by. One that is symbolic, for export, counts as large."""
    return 2**20 if jax.export.is_symbolic_dim(size) else size


def collapsed(shape: Shape, axes: Iterable[int]) -> Shape:
    chosen = {axis % len(shape) for axis in axes}
    return tuple(1 if axis in chosen else length for axis, length in enumerate(shape))


def scan_counts(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "ft_in" in params:  # Newer JAX describes the operands by a tree.
        consts, carry, _ = params["ft_in"].unpack()
        return len(consts), len(carry)
    return params["num_consts"], params["num_carry"]


def window_positions(
    shape: Shape, window: Shape, starts: Sequence[np.ndarray | None]
) -> tuple[np.ndarray, list[int]]:
    """The flat positions of a dynamic slice, and the axes whose start is unknown.

    Positions count in an array whose unknown axes are collapsed to length one.
    """
    unknown = [
        axis for axis, start in enumerate(starts) if start is None and window[axis] < shape[axis]
    ]
    coordinates = [
        _along(length, axis, len(shape))
        + (0 if start is None else min(max(int(start), 0), shape[axis] - length))
        for axis, (start, length) in enumerate(zip(starts, window, strict=True))
    ]
    return _flatten(coordinates, shape, unknown, window), unknown


def indexed_positions(
    equation: core.JaxprEqn, columns: Sequence[np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Where a gather reads each result, or a scatter writes each update.

    `columns` holds the indices for each indexed axis, or None. Returns flat positions in the
    operand, clamped into it; which were inside before clamping; and the unknown axes, as
    `window_positions` does.
    """
    operand = shape_of(equation.invars[0])
    window_axes, dropped, indexed, operand_batch, index_batch = equation.params["dimension_numbers"]
    sliced = [axis for axis in range(len(operand)) if axis not in (*dropped, *operand_batch)]
    is_gather = equation.primitive.name == "gather"
    shape = shape_of(equation.outvars[0] if is_gather else equation.invars[2])
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]

    window = [1] * len(operand)
    coordinates = [np.zeros((), np.int64)] * len(operand)
    for axis, own in zip(sliced, window_axes, strict=True):
        window[axis], coordinates[axis] = shape[own], _along(shape[own], own, len(shape))
    for axis, own in zip(operand_batch, index_batch, strict=True):
        coordinates[axis] = _along(operand[axis], batch_axes[own], len(shape))

    inside, unknown = np.ones((), bool), []
    for column, axis in zip(columns, indexed, strict=True):
        if column is None:
            unknown += [axis] if window[axis] < operand[axis] else []
            continue
        if column.dtype == np.uint64:
            column = np.minimum(column, np.iinfo(np.int64).max)
        start = column.astype(np.int64).reshape(collapsed(shape, window_axes))
        clamped = np.clip(start, 0, operand[axis] - window[axis])
        inside = inside & (start == clamped)
        coordinates[axis] = coordinates[axis] + clamped
    if equation.params["mode"] == lax.GatherScatterMode.CLIP:
        inside = np.ones((), bool)
    return _flatten(coordinates, operand, unknown, shape), inside, unknown


def drops_outside(equation: core.JaxprEqn) -> bool:
    """Whether a gather or scatter is sure to skip the windows that leave its operand."""
    return equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP


def _along(length: int, axis: int, rank: int) -> np.ndarray:
    return np.arange(length).reshape([-1 if other == axis else 1 for other in range(rank)])


def _flatten(
    coordinates: Sequence[np.ndarray], operand: Shape, unknown: Sequence[int], shape: Shape
) -> np.ndarray:
    if 0 in operand:
        return np.full(shape, -1)
    flat = np.zeros((), np.int64)
    for axis, coordinate in enumerate(coordinates):
        if axis not in unknown:
            flat = flat * operand[axis] + coordinate
    return np.broadcast_to(flat, shape)


def _broadcast_in_dim(arrays: Sequence[np.ndarray], params: Mapping[str, Any]) -> np.ndarray:
    axes, shape = params["broadcast_dimensions"], params["shape"]
    added = [axis for axis in range(len(shape)) if axis not in axes]
    ordered = arrays[0].transpose(sorted(range(len(axes)), key=axes.__getitem__))
    return np.broadcast_to(np.expand_dims(ordered, added), shape)


def pad(arrays: Sequence[np.ndarray], params: Mapping[str, Any]) -> np.ndarray:
    array, fill = arrays
    shape, places, crop = [], [], []
    for length, (low, high, gap) in zip(array.shape, params["padding_config"], strict=True):
        spread = max(length * (gap + 1) - gap, 0)
        shape.append(max(low, 0) + spread + max(high, 0))
        places.append(slice(max(low, 0), max(low, 0) + spread, gap + 1))
        crop.append(slice(max(-low, 0), shape[-1] - max(-high, 0)))
    padded = np.full(shape, fill, np.result_type(array, fill))
    padded[tuple(places)] = array
    return padded[tuple(crop)]


def _reshape(arrays: Sequence[np.ndarray], params: Mapping[str, Any]) -> np.ndarray:
    order = params["dimensions"]
    return (arrays[0] if order is None else arrays[0].transpose(order)).reshape(params["new_sizes"])


def _slice(arrays: Sequence[np.ndarray], params: Mapping[str, Any]) -> np.ndarray:
    strides = params["strides"] or [1] * arrays[0].ndim
    return arrays[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


MOVES: dict[str, Callable[[Sequence[np.ndarray], Mapping[str, Any]], Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda xs, params: np.concatenate(xs, params["dimension"]),
    "pad": pad,
    "reshape": _reshape,
    "rev": lambda xs, params: np.flip(xs[0], params["dimensions"]),
    "slice": _slice,
    "split": lambda xs, params: np.split(xs[0], np.cumsum(params["sizes"])[:-1], params["axis"]),
    "squeeze": lambda xs, params: np.squeeze(xs[0], tuple(params["dimensions"])),
    "stack": lambda xs, params: np.stack(xs, params["axis"]),
    "tile": lambda xs, params: np.tile(xs[0], params["reps"]),
    "transpose": lambda xs, params: xs[0].transpose(params["permutation"]),
    "unstack": lambda xs, params: np.moveaxis(xs[0], params["axis"], 0),
}
