"""Hashable keys that are equal for programs that compute the same thing."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend import core


def program_key(jaxpr: core.Jaxpr) -> Hashable:
    """A key for the equations of a jaxpr. The values of its own constants are left out."""
    numbers: dict[core.Var, int] = {}

    def name(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, value_key(atom.val)
        return numbers.setdefault(atom, len(numbers))

    inputs = tuple((name(var), var.aval) for var in [*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(
        (operation_key(equation), *map(name, [*equation.invars, *equation.outvars]))
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def operation_key(equation: core.JaxprEqn) -> Hashable:
    """A key for a primitive and its parameters. A custom rule counts only by its source line."""
    return equation.primitive, *((name, value_key(v)) for name, v in equation.params.items())


def value_key(value: Any) -> Hashable:
    """A key for a constant or a parameter: its contents where those are cheap, or its identity."""
    if isinstance(value, core.ClosedJaxpr):
        return program_key(value.jaxpr), *map(value_key, value.consts)
    if isinstance(value, core.Jaxpr):
        return program_key(value)
    if isinstance(value, tuple | list):
        return type(value), *map(value_key, value)
    if isinstance(value, float | complex | np.generic | np.ndarray):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if hasattr(value, "call_wrapped"):
        return value.debug_info.func_src_info
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is never reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
