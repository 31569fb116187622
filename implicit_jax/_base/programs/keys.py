"""Hashable keys for Python values. Unlike `==`, they tell 0.0 from -0.0 and 1 from True."""

import dataclasses
import hashlib
import numbers
import pathlib
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

_EXACT = frozenset([type(None), bool, int, str, bytes])
_SPELT_OUT = (numbers.Number, np.bool_, range, slice, pathlib.PurePath)


class Identity:
    """Compares by identity. Where it can, it lets its value die, and then equals no other."""

    def __init__(self, value: Any) -> None:
        self._id = id(value)
        try:
            self._value: Callable[[], Any] = weakref.ref(value)
        except TypeError:
            self._value = lambda: value

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self._value() is other._value() is not None


class Static:
    """Any Python object, made hashable: by value if it can never change, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = value_key(value, Identity)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return getattr(self.value, "__name__", type(self.value).__name__)


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """An immutable, hashable copy of an array."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def of(cls, value: Any) -> "Snapshot":
        array = np.asarray(value)
        return cls(array.tobytes(), array.dtype, array.shape)

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)

    def __repr__(self) -> str:
        return f"Snapshot({self.dtype}{list(self.shape)})"


def value_key(value: Any, other: Callable[[Any], Hashable]) -> Hashable:
    """Key the parts of `value` that can never change by value, and the rest by `other`."""
    kind: Any = type(value)
    if kind in _EXACT:
        return kind, value
    if isinstance(value, (tuple, frozenset)) and not getattr(value, "__dict__", None):
        return kind, *[value_key(item, other) for item in value]
    if isinstance(value, _SPELT_OUT):
        # NumPy's print options can shorten a `repr`, and a slice has no hash before Python 3.12.
        return kind, value.tobytes() if isinstance(value, np.inexact) else repr(value)
    if isinstance(value, (np.dtype, types.BuiltinMethodType)):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        # Its own `==` takes a static field of 1 for one of True.
        return value, repr(value)
    if kind is types.MethodType:
        return other(value.__func__), value_key(value.__self__, other)
    if _is_record(kind):
        fields = (getattr(value, field.name, None) for field in dataclasses.fields(value))
        return kind, *[value_key(field, other) for field in fields]
    return other(value)


def content_key(array: Any) -> Hashable:
    """A key for what a NumPy array holds now. It keeps neither the array nor a copy."""
    array = np.asarray(array)
    if array.nbytes <= 32 or array.dtype.hasobject:
        return array.dtype, array.shape, array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(array.ravel().view(np.uint8).data).digest()


def _is_record(kind: type) -> bool:
    """Whether this is a frozen dataclass. This package's own compare exactly as they are."""
    options = getattr(kind, "__dataclass_params__", None)
    return bool(options and options.frozen and options.eq) and not kind.__module__.startswith(
        "implicit_jax."
    )
