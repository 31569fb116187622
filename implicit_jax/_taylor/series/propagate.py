"""Whole series through a program: one loop over the orders between its control-flow equations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from implicit_jax._base import bind_equation, is_inexact, merge, select
from implicit_jax._base.programs.order import order_p
from implicit_jax._taylor.series import control_flow
from implicit_jax._taylor.series.equations import (
    CONTROL_FLOW,
    called_program,
    holds,
    touches_mutable_array,
)
from implicit_jax._taylor.series.graph import Graph, Value, read
from implicit_jax._taylor.series.moving import moving_results
from implicit_jax._taylor.series.next_order import choose_rule
from implicit_jax._taylor.series.recurrence import Plan, Series, Terms, run_plan


def propagate(program: core.ClosedJaxpr, inputs: Sequence[Series], order: int) -> list[Series]:
    """The series of a program's results, from those of its inputs."""
    jaxpr = program.jaxpr
    graph = Graph(order)
    values = {var: Value(x) for var, x in zip(jaxpr.constvars, program.consts, strict=True)}
    tails: Terms = {}
    last_use = _last_uses(jaxpr)
    differentiated = _differentiated_equations(jaxpr)

    def assign(variables: Sequence[core.Var], results: Sequence[Series]) -> None:
        for var, (head, tail) in zip(variables, results, strict=True):
            values[var] = Value(head, moving=tail is not None)
            if tail is not None:
                tails[values[var]] = tail

    assign(jaxpr.invars, inputs)
    for index, equation in enumerate(jaxpr.eqns):
        operands = read(equation.invars, values)
        if index not in differentiated and equation.primitive is not order_p:
            heads = bind_equation(equation, [x.head for x in operands])
            assign(equation.outvars, [Series(head, None) for head in heads])
        elif any(x.moving for x in operands) and _takes_whole_series(equation):
            live = [var for var in values if last_use.get(var, -1) >= index]
            known = _finish(graph, tails, [values[var] for var in live], order)
            graph, values, tails = Graph(order), {}, {}
            assign(live, known)
            series = [Series(x.head, tails.get(x)) for x in read(equation.invars, values)]
            assign(equation.outvars, _whole_series(equation, series, order))
        else:
            values.update(zip(equation.outvars, graph.add(equation, operands, None), strict=True))
    return _finish(graph, tails, read(jaxpr.outvars, values), order)


def _finish(graph: Graph, tails: Terms, values: Sequence[Value], order: int) -> list[Series]:
    wanted = [value for value in values if value.node is not None]
    if wanted:
        plan = Plan(graph, order, _whole_series)
        plan.need(wanted, order)
        plan.complete(choose_rule)
        tails = tails | dict(zip(wanted, run_plan(plan, tails, wanted), strict=True))
    return [Series(value.head, tails.get(value)) for value in values]


def _takes_whole_series(equation: core.JaxprEqn) -> bool:
    """Inside the loop over the orders, a loop would run again for each, and its solvers with it."""
    name = equation.primitive.name
    if name in CONTROL_FLOW or name == "remat2":
        return True
    return called_program(equation) is not None and holds(equation, CONTROL_FLOW)


def _whole_series(equation: core.JaxprEqn, operands: Sequence[Series], order: int) -> list[Series]:
    name = equation.primitive.name
    run = functools.partial(propagate, order=order)
    if name in CONTROL_FLOW:
        moving = moving_results(equation, [x.tail is not None for x in operands])
        return control_flow.RULES[name](equation, operands, control_flow.Body(run, moving, order))
    program = called_program(equation)
    if program is None:
        return _nested_jvp(equation, operands, order)
    call: Callable[..., list[Series]] = functools.partial(run, program)
    if name == "remat2":
        prevent_cse = bool(equation.params["prevent_cse"])
        call = jax.checkpoint(call, prevent_cse=prevent_cse, policy=equation.params["policy"])
    return call(operands)


def _nested_jvp(equation: core.JaxprEqn, operands: Sequence[Series], order: int) -> list[Series]:
    """The last resort, whose program grows exponentially with the order."""
    heads = [x.head for x in operands]
    moving = [x.tail is not None for x in operands]

    def value(chosen: list[Any]) -> list[list[Any]]:
        return [bind_equation(equation, merge(moving, chosen, heads))]

    def one_order_more(lower: Callable[..., list[Any]], *rows: list[Any]) -> list[Any]:
        results, tangents = jax.jvp(lower, rows[:-1], rows[1:])
        return [*results, tangents[-1]]

    derivatives: Callable[..., list[Any]] = value
    for _ in range(order):
        derivatives = functools.partial(one_order_more, derivatives)
    rows = [[x.tail[k] for x in select(operands, moving)] for k in range(order)]
    results = zip(*derivatives(select(heads, moving), *rows), strict=True)
    return [
        Series(head, jnp.stack(tail) if is_inexact(var.aval) else None)
        for var, (head, *tail) in zip(equation.outvars, results, strict=True)
    ]


def _last_uses(jaxpr: core.Jaxpr) -> dict[core.Var, int]:
    uses = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    return {
        atom: index
        for index, atoms in enumerate(uses)
        for atom in atoms
        if isinstance(atom, core.Var)
    }


def _differentiated_equations(jaxpr: core.Jaxpr) -> set[int]:
    """Those whose derivative can reach a result. A solver's cannot, whatever it closes over."""

    def differentiable(atoms: Sequence[core.Var | core.Literal]) -> list[core.Var]:
        return [atom for atom in atoms if isinstance(atom, core.Var) and is_inexact(atom.aval)]

    reached = set(differentiable(jaxpr.outvars))
    indices = set()
    for index, equation in reversed(list(enumerate(jaxpr.eqns))):
        reaches = not reached.isdisjoint(equation.outvars) or touches_mutable_array(equation)
        if reaches and equation.primitive.name != "stop_gradient":
            indices.add(index)
            reached.update(differentiable(equation.invars))
    return indices
