"""Squares of moduli and norms, with the derivatives that they have at zero.

`abs(z)**2` and `norm(v)**2` are polynomials, but AD goes through the square root, and at zero finds
a curvature of 0 or NaN. So each value of the form `factor * sqrt(square)` is followed through the
function's trace, and where it is squared, the root is left out.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from implicit_jax._base import all_equations, bind_equation, is_tracer
from implicit_jax._base.fingerprint import operation_key
from implicit_jax._base.jaxprs import interpret
from implicit_jax._base.keys import content_key
from implicit_jax._base.program import Program, stage, trace

# Primitives that only move the entries of these operands about.
_MOVING = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "rev", "squeeze", "transpose"), slice(1)),
    **dict.fromkeys(("dynamic_slice", "gather", "slice", "split", "tile", "unstack"), slice(1)),
    **dict.fromkeys(("convert_element_type", "copy", "pvary"), slice(1)),
    **dict.fromkeys(("concatenate", "pad", "stack"), slice(None)),
    "select_n": slice(1, None),
}
# Primitives whose jaxprs are rewritten where they stand. A custom rule is left as it is given.
_NESTING = ("cond", "scan", "while", "remat2", "checkpoint", "closed_call")


class _Root(NamedTuple):
    """`factor * sqrt(square)`. Equal keys mean equal squares. `parts` computes both on demand."""

    key: Hashable
    parts: Callable[[], Sequence[Any]]


class _Value(NamedTuple):
    """An array, a number that only equal arrays share, and its form as a root if it has one."""

    array: Any
    number: Hashable
    root: _Root | None = None


def with_smooth_squares(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fn`, with no square root under a square. A root that is not squared stays as it is."""

    def smooth(y: Any) -> Any:
        treedef: Any
        leaves, treedef = jax.tree.flatten(y)
        traced = trace(lambda *leaves: fn(treedef.unflatten(leaves)), list(map(jax.typeof, leaves)))
        inputs = [*traced.constants, *leaves]
        # A Python number that has become an input does so once for each of its uses.
        first: dict[Hashable, int] = {}
        twins = tuple(
            first.setdefault(content_key(x), k) if type(x) is np.ndarray and not x.ndim else k
            for k, x in enumerate(inputs)
        )
        return traced.rebuild(_run(traced.program, twins, inputs))

    return smooth


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(program: Program, twins: tuple[int, ...], inputs: list[Any]) -> list[Any]:
    if not _has_root(program.jaxpr):
        return program((), inputs)
    return _evaluate(program.jaxpr, *inputs, twins=twins)


