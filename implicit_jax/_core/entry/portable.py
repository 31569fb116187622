"""Solvers that `pickle` can take although they have no name of their own in a module."""

import functools
import sys
import types
from collections.abc import Callable
from typing import Any


class Portable:
    """Acts as `function`, and is pickled as `rebuild`, which makes it anew."""

    def __init__(self, function: Callable[..., Any], rebuild: Callable[[], Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._rebuild = function, rebuild

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __reduce__(self) -> Any:
        return self._function.__qualname__ if has_own_name(self) else (self._rebuild, ())

    def __deepcopy__(self, memo: Any) -> "Portable":
        return self

    def __repr__(self) -> str:
        return repr(self._function)


def has_own_name(fn: Any) -> bool:
    """Whether its module holds this very object under its name."""
    found = sys.modules.get(fn.__module__)
    for name in fn.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is fn
