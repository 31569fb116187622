"""Taking the marks of `small_calls` off a stage that a program calls from many sites.

XLA compiles a marked call again for each site, but equal kernels only once. JAX lowers a `jit` once
for all its sites, so they are counted by a primitive that follows each call and does nothing else.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import batching, mlir, partial_eval

from implicit_jax._base.lowering import small_calls
from implicit_jax._base.programs.program import is_tracer, select

# From this many sites on, separate kernels compile quicker.
_MANY_SITES = 3


def counted(results: Any) -> Any:
    """The `results` of a `jit`, unchanged."""
    leaves, tree = jax.tree.flatten(results)
    if not (small_calls.GAINS and any(map(is_tracer, leaves))):
        return results
    return jax.tree.unflatten(tree, _site_p.bind(*leaves))


def _lower(context: mlir.LoweringRuleContext, *results: Any) -> Sequence[Any]:
    module = context.module_context
    sites = module.cached_primitive_lowerings.setdefault(_site_p, {})
    for name in {_callee(result.owner) for result in results} - {None}:
        sites[name] = sites.get(name, 0) + 1
        if sites[name] == _MANY_SITES:
            _unmark(name, module.symbol_table)
    return results


def _callee(operation: Any) -> str | None:
    is_call = not isinstance(operation, ir.Block) and operation.operation.name == "func.call"
    return operation.attributes["callee"].value if is_call else None


def _unmark(name: Any, symbols: ir.SymbolTable) -> None:
    def visit(operation: ir.Operation) -> ir.WalkResult:
        if small_calls.is_marked(operation):
            del operation.attributes[small_calls.ATTRIBUTE]
        elif callee := _callee(operation):
            _unmark(callee, symbols)
        return ir.WalkResult.ADVANCE

    symbols[name].operation.walk(visit)


def _prune(used: list[bool], equation: core.JaxprEqn) -> tuple[list[bool], core.JaxprEqn | None]:
    inputs, outputs = select(equation.invars, used), select(equation.outvars, used)
    return used, equation.replace(invars=inputs, outvars=outputs) if outputs else None


_site_p = core.Primitive("call_site")
_site_p.multiple_results = True
_site_p.def_impl(lambda *results: results)
_site_p.def_abstract_eval(lambda *results: results)
batching.primitive_batchers[_site_p] = lambda results, axes: (_site_p.bind(*results), axes)
partial_eval.dce_rules[_site_p] = _prune
mlir.register_lowering(_site_p, _lower, cacheable=False)
