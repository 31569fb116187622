"""Tracing the user's function, and compiling its series only once outside `jit`."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax.extend import core

from implicit_jax._base.jaxprs import all_equations
from implicit_jax._taylor.equations import CUSTOM_RULES
from implicit_jax._taylor.recording import record
from implicit_jax._taylor.structure import program_key
from implicit_jax._taylor.systems import is_system

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def trace(f: Callable[..., Any], point: Sequence[jax.Array]) -> tuple[core.ClosedJaxpr, Any]:
    """The program of `f`, and the tree of its results."""
    try:
        program, shapes = jax.make_jaxpr(f, return_shape=True)(*point)
    except _NEEDS_VALUES:
        if _is_staging():
            raise
        program, shapes = jax.make_jaxpr(record(f, point), return_shape=True)(*point)
    return program, jax.tree.structure(shapes)


def run_compiled(
    compute: Callable[..., Any], program: core.ClosedJaxpr, arrays: Any, *, order: int
) -> Any:
    """`compute(program, *arrays, order)`, reusing the executable of any earlier call like it.

    Constants are passed to the executable anew, so a change in what `f` closes over is seen.
    """
    if _is_staging():
        return compute(program, *arrays, order)
    if not _has_custom_rules(program):
        return _run(
            _Job(compute, program_key(program.jaxpr), order, program.jaxpr), program.consts, arrays
        )
    # A key cannot see inside a custom rule, so the rules are applied first.
    expanded, shapes = jax.make_jaxpr(
        lambda *arrays: compute(program, *arrays, order), return_shape=True
    )(*arrays)
    leaves = jax.tree.leaves(arrays)
    if any(isinstance(x, jax.core.Tracer) for x in [*expanded.consts, *leaves]):
        # An enclosing transform may go on to use the rules' own rules.
        results = _evaluate(expanded, leaves, order)
    else:
        job = _Job(_evaluate, program_key(expanded.jaxpr), order, expanded.jaxpr)
        results = _run(job, expanded.consts, [leaves])
    return jax.tree.structure(shapes).unflatten(results)


@dataclasses.dataclass(frozen=True)
class _Job:
    compute: Callable[..., Any]
    key: Hashable
    order: int
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)


@functools.partial(jax.jit, static_argnums=0)
def _run(job: _Job, constants: list[Any], arrays: Any) -> Any:
    return job.compute(core.ClosedJaxpr(job.jaxpr, constants), *arrays, job.order)


def _evaluate(program: core.ClosedJaxpr, leaves: Sequence[Any], _order: int) -> list[Any]:
    return core.jaxpr_as_fun(program)(*leaves)


def _has_custom_rules(program: core.ClosedJaxpr) -> bool:
    return any(
        equation.primitive.name in CUSTOM_RULES and not is_system(equation)
        for equation in all_equations(program.jaxpr)
    )


def _is_staging() -> bool:
    probe = jax.lax.iota(int, 1)
    return isinstance(probe, jax.core.Tracer) and probe.to_concrete_value() is None
