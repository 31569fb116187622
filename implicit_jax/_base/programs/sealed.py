"""Compiled stages, which are lowered as a whole and which `checkify` does not look into.

They divide by zero and make NaN in values that they then discard, which it would report.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
from jax.extend import core
from jax.interpreters import batching, partial_eval

from implicit_jax._base.devices import per_device
from implicit_jax._base.lowering import lower_for_cpu
from implicit_jax._base.lowering.repeats import counted
from implicit_jax._base.programs.jaxprs import new_primitive
from implicit_jax._base.programs.program import merge, select, stage
from implicit_jax._base.settings import own_settings

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(static: int) -> Callable[[_Function], _Function]:
    """Compile a stage, sealed, under `per_device` and `own_settings`.

    Its first `static` arguments are hashable. It is not to be differentiated.
    """

    def decorate(fn: _Function) -> _Function:
        @functools.partial(jax.jit, static_argnums=range(static))
        @functools.wraps(fn)
        def run(*args: Any) -> Any:
            inner = jax.jit(functools.partial(fn, *args[:static]))
            with own_settings():
                return per_device(functools.partial(_seal, inner))(*args[static:])

        return cast(_Function, functools.wraps(fn)(lambda *args: counted(run(*args))))

    return decorate


def _seal(fn: Callable[..., Any], *args: Any) -> Any:
    tree: Any
    leaves, tree = jax.tree.flatten(args)
    closed, rebuild = stage(lambda *each: fn(*tree.unflatten(each)), list(map(jax.typeof, leaves)))
    if closed.effects or closed.consts:
        return rebuild(jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves))
    # JAX does not prune inside a primitive that it does not know.
    jaxpr, used = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
    return rebuild(_sealed_p.bind(*select(leaves, used), jaxpr=jaxpr))


def _run(*operands: Any, jaxpr: core.Jaxpr) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, (), *operands)


def _batch(
    axis_data: Any, operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: core.Jaxpr
) -> Any:
    if all(axis is None for axis in axes):
        return _sealed_p.bind(*operands, jaxpr=jaxpr), [None] * len(jaxpr.outvars)
    batched: list[bool] = []

    def member(*operands: Any) -> tuple[list[Any], list[Any]]:
        # A result that all members share, such as the factors of one matrix, must stay shared.
        results = _run(*operands, jaxpr=jaxpr)
        batched[:] = [getattr(each, "batch_dim", None) is not None for each in results]
        return select(results, batched), select(results, [not each for each in batched])

    own, shared = _seal(
        jax.vmap(member, tuple(axes), (0, None), spmd_axis_name=axis_data.spmd_name), *operands
    )
    results = merge(batched, own, merge([not each for each in batched], shared, batched))
    return results, [0 if each else None for each in batched]


def _prune(used: list[bool], *arguments: Any) -> tuple[list[bool], core.JaxprEqn | None]:
    """Drop unused results, which XLA cannot do for a marked call."""
    equation = arguments[-1]  # Newer JAX passes another list before it.
    if not any(used):
        return [False] * len(equation.invars), None
    jaxpr, needed = partial_eval.dce_jaxpr(equation.params["jaxpr"], used)
    inputs, outputs = select(equation.invars, needed), select(equation.outvars, used)
    return needed, equation.replace(invars=inputs, outvars=outputs, params={"jaxpr": jaxpr})


_sealed_p = new_primitive("sealed", _run, lambda *_, jaxpr: [atom.aval for atom in jaxpr.outvars])
batching.fancy_primitive_batchers[_sealed_p] = _batch
partial_eval.dce_rules[_sealed_p] = _prune
lower_for_cpu(_sealed_p, _run)
