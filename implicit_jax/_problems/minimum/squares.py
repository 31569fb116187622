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
from implicit_jax._base.programs.fingerprint import operation_key
from implicit_jax._base.programs.jaxprs import interpret
from implicit_jax._base.programs.keys import content_key
from implicit_jax._base.programs.layout import scan_counts
from implicit_jax._base.programs.program import Program, trace, with_jaxprs

# Primitives that only rearrange entries, each with the positions of its data operands.
_MOVING = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "rev", "squeeze", "transpose"), slice(1)),
    **dict.fromkeys(("dynamic_slice", "gather", "slice", "split", "tile", "unstack"), slice(1)),
    **dict.fromkeys(("convert_element_type", "copy", "pvary"), slice(1)),
    **dict.fromkeys(("concatenate", "pad", "stack"), slice(None)),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
# Roots are not tracked into or out of these, but their jaxprs are rewritten. Custom rules are not.
_NESTING = ("cond", "while", "remat2", "checkpoint", "closed_call")


class _Root(NamedTuple):
    """`factor * sqrt(square)`. Equal keys mean equal squares. `parts` computes both on demand."""

    key: Hashable
    parts: Callable[[], Sequence[Any]]


class _Value(NamedTuple):
    """An array, its value number (shared only by equal arrays), and its form as a root, if any."""

    array: Any
    number: Hashable
    root: _Root | None = None


# A `_Value` as a pytree, for control flow: the array, and its factor and square if it is a root.
_Packed = tuple[Any, tuple[Any, ...] | None]


def with_smooth_squares(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`fn`, with no square root under a square. A root that is not squared stays as it is."""

    def smooth(y: Any) -> Any:
        treedef: Any
        leaves, treedef = jax.tree.flatten(y)
        traced = trace(lambda *leaves: fn(treedef.unflatten(leaves)), list(map(jax.typeof, leaves)))
        inputs = [*traced.constants, *leaves]
        # A Python scalar becomes a separate input at each use, so find those that are equal.
        first: dict[Hashable, int] = {}
        aliases = tuple(
            first.setdefault(content_key(x), k) if type(x) is np.ndarray and not x.ndim else k
            for k, x in enumerate(inputs)
        )
        return traced.rebuild(_run(traced.program, aliases, inputs))

    return smooth


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(program: Program, aliases: tuple[int, ...], inputs: list[Any]) -> list[Any]:
    if not _has_root(program.jaxpr):
        return program((), inputs)
    return _evaluate(program.jaxpr, *inputs, aliases=aliases)


def _evaluate(closed: Any, *arrays: Any, aliases: Sequence[int] = ()) -> list[Any]:
    """Run a jaxpr with its squares made smooth. Inputs with the same alias hold the same value."""
    inputs = [_Value(array, aliases[k] if aliases else k) for k, array in enumerate(arrays)]
    return [value.array for value in _Interpreter().run(closed, inputs)]


class _Interpreter:
    """Runs jaxprs on `_Value`s, with value numbering to recognise `x * x` as a square."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}

    def run(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        def constant(array: Any, atom: Any) -> _Value:
            return _Value(array, content_key(array) if isinstance(atom, core.Literal) else atom)

        return interpret(closed, inputs, self._apply, constant)

    def _apply(self, equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        inner = list(core.jaxprs_in_params(params))
        enters = inner and (any(x.root for x in operands) or any(map(_has_root, inner)))
        if enters and name == "jit":
            return self.run(params["jaxpr"], operands)
        operation = object() if equation.effects else operation_key(equation)
        signature = operation, *(x.number for x in operands)
        number = self._numbers.setdefault(signature, len(self._numbers))
        if enters and name in ("scan", "cond") and not params.get("branches_platforms"):
            # Compute the lazy parts now. If first computed in the body, they could not leave it.
            packed = list(map(_pack, operands))
            results = (self._scan if name == "scan" else self._cond)(params, operands, packed)
            return [_unpack(each, (number, k), (number, k)) for k, each in enumerate(results)]
        if enters and name in _NESTING:
            equation = with_jaxprs(equation, _evaluate)
        if (square := _squared(equation, operands)) is not None:
            return [_Value(square, (number, 0))]
        arrays = bind_equation(equation, [x.array for x in operands])
        pairs = itertools.zip_longest(arrays, _roots(equation, operation, operands))
        return [_Value(array, (number, k), root) for k, (array, root) in enumerate(pairs)]

    def _cond(self, params: Any, operands: list[_Value], packed: list[_Packed]) -> list[_Packed]:
        def branch(closed: Any) -> list[_Packed]:
            results = self.run(closed, operands[1:])
            return [(x.array, _parts(x) if _is_real(x.array) else None) for x in results]

        branches = [functools.partial(branch, closed) for closed in params["branches"]]
        return jax.lax.switch(operands[0].array, branches)

    def _scan(self, params: Any, operands: list[_Value], packed: list[_Packed]) -> list[_Packed]:
        fixed, carried = scan_counts(params)
        start, loop = fixed + carried, object()

        def step(carry: list[Any], slices: list[_Packed]) -> tuple[list[Any], list[_Packed]]:
            inputs = [*operands[:fixed], *(_Value(array, object()) for array in carry)]
            for each, whole in zip(slices, operands[start:], strict=True):
                inputs.append(_unpack(each, (loop, whole.number), (loop, _key(whole))))
            results = self.run(params["jaxpr"], inputs)
            return [x.array for x in results[:carried]], list(map(_pack, results[carried:]))

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        initial = [x.array for x in operands[fixed:start]]
        carry, stacked = jax.lax.scan(step, initial, packed[start:], **options)
        return [*((array, None) for array in carry), *stacked]


def _pack(value: _Value) -> _Packed:
    return value.array, _parts(value) if value.root else None


def _unpack(packed: _Packed, number: Hashable, key: Hashable) -> _Value:
    array, parts = packed
    return _Value(array, number, None if parts is None else _Root(key, lambda: parts))


def _parts(value: _Value) -> tuple[Any, ...]:
    """The factor and the square. An array that is not a root counts as `array * sqrt(1)`."""
    return tuple(value.root.parts()) if value.root else (value.array, jnp.ones_like(value.array))


def _key(value: _Value) -> Hashable:
    return value.root.key if value.root else value.number


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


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
        # The power is known only at run time. A power above 2 has no curvature at zero.
        at_zero = (power >= 2) & (square == 0)
        base = jnp.where(at_zero, 1, factor) * jnp.sqrt(jnp.where(at_zero, 1, square))
        return jnp.where(at_zero, jnp.where(power == 2, factor**2 * square, 0), base**power)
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
    key = operation, *map(_key, operands)

    @functools.cache
    def moved() -> list[Sequence[Any]]:
        factors, squares = [x.array for x in operands], [x.array for x in operands]
        for k in positions:
            factors[k], squares[k] = _parts(operands[k])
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
