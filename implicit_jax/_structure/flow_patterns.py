"""Dependence through `cond`, `scan` and `while`.

A loop is unrolled, which is exact, while that is cheap. Otherwise its carry is grown until it
covers every step, with counters taken as unknown.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.extend import core

from implicit_jax._base.programs.layout import Shape, scan_counts, shape_of
from implicit_jax._structure.dependence import (
    Dependence,
    TooManyEntries,
    concatenate,
    dependent,
    everything,
    positions,
    union,
)
from implicit_jax._structure.known import Known, derived, is_exact, value_of
from implicit_jax._structure.stand_ins import all_steps_at_once

if TYPE_CHECKING:
    from implicit_jax._structure.interpreter import Interpreter

# Work is counted in sparse operations, not in seconds, so that all processes find the same pattern.
_UNROLL_BUDGET = 20_000
# A carry that still grows after this many steps is taken as dense.
_MAX_GROWTH_STEPS = 64


def postponed(walk: "Interpreter", equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    """Control flow that does not touch the unknowns is run only if an index needs it."""
    rule = RULES[equation.primitive.name]
    results = Known(lambda: rule(walk, equation, operands))
    return [
        derived(lambda found, i=i: value_of(found[i]), [results]) if is_exact(output) else None
        for i, output in enumerate(equation.outvars)
    ]


def _cond(walk: "Interpreter", equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    index, *inputs = operands
    branches, choice = equation.params["branches"], value_of(index)
    if choice is not None and 0 <= int(choice) < len(branches):
        return walk.run(branches[int(choice)], inputs)
    outcomes = [walk.run(branch, inputs) for branch in branches]
    return [
        union([index, *options], shape_of(output))
        for output, *options in zip(equation.outvars, *outcomes, strict=True)
    ]


def _while(walk: "Interpreter", equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    params = equation.params
    test_consts, body_consts, carry = _split(
        operands, params["cond_nconsts"], params["body_nconsts"]
    )
    shapes = [shape_of(output) for output in equation.outvars]

    def test(carry: list[Any]) -> Any:
        return walk.run(params["cond_jaxpr"], test_consts + carry)[0]

    def step(carry: list[Any]) -> list[Any]:
        return walk.run(params["body_jaxpr"], body_consts + carry)

    def step_or_stop(carry: list[Any]) -> list[Any]:
        decision = everything([test(carry)])
        return [union([x, decision], shape) for x, shape in zip(step(carry), shapes, strict=True)]

    while walk.work < _UNROLL_BUDGET:
        proceed = value_of(test(carry))
        if proceed is None or proceed.any() != proceed.all():
            break
        if not proceed.any():
            return carry
        walk.work += 1
        carry = step(carry)
    return _saturate(step_or_stop, carry, shapes, operands, math.inf)


def _scan(walk: "Interpreter", equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    params = equation.params
    const_count, carry_count = scan_counts(params)
    consts, carry, xs = _split(operands, const_count, carry_count)
    if params["length"] == 0:
        return carry + [None] * (len(equation.outvars) - carry_count)
    results = None if carry else _scan_as_map(walk, equation, consts, xs)
    if results is None:
        results = _scan_unrolled(walk, equation, consts, carry, xs)
    return _scan_saturated(walk, equation, consts, carry, xs) if results is None else results


def _scan_as_map(
    walk: "Interpreter", equation: core.JaxprEqn, consts: list[Any], xs: list[Any]
) -> list[Any] | None:
    """With no carry, all steps can be read at once."""
    mapped = all_steps_at_once(equation)
    jaxpr = walk.trace(equation, mapped, [variable.aval for variable in equation.invars])
    try:
        return None if jaxpr is None else walk.run(jaxpr, consts + xs)
    except TooManyEntries:  # Single steps have smaller intermediates.
        return None


def _scan_unrolled(
    walk: "Interpreter", equation: core.JaxprEqn, consts: list[Any], carry: list[Any], xs: list[Any]
) -> list[Any] | None:
    length, direction = equation.params["length"], -1 if equation.params["reverse"] else 1
    steps, entries, work_before = [], 0, walk.work
    for done, index in enumerate(range(length)[::direction]):
        expected = (walk.work - work_before) / max(done, 1) * (length - done)
        if walk.work + expected > _UNROLL_BUDGET:
            return None
        walk.work += 0.1 + len(dependent(xs))
        inputs = consts + carry + [_slice_at(x, index) for x in xs]
        carry, ys, _ = _split(walk.run(equation.params["jaxpr"], inputs), len(carry), None)
        steps.append(ys)
        entries += sum(y.matrix.nnz for y in dependent(ys))
        if entries > walk.limit:
            raise TooManyEntries
    columns = zip(equation.outvars[len(carry) :], *steps[::direction], strict=True)
    return carry + [_stack(slices, shape_of(output)) for output, *slices in columns]


def _scan_saturated(
    walk: "Interpreter", equation: core.JaxprEqn, consts: list[Any], carry: list[Any], xs: list[Any]
) -> list[Any]:
    shapes, count = [shape_of(output) for output in equation.outvars], len(carry)
    any_slice = [
        x.reduce([0]).reshape(x.shape[1:]) if isinstance(x, Dependence) else None for x in xs
    ]

    def step(carry: list[Any]) -> list[Any]:
        return walk.run(equation.params["jaxpr"], consts + carry + any_slice)

    sources, length = consts + carry + xs, equation.params["length"]
    carry = _saturate(lambda carry: step(carry)[:count], carry, shapes[:count], sources, length)
    ys = zip(step(carry)[count:], shapes[count:], strict=True)
    return carry + [union([y], shape) for y, shape in ys]


def _saturate(
    step: Callable[[list[Any]], list[Any]],
    start: list[Any],
    shapes: Sequence[Shape],
    sources: Sequence[Any],
    max_steps: float,
) -> list[Any]:
    """A carry that covers those reached after any number of steps up to `max_steps`."""
    carry = [x if isinstance(x, Dependence) else None for x in start]
    for done in range(1, _MAX_GROWTH_STEPS + 1):
        grown = [
            union(pair, shape) for *pair, shape in zip(carry, step(carry), shapes, strict=True)
        ]
        if done >= max_steps or all(map(operator.is_, grown, carry)):
            return grown
        carry = grown
    total = everything(sources)
    return [union([total], shape) for shape in shapes]


def _slice_at(stacked: Any, index: int) -> Any:
    if isinstance(stacked, Dependence):
        shape = stacked.shape[1:]
        return stacked.take(positions(shape, index * math.prod(shape)))
    return derived(operator.itemgetter((index, ...)), [stacked])


def _stack(slices: list[Any], shape: Shape) -> Any:
    if dependent(slices):
        return concatenate(slices, [math.prod(shape[1:])] * len(slices)).reshape(shape)
    return derived(lambda *values: np.stack(values), slices)


def _split(values: list[Any], first: int, second: int | None) -> tuple[list[Any], ...]:
    stop = len(values) if second is None else first + second
    return values[:first], values[first:stop], values[stop:]


RULES: dict[str, Callable[..., list[Any]]] = {"cond": _cond, "scan": _scan, "while": _while}
