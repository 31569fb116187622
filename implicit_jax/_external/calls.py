"""One call of an external function: its arguments and results as pytrees, leaves and vectors."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import is_array, is_inexact
from implicit_jax._base.host.calls import ArrayType, array_type
from implicit_jax._base.programs.keys import Static


@dataclasses.dataclass(frozen=True)
class Operand:
    """The place of an array among the arguments."""

    index: int
    key_impl: Any = None  # A PRNG key travels as its integers.


@dataclasses.dataclass(frozen=True)
class ExternalCall:
    """All of a call but the values of its arrays. Like calls are equal, so caches find them."""

    fn: Static
    tree: Any  # Of `(args, kwargs)`.
    leaves: tuple[Static | Operand, ...]
    operands: tuple[ArrayType, ...]
    result_tree: Any
    results: tuple[ArrayType, ...]
    trees: Static  # Both of them, compared exactly.

    @property
    def inexact_results(self) -> list[int]:
        """Which results have derivatives."""
        return [i for i, (_, dtype) in enumerate(self.results) if is_inexact(dtype)]

    def arguments(self, arrays: Sequence[np.ndarray]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """`(args, kwargs)` around copies of the arrays, which the callee may change."""

        def restore(leaf: Static | Operand) -> Any:
            if isinstance(leaf, Static):
                # Still a float, but with the methods of the array that `jit` would make of it.
                return np.float64(leaf.value) if type(leaf.value) is float else leaf.value
            array = np.array(arrays[leaf.index], order="C")
            if leaf.key_impl is None:
                return array
            return jax.random.wrap_key_data(jax.device_put(array), impl=leaf.key_impl)

        return self.tree.unflatten([restore(leaf) for leaf in self.leaves])

    def evaluate(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The leaves of the function's result, in the dtypes that it gave them."""
        args, kwargs = self.arguments(arrays)
        result = self.fn.value(*args, **kwargs)
        leaves = self.result_leaves(result)
        if leaves is None:
            raise ValueError(
                f"The external function {self.fn} returned {describe(result)}, but "
                f"{self.describe_result()} was expected. Pass result_like= with the structure and "
                "shapes of its result; the default is those of its first argument."
            )
        return leaves

    def result_leaves(self, result: Any) -> list[np.ndarray] | None:
        """The leaves of a pytree shaped like the result, or None for any other."""
        return matching_leaves(result, self.result_tree, [shape for shape, _ in self.results])

    def describe_result(self) -> str:
        """The declared result, for messages."""
        return describe(self.result_tree.unflatten(jax.ShapeDtypeStruct(*t) for t in self.results))


def split_call(
    fn: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result_like: Any
) -> tuple[ExternalCall, list[Any]]:
    """Separate a call's arrays from the rest of it."""
    leaves, tree = jax.tree.flatten((args, kwargs))
    arrays: list[Any] = []
    places: list[Static | Operand] = []
    for leaf in leaves:
        if not is_array(leaf):
            places.append(Static(leaf))
        elif jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            places.append(Operand(len(arrays), jax.random.key_impl(leaf)))
            arrays.append(jax.random.key_data(leaf))
        else:
            places.append(Operand(len(arrays)))
            arrays.append(leaf)
    likes, result_tree = jax.tree.flatten(result_like)
    operands, results = tuple(map(array_type, arrays)), tuple(map(array_type, likes))
    trees = Static((tree, result_tree))
    call = ExternalCall(Static(fn), tree, tuple(places), operands, result_tree, results, trees)
    return call, arrays


class Layout:
    """Arrays as one real vector: all entries, then the imaginary parts of the complex ones.

    Leading axes are carried along, so a matrix holds one vector per row.
    """

    def __init__(self, types: Sequence[ArrayType]) -> None:
        self.types = types
        self._sizes = [math.prod(shape) for shape, _ in types]
        self._ends = np.cumsum(self._sizes, dtype=int)
        kinds = np.array([dtype.kind == "c" for _, dtype in types], bool)
        self._complex = np.flatnonzero(np.repeat(kinds, self._sizes))
        self._count = sum(self._sizes)
        self.size = self._count + self._complex.size

    def pack(self, arrays: Sequence[np.ndarray], batch: tuple[int, ...] = ()) -> np.ndarray:
        """The vector of the arrays. Real arrays in the complex step give a complex one."""
        parts = [np.reshape(x, (*batch, n)) for x, n in zip(arrays, self._sizes, strict=True)]
        flat = np.concatenate([np.empty((*batch, 0)), *parts], axis=-1)
        if not self._complex.size:
            return flat
        return np.concatenate([flat.real, flat.imag[..., self._complex]], axis=-1)

    def unpack(self, vector: np.ndarray) -> list[np.ndarray]:
        """The arrays of a vector, in their dtypes, or in complex ones for a complex vector."""
        flat = vector[..., : self._count]
        if self._complex.size:
            flat = flat.astype(complex)
            flat.imag[..., self._complex] = vector[..., self._count :]
        arrays = []
        for (shape, dtype), size, end in zip(self.types, self._sizes, self._ends, strict=True):
            part = flat[..., end - size : end].reshape(vector.shape[:-1] + shape)
            if vector.dtype.kind == "c":
                dtype = np.result_type(dtype, np.complex64)
            arrays.append((part if dtype.kind == "c" else part.real).astype(dtype))
        return arrays

    def rounded(self, values: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """New values for some entries of a vector, rounded as `unpack` will round them."""
        entries = entries.copy()
        imaginary = entries >= self._count
        entries[imaginary] = self._complex[entries[imaginary] - self._count]
        owners = np.searchsorted(self._ends, entries, side="right")
        values = values.copy()
        for owner in np.unique(owners):
            values[owners == owner] = values[owners == owner].astype(self.types[owner][1]).real
        return values


def matching_leaves(
    value: Any, tree: Any, shapes: Sequence[tuple[int, ...]]
) -> list[np.ndarray] | None:
    """The leaves of `value` if it has this structure and these shapes. A list may be an array."""
    try:
        # Copies, since foreign code often returns the same buffer each time.
        leaves = [np.array(leaf) for leaf in tree.flatten_up_to(value)]
    except (TypeError, ValueError):
        return None
    numeric = all(leaf.dtype.kind not in "OSU" for leaf in leaves)
    return leaves if numeric and [leaf.shape for leaf in leaves] == list(shapes) else None


def describe(tree: Any) -> str:
    """A pytree's structure and shapes, for messages."""
    shapes = jax.tree.map(lambda x: f"array{list(getattr(x, 'shape', ()))}", tree)
    return str(shapes).replace("'", "")[:300]
