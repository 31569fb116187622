"""Whether Python code can reach a function, told without running it."""

import contextlib
import functools
import itertools
import sys
import types
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

# These call the user's code only if it is passed to them, and then the caller names it too.
_LIBRARIES = {"implicit_jax", "jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names}
_MOST_OBJECTS, _MOST_ITEMS = 2000, 32


def caller_of(target: Callable[..., Any], roots: Sequence[Any]) -> types.CodeType | None:
    """The first of the user's code among `roots`, if they lead to `target` or to its name.

    The search follows closures, defaults, globals, wrappers, small containers, and every attribute
    whose name some code on the way uses.
    """
    queue, first = deque(roots), None
    seen: dict[int, Any] = {}
    names = {"__call__", "__init__", "__wrapped__"}
    owners: list[dict[str, Any]] = []
    while queue and len(seen) < _MOST_OBJECTS:
        value = queue.popleft()
        if value is target:
            return first or target.__code__
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if type(value) is types.FunctionType and _is_users(value):
            first, used = first or value.__code__, set(_names(value.__code__))
            if target.__name__ in used:
                return first
            queue.extend([*_captured(value), *_named(value.__globals__, used)])
            queue.extend(each for owner in owners for each in _named(owner, used - names))
            names |= used
        with contextlib.suppress(Exception):  # A proxy can raise anything when it is looked at.
            queue.extend(itertools.islice(_parts(value), _MOST_ITEMS))
            for owner in filter(None, _namespaces(value)):
                owners.append(owner)
                queue.extend(_named(owner, names))
    return None


def _is_users(value: Any) -> bool:
    if isinstance(value, types.FunctionType):
        module = value.__globals__.get("__name__")  # `functools.wraps` copies `__module__`.
    else:
        module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    return str(module).partition(".")[0] not in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _named(namespace: Any, names: set[str]) -> list[Any]:
    return [namespace[name] for name in sorted(namespace.keys() & names)]


def _captured(function: types.FunctionType) -> Iterator[Any]:
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable may have no value yet.
            yield cell.cell_contents


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif type(value) in (tuple, list, dict):
        yield from value.values() if type(value) is dict else value


def _namespaces(value: Any) -> list[Any]:
    """Where the attributes of `value` are, read so that none of its code runs."""
    if isinstance(value, types.ModuleType):
        return [vars(value)] if _is_users(value) else []
    classes = value.__mro__ if isinstance(value, type) else type(value).__mro__
    spaces = [vars(each) for each in classes if _is_users(each)]
    if (spaces or callable(value)) and not isinstance(value, type):
        with contextlib.suppress(AttributeError):
            return [object.__getattribute__(value, "__dict__"), *spaces]
    return spaces
