"""A program as a graph of values that move along a path, with order 0 computed as it is built.

A nonlinear function `y = f(x)` gets its higher orders from its first derivative. With
`θ = t·d/dt`, which multiplies order `k` by `k`, the chain rule reads `θy = f'(x) θx`: JAX's own
JVP rule, with `θx` for the tangent. So that rule joins the graph. As `θx` is zero at `t = 0`,
order `k` of `θy` needs `f'(x)` only to order `k - 1`, and the rule may use `y` itself. Equal
operations met while expanding one function are merged, which closes `exp → exp` and
`sin → cos → sin` into cycles whose size does not depend on the order.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad

from implicit_jax._base import bind_equation, is_inexact, merge, select
from implicit_jax._base.programs.fingerprint import operation_key
from implicit_jax._base.programs.jaxprs import live_equations
from implicit_jax._base.programs.keys import content_key
from implicit_jax._base.programs.order import order_p
from implicit_jax._core.derivative.rules import root_p
from implicit_jax._problems.eig.basis import pairs_p
from implicit_jax._taylor.series.equations import (
    BILINEAR,
    CONTROL_FLOW,
    LINEAR,
    called_program,
    touches_mutable_array,
)
from implicit_jax._taylor.series.moving import dependent_results, moving_results
from implicit_jax._taylor.series.systems import (
    DefiningEquation,
    is_minimum_norm_root,
    is_system,
    read_system,
)

# What has been computed while expanding one function of the user's program, by operation.
Expansion = dict[Hashable, Any]


class NotLinearError(Exception):
    """A derivative rule does something to its tangents that is not known to be linear."""


@dataclasses.dataclass(eq=False)
class Value:
    """An array along the path."""

    # `None` for an integer computed from a tangent, which no linear rule can use.
    head: Any
    moving: bool = False
    # Linear in some `θx`, so its head is exactly zero.
    tangent: bool = False
    node: "Node | None" = None


@dataclasses.dataclass(eq=False)
class Node:
    """An equation with a moving result."""

    equation: core.JaxprEqn
    operands: list[Value]
    results: list[Value]
    tangent: bool
    expansion: Expansion | None
    system: DefiningEquation | None = None
    # Set once the node is known to be needed: see `recurrence.Advance`.
    advance: Callable[..., Sequence[Any]] | None = None


class Graph:
    """Nodes, each after those that make its operands."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.nodes: list[Node] = []

    def inline(
        self, program: core.ClosedJaxpr, operands: Sequence[Value], expansion: Expansion | None
    ) -> list[Value]:
        """Add a program's equations, and return its results."""
        values = dict(zip(program.jaxpr.invars, operands, strict=True))
        for var, constant in zip(program.jaxpr.constvars, program.consts, strict=True):
            values[var] = _constant(constant, var.aval, expansion)
        for equation, _ in live_equations(program.jaxpr, lambda each: each.effects):
            results = self.add(equation, read(equation.invars, values, expansion), expansion)
            values.update(zip(equation.outvars, results, strict=True))
        return read(program.jaxpr.outvars, values, expansion)

    def add(
        self, equation: core.JaxprEqn, operands: list[Value], expansion: Expansion | None
    ) -> list[Value]:
        """Add one equation, and return its results."""
        moving = any(operand.moving for operand in operands)
        program = called_program(equation)
        if moving and program is not None:
            return self.inline(program, operands, expansion)
        if moving and equation.primitive is order_p:
            return [Value(order_p.bind(operands[0].head) + self.order)]
        if moving and equation.primitive is pairs_p:
            return operands[:2]  # It is an identity that only reverse mode has a use for.
        if moving:
            _reject_hidden_dependence(equation, operands)
        if any(operand.tangent for operand in operands):
            return self._add_tangent(equation, operands, expansion)
        if expansion is None:
            return self._add_primal(equation, operands, expansion)
        key = merging_key(equation, operands)
        if key not in expansion:
            expansion[key] = self._add_primal(equation, operands, expansion)
        return expansion[key]

    def _add_primal(
        self, equation: core.JaxprEqn, operands: list[Value], expansion: Expansion | None
    ) -> list[Value]:
        heads, marked = [x.head for x in operands], [x.moving for x in operands]
        moving = moving_results(equation, marked)
        node = Node(equation, operands, [], False, expansion)
        if any(moving) and equation.primitive is root_p and not is_minimum_norm_root(equation):
            # This root carries the factors, so a transform of the result can share them too.
            node.system = read_system(equation, heads, marked)
            heads = node.system.results
        else:
            heads = bind_equation(equation, heads)
        node.results = [
            Value(head, True, node=node) if moves else Value(head)
            for head, moves in zip(heads, moving, strict=True)
        ]
        if any(moving):
            self.nodes.append(node)
        return node.results

    def _add_tangent(
        self, equation: core.JaxprEqn, operands: list[Value], expansion: Expansion | None
    ) -> list[Value]:
        if not _is_linear_in_tangents(equation, operands):
            raise NotLinearError
        tangent = dependent_results(equation, [operand.tangent for operand in operands])
        node = Node(equation, operands, [], True, expansion)
        types: list[Any] = [var.aval for var in equation.outvars]
        heads = [jnp.zeros(t.shape, t.dtype) if is_inexact(t) else None for t in types]
        node.results = [Value(head, moving=True, tangent=True, node=node) for head in heads]
        self.nodes.append(node)
        if all(tangent):
            return node.results
        # The JVP of a loop computes values and tangents together: the values get their own node.
        at_rest = [Value(operand.head) if operand.tangent else operand for operand in operands]
        primal = self._add_primal(equation, at_rest, expansion)
        return merge(tangent, select(node.results, tangent), primal)


