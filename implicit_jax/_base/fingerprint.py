"""Hashable keys that are equal only when two jaxprs compute, and differentiate, alike."""

import weakref
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from implicit_jax._base.jaxprs import bind_equation

# Primitives whose parameters fix their derivative, so a custom rule around one adds nothing.
SELF_DESCRIBING: set[core.Primitive] = set()

# JAX makes these parameters anew at each trace; the rule that they stand for is traced instead.
_RULE_THUNKS = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}

_nested_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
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


class _Identity:
    """Compares by identity, and keeps its value alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def fingerprint(
    jaxpr: core.Jaxpr, inside: tuple[Hashable, ...] = ()
) -> tuple[Hashable, tuple[Hashable, ...]]:
    """Return a key for the structure of `jaxpr`, and one for each of its literals, in order.

    `inside` names the custom functions whose rules `jaxpr` is a part of.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}
    literals = []

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            literals.append(_array_key(atom.val))
            return atom.aval
        return numbers[atom]

    steps = []
    for equation in jaxpr.eqns:
        operands = tuple(map(name, equation.invars))
        steps.append((equation.primitive, operands, _parameters_key(equation, inside)))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    outputs = tuple(map(name, jaxpr.outvars))
    return (tuple(variable.aval for variable in inputs), tuple(steps), outputs), tuple(literals)


def static_key(value: Any) -> Hashable:
    """A key for an argument that is no JAX array: by value only if it can never change."""
    if type(value) in (bool, int, float, complex, str):
        return repr(value)
    if isinstance(value, (np.number, np.bool_)):
        return Snapshot.of(value)
    return _Identity(value)


def _parameters_key(equation: core.JaxprEqn, inside: tuple[Hashable, ...]) -> Hashable:
    thunks = _RULE_THUNKS.get(equation.primitive.name, ())
    key = tuple(
        _value_key(value, inside) for name, value in equation.params.items() if name not in thunks
    )
    return (key, _rule_key(equation, inside)) if thunks else key


def _value_key(value: Any, inside: tuple[Hashable, ...]) -> Hashable:
    if isinstance(value, (core.Jaxpr, core.ClosedJaxpr)):
        if inside:
            return _jaxpr_key(value, inside)
        if value not in _nested_keys:
            _nested_keys[value] = _jaxpr_key(value, inside)
        return _nested_keys[value]
    if isinstance(value, (tuple, list)):
        return tuple(_value_key(item, inside) for item in value)
    if isinstance(value, np.ndarray):
        return _array_key(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _jaxpr_key(jaxpr: Any, inside: tuple[Hashable, ...]) -> Hashable:
    constants = tuple(map(_array_key, getattr(jaxpr, "consts", ())))
    return fingerprint(getattr(jaxpr, "jaxpr", jaxpr), inside), constants


def _array_key(value: Any) -> Hashable:
    return _Identity(value) if isinstance(value, jax.Array) else Snapshot.of(value)


def _rule_key(equation: core.JaxprEqn, inside: tuple[Hashable, ...]) -> Hashable:
    """Key a custom rule by what it computes. Rules call themselves, so each is entered once."""
    body = equation.params["call_jaxpr"].jaxpr
    name = body.debug_info.func_src_info
    if name in inside or (len(body.eqns) == 1 and body.eqns[0].primitive in SELF_DESCRIBING):
        return None
    avals: list[Any] = [atom.aval for atom in equation.invars]
    active = [
        position
        for position in range(equation.params["num_consts"], len(avals))
        if jnp.issubdtype(avals[position].dtype, jnp.inexact)
    ]

    def differentiate(*operands: jax.Array) -> Any:
        def call(*values: jax.Array) -> list[jax.Array]:
            replaced = dict(zip(active, values, strict=True))
            results = bind_equation(equation, [replaced.get(*pair) for pair in enumerate(operands)])
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        primals = [operands[position] for position in active]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, primals, primals)
        results, pull = jax.vjp(call, *primals)
        return pull(results)

    try:
        return _jaxpr_key(jax.make_jaxpr(differentiate)(*avals), (*inside, name))
    except Exception:
        # A rule that cannot be traced may never be needed. It just equals no other.
        return object()
