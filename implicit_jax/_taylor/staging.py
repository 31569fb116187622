"""Tracing the user's function, and compiling its series only once outside `jit`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from implicit_jax._base.programs.program import (
    Program,
    Traced,
    is_staging,
    is_tracer,
    needing_values,
    trace,
)
from implicit_jax._core.failures import ImplicitDiffError
from implicit_jax._taylor.recording import record


def trace_at(f: Callable[..., Any], point: Sequence[jax.Array]) -> Traced:
    """The program of `f`. Outside `jit`, Python code in `f` may look at values."""

    def with_array_results(*leaves: Any) -> Any:
        return jax.tree.map(jnp.asarray, f(*leaves))

    types = [jax.typeof(x) for x in point]
    try:
        return trace(with_array_results, types)
    except Exception as error:
        if is_staging() or needing_values(error) is None:
            raise
    return trace(record(with_array_results, point), types)


def run_compiled(compute: Callable[..., Any], traced: Traced, arrays: Any, order: int) -> Any:
    """`compute(jaxpr, constants, *arrays, order)`, compiled once for all calls like it."""
    if is_staging():
        return _compute(compute, traced.program, order, traced.constants, arrays)
    try:
        results = _compiled(compute, traced.program, order, traced.constants, arrays)
        jax.block_until_ready([x for x in jax.tree.leaves(results) if not is_tracer(x)])
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # The caller used no jit, so a failed check gets its own exception back.
        _, found, message = str(error).rpartition(f"{ImplicitDiffError.__name__}: ")
        if not found:
            raise
        raise ImplicitDiffError(message.splitlines()[0]) from None
    return results


def _compute(
    compute: Callable[..., Any], program: Program, order: int, constants: list[Any], arrays: Any
) -> Any:
    return compute(program.jaxpr, constants, *arrays, order)


_compiled = jax.jit(_compute, static_argnums=(0, 1, 2))
