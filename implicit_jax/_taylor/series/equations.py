"""What Taylor arithmetic needs to know about one equation: its family and its first derivative."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from implicit_jax._base import all_equations, bind_equation, merge, select
from implicit_jax._core.derivative.rules import root_p

# Families go by name, because the supported JAX releases export different primitives.
# Linear in all their inexact operands together. One that is missing here is still right, since
# it follows from its first derivative; it only takes longer to trace.
LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "complex", "concatenate", "conj", "convert_element_type",
    "copy", "cumsum", "dynamic_slice", "dynamic_update_slice", "fft", "imag", "neg", "pad", "real",
    "reduce_sum", "reshape", "rev", "scatter-add", "select_n", "slice", "split", "squeeze", "stack",
    "sub", "tile", "transpose", "unstack", "watch_finite",
})  # fmt: skip
# Linear in each of the operands at these two positions. Any others are indices.
BILINEAR = {
    "mul": (0, 1),
    "dot_general": (0, 1),
    "conv_general_dilated": (0, 1),
    "bcoo_dot_general": (0, 2),
    "bcoo_dot_general_sampled": (0, 1),
    "bcsr_dot_general": (0, 3),
}
CONTROL_FLOW = frozenset({"scan", "while", "cond"})
_CALLS = frozenset({"jit", "closed_call", "core_call", "eval_jaxpr", "remat2"})


def called_program(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The program behind `jit`, `checkpoint` and the like, which add nothing to its meaning."""
    if equation.primitive.name not in _CALLS and not _wraps_root(equation):
        return None
    program = equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]
    return program if isinstance(program, core.ClosedJaxpr) else core.ClosedJaxpr(program, [])


def _wraps_root(equation: core.JaxprEqn) -> bool:
    """The core's `custom_jvp` function, whose body has the same derivative as its rule."""
    return equation.primitive.name == "custom_jvp_call" and any(
        inner.primitive is root_p for inner in equation.params["call_jaxpr"].eqns
    )


def holds(equation: core.JaxprEqn, names: frozenset[str]) -> bool:
    """Whether the equation, or one nested in it, applies a primitive with one of these names."""
    return equation.primitive.name in names or any(
        inner.primitive.name in names
        for jaxpr in core.jaxprs_in_params(equation.params)
        for inner in all_equations(jaxpr)
    )


def touches_mutable_array(equation: core.JaxprEqn) -> bool:
    """Whether a derivative could escape through this equation into a `jax.Ref`."""
    atoms = [*equation.invars, *equation.outvars]
    return any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in atoms)


def first_derivative(equation: core.JaxprEqn, moving: Sequence[bool]) -> core.ClosedJaxpr:
    """JAX's own rule, as `(*operands, *tangents of the moving ones) -> tangents of the results`."""

    def tangent_map(operands: list[Any], tangents: list[Any]) -> list[Any]:
        # The other operands stay out of `jvp`, so that no zero tangent meets an infinite slope.
        def apply(chosen: list[Any]) -> list[Any]:
            return bind_equation(equation, merge(moving, chosen, operands))

        return jax.jvp(apply, (select(operands, moving),), (tangents,))[1]

    types = [atom.aval for atom in equation.invars]
    return jax.make_jaxpr(tangent_map)(types, select(types, moving))
