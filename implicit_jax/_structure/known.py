"""Values that are the same for every floating-point input: indices, masks and counters.

A known integer or boolean array holds its value. A known floating array holds only its support,
a mask of where it can be nonzero, which derives from integers (`jnp.eye`, a cast mask) or is given.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from implicit_jax._base import shape_of
from implicit_jax._base.programs import layout, numpy_rules


class Known:
    """A value computed from other such values on first use. It is None if it cannot be told."""

    def __init__(self, compute: Callable[..., Any], inputs: Sequence[Any] = ()) -> None:
        self.compute: Callable[..., Any] | None = compute
        self.inputs = inputs
        self.result: Any = None


@dataclasses.dataclass(frozen=True)
class PartlyKnown:
    """Indices that are known on some axes only, as in `y[jnp.arange(n), traced]`."""

    columns: Sequence[Any]


def index_columns(indices: Any, variable: Any) -> list[np.ndarray | None]:
    """The indices of a gather or scatter for each indexed axis, where they are known."""
    if isinstance(indices, PartlyKnown):
        return [value_of(column) for column in indices.columns]
    value = value_of(indices)
    return [None if value is None else value[..., i] for i in range(shape_of(variable)[-1])]


def value_of(known: Any) -> Any:
    """The NumPy value of a `Known`, and None for anything else."""
    if not isinstance(known, Known):
        return None
    # A loop's counter is a chain as long as the loop, too deep for recursion.
    stack = [known]
    while stack:
        top = stack[-1]
        if waiting := [x for x in top.inputs if isinstance(x, Known) and x.compute is not None]:
            stack.extend(waiting)
            continue
        if top.compute is not None:
            top.result = top.compute(*[getattr(x, "result", None) for x in top.inputs])
            top.compute, top.inputs = None, ()
        stack.pop()
    return known.result


def derived(compute: Callable[..., Any], inputs: Sequence[Any]) -> Known | None:
    """`compute(*inputs)`, known if every input is."""
    if not all(isinstance(x, Known) for x in inputs):
        return None
    return Known(lambda *xs: None if any(x is None for x in xs) else compute(*xs), inputs)


def constant(value: Any, variable: Any) -> Known | None:
    """A constant, literal or argument: known if it is a concrete integer or boolean array."""
    if not is_exact(variable) or isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    return Known(lambda: numpy_rules.cast(value, variable))


def is_exact(variable: Any) -> bool:
    return _kind(variable) in "biu"


def fold(equation: core.JaxprEqn, operands: Sequence[Any], max_size: float) -> list[Any]:
    """What is known of the results of an equation that does not depend on the unknowns."""
    name, outputs = equation.primitive.name, equation.outvars
    results = None
    if any(math.prod(shape_of(output)) > max_size for output in outputs):
        return [None] * len(outputs)
    if all(map(is_exact, [*equation.invars, *outputs])):
        if name in _INTEGER_RULES:
            results = derived(functools.partial(_on_integers, equation), operands)
        if results is None and name == "concatenate":
            *leading, count = shape_of(outputs[0])
            if [shape_of(atom) for atom in equation.invars] == [(*leading, 1)] * count:
                return [PartlyKnown(operands)]
    elif all(_kind(output) in "fc" for output in outputs):
        has_rule = name in _SUPPORTS or name in layout.MOVES
        if has_rule and any(isinstance(x, Known) for x in operands):
            results = Known(functools.partial(_support, equation), operands)
    return [derived(operator.itemgetter(i), [results]) for i in range(len(outputs))]


def _kind(variable: Any) -> str:
    aval = variable.aval
    is_plain = isinstance(aval, jax.core.ShapedArray) and isinstance(aval.dtype, np.dtype)
    return aval.dtype.kind if is_plain else "V"


def _support(equation: core.JaxprEqn, *operands: np.ndarray | None) -> list[np.ndarray] | None:
    if all(x is None for x in operands):
        return None
    masks = [
        np.broadcast_to(True if x is None else x != 0, shape_of(variable))
        for x, variable in zip(operands, equation.invars, strict=True)
    ]
    if equation.primitive.name in layout.MOVES:
        return layout.move(equation, masks)
    mask = _SUPPORTS[equation.primitive.name](*masks)
    return [np.broadcast_to(mask, shape_of(equation.outvars[0]))]


_SUPPORTS: dict[str, Callable[..., np.ndarray]] = {
    "add": np.logical_or,
    "complex": np.logical_or,
    **dict.fromkeys(["abs", "conj", "convert_element_type", "imag", "real"], np.asarray),
    "div": lambda numerator, _: numerator,
    "mul": np.logical_and,
    "neg": np.asarray,
    "sub": np.logical_or,
}


def _on_integers(equation: core.JaxprEqn, *operands: np.ndarray) -> list[np.ndarray] | None:
    """The results of an equation in `_INTEGER_RULES`, or None where XLA leaves them undefined."""
    return numpy_rules.evaluate(_INTEGER_RULES, equation, operands)


def _compiled(equation: core.JaxprEqn, *operands: np.ndarray) -> Any:
    """Run an equation now, apart from any trace or mesh that the caller is inside."""
    params = {k: None if k == "out_sharding" else v for k, v in equation.params.items()}
    no_mesh = jax.sharding.AbstractMesh((), ())
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(no_mesh):
        return equation.primitive.bind(*operands, **params)


# Rare in index arithmetic, so each may cost a compilation.
_COMPILED = frozenset(
    {"argmax", "argmin", "bitcast_convert_type", "clz", "cumprod", "dot_general", "reduce_prod"}
    | {"population_count", "reduce_xor", "shift_left", "shift_right_arithmetic"}
    | {"shift_right_logical", "reduce_window_sum"}
)
_INTEGER_RULES = {**numpy_rules.RULES, **dict.fromkeys(_COMPILED, _compiled)}
