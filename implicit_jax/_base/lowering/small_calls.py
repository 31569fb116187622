"""Having XLA compile work on small arrays as one function, in under half the time.

XLA does so by itself for a loop over less than a kilobyte, which it wraps in a call with a mark.
Small stages, loops and branches get the same mark here. Such a call can use neither a library nor
threads, and fails to compile if it needs one. So only what is known to need none is marked.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from implicit_jax._base.lowering.editing import CALLS, CONTROL_FLOW, Equations, editor

# Later versions compile each kernel of a marked call apart, and gain nothing.
GAINS = jax.__version_info__ < (0, 11)
ATTRIBUTE = "mhlo.frontend_attributes"
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
# XLA gives a library any reduction of 4,096 entries. It gives threads to a kernel if its operations
# outnumber its bytes, and they and ten times the bytes reach 200,000.
_MAX_ENTRIES, _MAX_OPERATIONS = 4095, 200_000 // 11
# Fewer equations make few kernels, and the edge of a call adds some.
_MIN_EQUATIONS = 100
# What a loop or a product counts for, as it adds nothing to other kernels. Less is free to repeat.
_OWN_KERNEL = 2

_DTYPES = frozenset(map(np.dtype, ("?", "i1", "i4", "i8", "u1", "u4", "f4", "f8", "c8", "c16")))
# The most operations that XLA makes of each primitive, for each entry.
_OPERATIONS = {
    name: count
    for count, names in {
        0: """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice iota pad reshape
            rev slice split squeeze stack tile transpose unstack optimization_barrier stop_gradient
            across_members call_site implicit_root true_if_shared""",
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

    @property
    def fits(self) -> bool:
        return self.operations <= _MAX_OPERATIONS


_Measure = Callable[[core.JaxprEqn], _Size]


def marked(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """`closed`, with its small parts in marked calls.

    Nothing is fused across the edge of a call. So one holds a whole stage, loop or branch, or the
    tail of a loop's body, whose inputs and results are stored anyway.
    """
    loop_bodies: set[core.Jaxpr] = set()

    @functools.cache
    def measure(equation: core.JaxprEqn) -> _Size:
        return _size(equation, measure)

    def edit(jaxpr: core.Jaxpr, inside: Callable[[core.JaxprEqn], core.JaxprEqn]) -> Equations:
        def in_call(equations: Equations, wanted: Sequence[Any]) -> core.JaxprEqn | None:
            size = _total(map(measure, equations))
            pays = size.fits and size.equations >= _MIN_EQUATIONS
            return _call(equations, wanted, jaxpr) if pays else None

        def alone(equation: core.JaxprEqn) -> core.JaxprEqn:
            name = equation.primitive.name
            if name in ("closed_call", *CONTROL_FLOW) and measure(equation).fits:
                return in_call([equation], equation.outvars) or equation
            if name == "while":
                loop_bodies.add(equation.params["body_jaxpr"].jaxpr)
            return inside(equation)

        if jaxpr not in loop_bodies:
            return list(map(alone, jaxpr.eqns))
        head, tail = _head_and_tail(jaxpr, measure)
        made = set(_variables(atom for each in head for atom in each.outvars))
        ending = in_call(tail, [x for x in _variables(jaxpr.outvars) if x not in made])
        return list(map(alone, jaxpr.eqns)) if ending is None else [*map(alone, head), ending]

    return editor(edit)(closed) if GAINS else closed


def is_marked(operation: ir.Operation) -> bool:
    attributes: Any = operation.attributes
    return ATTRIBUTE in attributes and all(key in attributes[ATTRIBUTE] for key in _MARK)


def _head_and_tail(jaxpr: core.Jaxpr, measure: _Measure) -> tuple[Equations, Equations]:
    """The equations that do not fit, with all that they need; and the others.

    The tail repeats the slices and scalar arithmetic that it needs, which would else be stored.
    """
    head, tail, for_head, for_tail = [], [], set[core.Var](), set[core.Var]()
    for equation in reversed(jaxpr.eqns):
        size = measure(equation)
        if early := not (size.fits and for_head.isdisjoint(equation.outvars)):
            head.append(equation)
            for_head.update(_variables(equation.invars))
        repeated = size.operations < _OWN_KERNEL and not for_tail.isdisjoint(equation.outvars)
        if repeated or not early:
            tail.append(equation)
            for_tail.update(_variables(equation.invars))
    return head[::-1], tail[::-1]


def _size(equation: core.JaxprEqn, measure: _Measure) -> _Size:
    name = equation.primitive.name
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if equation.effects or not all(map(_is_small, avals)):
        return _Size(math.inf, 1)
    entries = max([1, *(aval.size for aval in avals)])
    if name == "dot_general":
        # XLA itself compiles the product of a matrix with a vector.
        by_vector = sorted(x.ndim for x in avals) == [1, 1, 2] and avals[2].ndim == 1
        alike = len({x.dtype for x in avals}) == 1 and avals[2].dtype.kind == "f"
        plain = by_vector and alike and not equation.params["dimension_numbers"][1][0]
        return _Size(_OWN_KERNEL if plain else math.inf, 1)
    if name not in (*CALLS, *CONTROL_FLOW, "reduce"):
        # Threads also go to a kernel that reads half a megabyte, so moving a long array counts.
        return _Size(max(_OPERATIONS.get(name, math.inf) * entries, entries // 64 * 64), 1)
    bodies = [_total(map(measure, each.eqns)) for each in core.jaxprs_in_params(equation.params)]
    operations = max((each.operations for each in bodies), default=math.inf)
    if name == "scan" and equation.params["unroll"] != 1:
        # The steps of an unrolled loop can fuse into one kernel.
        operations *= max(equation.params["length"], 1)
    elif name in CONTROL_FLOW and operations <= _MAX_OPERATIONS:
        operations = _OWN_KERNEL
    return _Size(operations * (entries if name == "reduce" else 1), _total(bodies).equations)


def _total(sizes: Iterable[_Size]) -> _Size:
    return _Size(*map(sum, zip(_Size(0, 0), *sizes, strict=True)))  # type: ignore[arg-type]


def _is_small(aval: Any) -> bool:
    return getattr(aval, "dtype", None) in _DTYPES and aval.size <= _MAX_ENTRIES


def _variables(atoms: Iterable[Any]) -> list[core.Var]:
    real = (x for x in atoms if isinstance(x, core.Var) and not isinstance(x, core.DropVar))
    return list(dict.fromkeys(real))


def _call(equations: Equations, wanted: Sequence[Any], parent: core.Jaxpr) -> core.JaxprEqn | None:
    made = set(_variables(atom for each in equations for atom in each.outvars))
    inputs = [x for x in _variables(x for each in equations for x in each.invars) if x not in made]
    if not (outputs := [x for x in _variables(wanted) if x in made]):
        return None
    # XLA aborts on an input that nothing uses, and may simplify any use away. So all are returned.
    names = parent.debug_info.with_unknown_names()
    body = core.ClosedJaxpr(
        core.Jaxpr([], inputs, outputs + inputs, equations, debug_info=names), ()
    )
    return equations[-1].replace(
        primitive=_call_p, invars=[*inputs], outvars=outputs, params={"jaxpr": body}
    )


def _lower(context: mlir.LoweringRuleContext, *operands: Any, jaxpr: core.ClosedJaxpr) -> Any:
    # XLA would move a constant into the call, and so leave an input unused.
    operands = tuple(stablehlo.OptimizationBarrierOp(operands).results) if operands else ()
    whole = context.replace(avals_out=jaxpr.out_avals)
    results = mlir.core_call_lowering(whole, *operands, name="small", call_jaxpr=jaxpr)
    mark: dict[str, Any] = {key: ir.StringAttr.get(value) for key, value in _MARK.items()}
    results[0].owner.attributes[ATTRIBUTE] = ir.DictAttr.get(mark)
    return results[: len(context.avals_out)]


def _abstract_eval(*inputs: Any, jaxpr: core.ClosedJaxpr) -> list[Any]:
    return jaxpr.out_avals[: len(jaxpr.out_avals) - len(inputs)]


_call_p = core.Primitive("small_call")
_call_p.multiple_results = True
_call_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_call_p, _lower, cacheable=False)