def read(
    atoms: Sequence[core.Var | core.Literal],
    values: dict[core.Var, Value],
    expansion: Expansion | None = None,
) -> list[Value]:
    """The values that some variables and literals stand for."""
    return [
        _constant(atom.val, atom.aval, expansion)
        if isinstance(atom, core.Literal)
        else values[atom]
        for atom in atoms
    ]


def merging_key(equation: core.JaxprEqn, operands: Sequence[Value]) -> Hashable:
    """What two equations must share to have the same series: custom rules included."""
    return operation_key(equation), *operands


def _constant(constant: Any, aval: Any, expansion: Expansion | None) -> Value:
    if expansion is None:
        return Value(constant)
    key = id(constant) if isinstance(constant, jax.Array) else content_key(constant)
    return expansion.setdefault((aval, key), Value(constant))


def _is_linear_in_tangents(equation: core.JaxprEqn, operands: Sequence[Value]) -> bool:
    name = equation.primitive.name
    tangent = [operand.tangent for operand in operands]
    if any(operand.head is None for operand in operands):
        return False
    if name in BILINEAR:
        return sum(tangent) == 1
    if name == "div":
        return not tangent[1]
    if name in LINEAR | CONTROL_FLOW or is_system(equation):
        return True
    # Of several results, some could be values and not tangents, and there is no telling which.
    if len(equation.outvars) > 1 and any(x.moving and not x.tangent for x in operands):
        return False
    return name in ("gather", "custom_jvp_call") or equation.primitive in ad.primitive_transposes


def _reject_hidden_dependence(equation: core.JaxprEqn, operands: Sequence[Value]) -> None:
    if touches_mutable_array(equation):
        raise TypeError(
            "Higher derivatives cannot follow a value into a mutable array (jax.Ref). "
            "Update an ordinary array with .at[...] instead."
        )
    if equation.primitive.name == "custom_jvp_call":
        closed_over = operands[: equation.params["num_consts"]]
        if any(operand.moving for operand in closed_over):
            raise TypeError(
                "A custom_jvp function closes over a value that is being differentiated, so its "
                "rule says nothing about it. Pass that value as an argument."
            )
