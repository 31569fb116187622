"""Having XLA compile work on small arrays as one function, in under half the time.

XLA does so by itself for a loop over less than a kilobyte, which it wraps in a call with a mark.
Small stages, loops and branches get the same mark here. Such a call can use neither a library nor
threads, and fails to compile if it needs one. So only what is known to need none is marked.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.extend.mlir import ir
from jax.interpreters import mlir

from implicit_jax._base.lowering.editing import CALLS, CONTROL_FLOW, editor

# Later versions compile each kernel of a marked call apart, and gain nothing.
_GAINS = jax.__version_info__ < (0, 11)
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
# XLA gives a library any reduction of 4,096 entries. It gives threads to a kernel if its operations
# outnumber its bytes, and they and ten times the bytes reach 200,000.
_MAX_ENTRIES, _MAX_OPERATIONS = 2048, 200_000 // 11
# Fewer equations make about one kernel anyway.
_MIN_EQUATIONS = 40

_DTYPES = frozenset(map(np.dtype, ("?", "i1", "i4", "i8", "u1", "u4", "f4", "f8", "c8", "c16")))
# The most operations that XLA makes of each primitive, for each entry.
_OPERATIONS = {
    name: count
    for count, names in {
        0: """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice iota pad reshape
            rev slice split squeeze stack tile transpose unstack optimization_barrier stop_gradient
            across_members implicit_root true_if_shared""",
        1: """abs add add_any and atan2 ceil complex convert_element_type cos div eq exp expm1 floor
            ge gt imag is_finite le log log1p lt max min mul ne neg not or pow real reduce_and
            reduce_max reduce_min reduce_or reduce_prod reduce_sum rem rsqrt select_n
            shift_right_logical sign sin sqrt square sub tan tanh xor""",
        16: "argmax argmin atan clamp conj exp2 gather integer_pow logistic mask_failed",
        128: "acos acosh asin asinh atanh cosh erf erfc sinh",
    }.items()
    for name in names.split()
}


class _Size(NamedTuple):
    """`operations` bounds those of a kernel, and is infinite for what must not be marked."""

    operations: float
    equations: int


def marked(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """`closed`, with each outermost small stage, loop or branch in a marked call.

    Other calls are left, since XLA fuses their equations with those around them.
    """

    @functools.cache
    def of_body(jaxpr: core.Jaxpr) -> _Size:
        sizes = list(map(of_equation, jaxpr.eqns))
        return _Size(sum(each.operations for each in sizes), sum(each.equations for each in sizes))

    def of_equation(equation: core.JaxprEqn) -> _Size:
        name, avals = equation.primitive.name, _avals(equation)
        if equation.effects or not all(map(_is_small, avals)):
            return _Size(math.inf, 1)
        entries = max((aval.size for aval in avals), default=0)
        if name not in (*CALLS, *CONTROL_FLOW, "reduce"):
            return _Size(_OPERATIONS.get(name, math.inf) * max(entries, 1), 1)
        bodies = list(map(of_body, core.jaxprs_in_params(equation.params)))
        operations = max((each.operations for each in bodies), default=math.inf)
        if name in CONTROL_FLOW and operations <= _MAX_OPERATIONS:
            operations = 0  # No kernel reaches into a loop or a branch.
        repeats = max(entries, 1) if name == "reduce" else 1
        return _Size(repeats * operations, sum(each.equations for each in bodies))

    def edit(equation: core.JaxprEqn) -> core.JaxprEqn | None:
        if equation.primitive.name not in ("closed_call", *CONTROL_FLOW):
            return None
        size = of_equation(equation)
        if size.operations > _MAX_OPERATIONS:
            return None
        return equation if size.equations < _MIN_EQUATIONS else _in_call(equation, closed.jaxpr)

    return editor(edit)(closed) if _GAINS else closed


def _avals(equation: core.JaxprEqn) -> list[Any]:
    return [atom.aval for atom in (*equation.invars, *equation.outvars)]


def _is_small(aval: Any) -> bool:
    return getattr(aval, "dtype", None) in _DTYPES and aval.size <= _MAX_ENTRIES


def _in_call(equation: core.JaxprEqn, parent: core.Jaxpr) -> core.JaxprEqn:
    inputs = list(dict.fromkeys(atom for atom in equation.invars if isinstance(atom, core.Var)))
    outputs = [atom for atom in equation.outvars if not isinstance(atom, core.DropVar)]
    if not outputs:
        return equation
    # XLA aborts on an input that nothing uses, and may simplify any use away. So all are returned.
    body = core.Jaxpr(
        [], inputs, outputs + inputs, [equation], debug_info=parent.debug_info.with_unknown_names()
    )
    params = {"jaxpr": core.ClosedJaxpr(body, ())}
    return equation.replace(primitive=_call_p, invars=inputs, outvars=outputs, params=params)


def _lower(context: mlir.LoweringRuleContext, *operands: Any, jaxpr: core.ClosedJaxpr) -> Any:
    whole = context.replace(avals_out=jaxpr.out_avals)
    results = mlir.core_call_lowering(whole, *operands, name="small", call_jaxpr=jaxpr)
    mark = {key: ir.StringAttr.get(value) for key, value in _MARK.items()}
    results[0].owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(mark)
    return results[: len(context.avals_out)]


def _abstract_eval(*inputs: Any, jaxpr: core.ClosedJaxpr) -> list[Any]:
    return jaxpr.out_avals[: len(jaxpr.out_avals) - len(inputs)]


_call_p = core.Primitive("small_call")
_call_p.multiple_results = True
_call_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_call_p, _lower, cacheable=False)