def _evaluate(closed: Any, *arrays: Any, twins: Sequence[int] = ()) -> list[Any]:
    """Run a jaxpr with its squares made smooth. Inputs with the same twin hold the same value."""
    numbers: dict[Hashable, int] = {}

    def constant(array: Any, atom: Any) -> _Value:
        is_literal = isinstance(atom, core.Literal)
        return _Value(array, content_key(array) if is_literal else atom)

    def apply(equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name == "jit" and (any(x.root for x in operands) or _has_root(params["jaxpr"])):
            return interpret(params["jaxpr"], operands, apply, constant)
        operation = object() if equation.effects else operation_key(equation)
        number = numbers.setdefault((operation, *(x.number for x in operands)), len(numbers))
        if name in _NESTING:
            equation = equation.replace(params={k: _rewritten(v) for k, v in params.items()})
        square = _squared(equation, operands)
        results = (
            bind_equation(equation, [x.array for x in operands]) if square is None else [square]
        )
        roots = _roots(equation, operation, operands) if square is None else []
        numbered = enumerate(itertools.zip_longest(results, roots))
        return [_Value(result, (number, k), root) for k, (result, root) in numbered]

    inputs = [_Value(array, twins[k] if twins else k) for k, array in enumerate(arrays)]
    return [value.array for value in interpret(closed, inputs, apply, constant)]


def _rewritten(param: Any) -> Any:
    if type(param) is tuple:
        return tuple(map(_rewritten, param))
    if not (isinstance(param, (core.Jaxpr, core.ClosedJaxpr)) and _has_root(param)):
        return param
    # The `jit` holds any constants, so that the jaxpr takes the operands that it took before.
    types = [variable.aval for variable in getattr(param, "jaxpr", param).invars]
    closed = stage(jax.jit(functools.partial(_evaluate, param)), types)[0]
    return closed if isinstance(param, core.ClosedJaxpr) else closed.jaxpr


def _squared(equation: core.JaxprEqn, operands: list[_Value]) -> jax.Array | None:
    """The result of an equation that squares a root, or raises it to an even power."""
    name, root = equation.primitive.name, operands[0].root if operands else None
    if root is None:
        return None
    if name == "mul" or (name == "dot_general" and _pairs_like_entries(equation)):
        other = operands[1].root
        if other is None or other.key != root.key:
            return None
        factor, square = root.parts()
        return bind_equation(equation, [factor * square, other.parts()[0]])[0]
    if name not in ("square", "integer_pow", "pow"):
        return None
    power = operands[1].array if name == "pow" else equation.params.get("y", 2)
    if is_tracer(power) or np.ndim(power):
        factor, square = root.parts()
        at_zero = (power == 2) & (square == 0)
        base = jnp.where(at_zero, 1, operands[0].array)
        return jnp.where(at_zero, factor**2 * square, base**power)
    half = float(power) / 2
    if half <= 0 or not half.is_integer():
        return None
    factor, square = root.parts()
    return (factor**2 * square) ** int(half)


def _roots(equation: Any, operation: Hashable, operands: list[_Value]) -> list[_Root]:
    """The forms of an equation's results, if they are roots."""
    name = equation.primitive.name
    if _takes_root(equation):
        x = operands[0].array

        def parts() -> Sequence[Any]:
            square = jnp.real(x) ** 2 + jnp.imag(x) ** 2 if name == "abs" else x
            return jnp.ones_like(square), square

        return [_Root((name == "abs", operands[0].number), functools.cache(parts))]
    rooted = [k for k, x in enumerate(operands) if x.root]
    if not rooted or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return []
    if name in _MOVING:
        return _moved(equation, operation, operands)
    if name in ("mul", "neg", "abs") or (name == "div" and rooted[0] == 0):
        return [_scaled(equation, operands, rooted[0])]
    return []


def _scaled(equation: core.JaxprEqn, operands: list[_Value], position: int) -> _Root:
    root = operands[position].root
    assert root is not None

    def parts() -> Sequence[Any]:
        arrays = [x.array for x in operands]
        arrays[position], square = root.parts()
        return jnp.broadcast_arrays(bind_equation(equation, arrays)[0], square)

    return _Root(root.key, functools.cache(parts))


def _moved(equation: core.JaxprEqn, operation: Hashable, operands: list[_Value]) -> list[_Root]:
    positions = range(len(operands))[_MOVING[equation.primitive.name]]
    key = operation, *(x.root.key if x.root else x.number for x in operands)

    @functools.cache
    def moved() -> list[Sequence[Any]]:
        factors, squares = [x.array for x in operands], [x.array for x in operands]
        for k in positions:
            root = operands[k].root
            factors[k], squares[k] = (
                root.parts() if root else (factors[k], jnp.ones_like(factors[k]))
            )
        filled = equation
        if equation.params.get("fill_value") is not None:
            filled = equation.replace(params={**equation.params, "fill_value": 1})
        return list(
            zip(bind_equation(equation, factors), bind_equation(filled, squares), strict=True)
        )

    def parts(index: int) -> Sequence[Any]:
        return moved()[index]

    return [_Root((key, k), functools.partial(parts, k)) for k in range(len(equation.outvars))]


def _pairs_like_entries(equation: Any) -> bool:
    """Whether a `dot_general` multiplies each entry by the one in the same place, and no other."""
    (left, right), (left_batch, right_batch) = equation.params["dimension_numbers"]
    ranks = {atom.aval.ndim for atom in equation.invars}
    return (left, left_batch) == (right, right_batch) and ranks == {len(left) + len(left_batch)}


def _takes_root(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in ("abs", "sqrt", "pow"):
        return False
    is_half = name == "pow" and np.array_equal(getattr(equation.invars[1], "val", 0), 0.5)
    is_complex = jnp.issubdtype(equation.invars[0].aval.dtype, jnp.complexfloating)
    return name == "abs" if is_complex else name == "sqrt" or is_half


def _has_root(jaxpr: Any) -> bool:
    return any(map(_takes_root, all_equations(getattr(jaxpr, "jaxpr", jaxpr))))
