"""Carry dependence through a jaxpr, and through the jaxprs that its equations hold.

A variable is a `Dependence` if it depends on the unknowns. Otherwise it is `Known`, `PartlyKnown`
or None, according to how much of its value can be told.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from implicit_jax._base import bind_equation, shape_of
from implicit_jax._base.programs import layout
from implicit_jax._base.programs.jaxprs import live_equations
from implicit_jax._structure import flow_patterns, known, primitives, stand_ins
from implicit_jax._structure.dependence import (
    SMALL_ARRAY,
    Dependence,
    TooManyEntries,
    concatenate,
    dependent,
    seeds,
)


class HiddenFlow(Exception):
    """Dependence reached something other than an array, such as a mutable reference."""


class Interpreter:
    """One detection: its limit on entries, and a count of work that bounds unrolled loops."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.work = 0.0
        self._traced: dict[int, tuple[core.JaxprEqn, Any]] = {}

    def run(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        """The outputs of a jaxpr, open or closed."""
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, const in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[variable] = known.constant(const, variable)

        def read(atom: Any) -> Any:
            is_literal = isinstance(atom, core.Literal)
            return known.constant(atom.val, atom) if is_literal else values[atom]

        for equation, finished in live_equations(jaxpr, _writes):
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
            for variable in finished:
                del values[variable]
        return [read(atom) for atom in jaxpr.outvars]

    def trace(self, equation: core.JaxprEqn, function: Callable[..., Any], avals: Any) -> Any:
        """The jaxpr of a function that stands in for an equation, or None if it has none."""
        if id(equation) not in self._traced:
            try:
                jaxpr = jax.make_jaxpr(function)(*avals)
            except Exception:  # Other people's rules fail in any way; a coarser pattern is safe.
                jaxpr = None
            # Holding the equation keeps its id from being reused.
            self._traced[id(equation)] = (equation, jaxpr)
        return self._traced[id(equation)][1]

    def _apply(self, equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        name, sources = equation.primitive.name, dependent(operands)
        self.work += 0.1
        if _CALLS.get(name) in equation.params:
            return self.run(equation.params[_CALLS[name]], operands)
        if name in layout.IDENTITIES and len(operands) == len(equation.outvars):
            return operands
        if function := stand_ins.stand_in(equation):
            jaxpr = self.trace(equation, function, [atom.aval for atom in equation.invars])
            if jaxpr is not None and not stand_ins.is_circular(equation, jaxpr):
                return self.run(jaxpr, operands)
        if not sources:
            if name in flow_patterns.RULES:
                return flow_patterns.postponed(self, equation, operands)
            return known.fold(equation, operands, max(self.limit, SMALL_ARRAY))
        if not all(isinstance(v.aval, _PLAIN) for v in [*equation.invars, *equation.outvars]):
            raise HiddenFlow
        if name in flow_patterns.RULES:
            return flow_patterns.RULES[name](self, equation, operands)
        if name == "custom_linear_solve":
            return self._linear_solve(equation, operands)
        if name == "custom_lin":
            return self._reverse_rule(equation, operands)
        results = primitives.apply_rule(equation, operands)
        for result in dependent(results):
            if all(result.matrix is not source.matrix for source in sources):
                self.work += 1 + (result.size + result.matrix.nnz) / 20_000
        return results

    def _linear_solve(self, equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        lengths = equation.params["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        inputs = operands[start : start + lengths.solve] + operands[sum(lengths) :]
        return self.run(equation.params["jaxprs"].solve, inputs)

    def _reverse_rule(self, equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        """The pattern of a `custom_vjp` function is the transpose of its backward pass's."""
        count = equation.params["num_res"]
        saved, tangents = operands[:count], operands[count:]
        avals = [variable.aval for variable in equation.invars]

        def backward(saved: list[Any], cotangents: list[Any]) -> Any:
            linear = lambda *tangents: bind_equation(equation, [*saved, *tangents])  # noqa: E731
            return jax.linear_transpose(linear, *avals[count:])(cotangents)

        jaxpr = self.trace(equation, backward, [avals[:count], [v.aval for v in equation.outvars]])
        if jaxpr is None or dependent(saved):
            return primitives.dense(equation, *operands)
        shapes = [shape_of(output) for output in equation.outvars]
        try:
            pulled = self.run(jaxpr, [*saved, *seeds(shapes, self.limit)])
        except TooManyEntries:
            return primitives.dense(equation, *operands)
        if not dependent(pulled):
            return [None] * len(shapes)

        sizes = [math.prod(shape_of(atom)) for atom in equation.invars[count:]]
        relation = concatenate(pulled, sizes).matrix.T.tocsr()
        source: Dependence = concatenate(tangents, sizes)
        results, start = [], 0
        for shape in shapes:
            results.append(source.combine(relation[start : start + math.prod(shape)], shape))
            start += math.prod(shape)
        return results


def _writes(equation: core.JaxprEqn) -> bool:
    return any(not isinstance(atom.aval, _PLAIN) for atom in equation.invars)


_PLAIN = (jax.core.ShapedArray, core.AbstractToken)
# By now derivative rules have been applied, so a call that carries one just runs its body.
_CALLS = {
    **dict.fromkeys(["call", "closed_call", "eval_jaxpr"], "call_jaxpr"),
    **dict.fromkeys(["custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    **dict.fromkeys(["checkpoint", "jit", "remat2"], "jaxpr"),
    "custom_vmap_call": "call",
}
