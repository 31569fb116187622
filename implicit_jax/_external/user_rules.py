"""Calling a user's `jacobian`, `jvp` or `vjp`, and reading what it returns."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from implicit_jax._base import is_inexact
from implicit_jax._base.programs.keys import Static
from implicit_jax._base.programs.program import cached
from implicit_jax._external.calls import ExternalCall, Operand, describe, matching_leaves

_Rule = Callable[..., Any]
_Arrays = Sequence[np.ndarray]
_FORMS = {
    "jvp": "jvp(*args, *tangents) or jvp(primals, tangents)",
    "vjp": "vjp(*args, cotangent) or vjp(primals, cotangent)",
}


def apply_jvp(
    rule: _Rule, call: ExternalCall, arrays: _Arrays, tangents: Mapping[int, np.ndarray]
) -> list[np.ndarray]:
    """The tangents of the inexact results, given those of some operands."""

    def tangent(leaf: Static | Operand) -> np.ndarray | None:
        if isinstance(leaf, Operand) and leaf.index in tangents:
            return tangents[leaf.index]
        return np.zeros(*_type(call, leaf)) if _is_differentiable(call, leaf) else None

    args, kwargs = call.arguments(arrays)
    dots = jax.tree.map(tangent, _positional(call))
    grouped = takes_tuples("jvp", Static(rule), call.fn, len(args))
    value = rule(args, dots, **kwargs) if grouped else rule(*args, *dots, **kwargs)
    leaves = _result_tangents(call, value)
    if leaves is None and isinstance(value, tuple) and len(value) == 2:
        # The pair that a `jax.custom_jvp` rule returns.
        leaves = call.result_leaves(value[0]) and _result_tangents(call, value[1])
    if leaves is None:
        raise ValueError(
            f"jvp returned {describe(value)}, but the result of {call.fn} is "
            f"{call.describe_result()}. Write it as {_FORMS['jvp']}, returning the result's "
            "tangent. With one argument it gets tuples only if it names the first `primals`."
        )
    return _narrowed(leaves, [call.results[i][1] for i in call.inexact_results])


def apply_vjp(
    rule: _Rule, call: ExternalCall, arrays: _Arrays, active: Sequence[int], cotangents: _Arrays
) -> list[np.ndarray]:
    """The cotangents of the active operands, given those of the inexact results."""
    given = dict(zip(call.inexact_results, cotangents, strict=True))
    cotangent = call.result_tree.unflatten(given.get(i) for i in range(len(call.results)))
    args, kwargs = call.arguments(arrays)
    grouped = takes_tuples("vjp", Static(rule), call.fn, len(args))
    value = rule(args, cotangent, **kwargs) if grouped else rule(*args, cotangent, **kwargs)

    def read(entry: Any, argument: Any) -> list[Any] | None:
        places, tree = jax.tree.flatten(argument)
        wanted = [_type(call, p)[0] if _is_differentiable(call, p) else None for p in places]
        return _some_leaves(entry, tree, wanted)

    leaves = _per_operand("vjp", call, active, value, read, "a cotangent shaped like it")
    return _narrowed(leaves, [call.operands[i][1] for i in active])


def apply_jacobian(
    rule: _Rule,
    call: ExternalCall,
    arrays: _Arrays,
    active: Sequence[int],
    vectors: _Arrays,
    transposed: bool,
) -> list[np.ndarray]:
    """Multiply by the user's Jacobian or its transpose. All leaves have a leading batch axis."""
    args, kwargs = call.arguments(arrays)
    form = "a matrix with a row per entry of the result and a column per entry of the argument"
    read = functools.partial(_read_matrices, call)
    blocks = _per_operand("jacobian", call, active, rule(*args, **kwargs), read, form)
    count = len(vectors[0])
    columns = [x.reshape(count, -1).T for x in vectors]
    if transposed:
        types = [call.operands[i] for i in active]
        stacked = np.concatenate(columns)
        parts = [block.T @ stacked for block in blocks]
    else:
        types = [call.results[i] for i in call.inexact_results]
        total = sum(block @ x for block, x in zip(blocks, columns, strict=True))
        parts = np.split(total, np.cumsum([math.prod(shape) for shape, _ in types])[:-1])
    leaves = [x.T.reshape(count, *shape) for x, (shape, _) in zip(parts, types, strict=True)]
    return _narrowed(leaves, [dtype for _, dtype in types])


@cached(64)
def takes_tuples(kind: str, rule: Static, fn: Static, count: int) -> bool:
    """Whether a jvp or vjp wants `count` positional arguments as one tuple, or one by one."""
    names, least, most = _parameters(rule.value)
    if names[:1] in (["primals"], ["args"]) and least <= 2 <= most:
        return True
    if least <= (2 * count if kind == "jvp" else count + 1) <= most:
        # Orders such as vjp(g, x) and jvp(x, dx, p, dp) fit too, and would give wrong numbers.
        own = _parameters(fn.value)[0][:count]
        reordered = set(own) <= set(names) and own != names[: len(own)]
        if reordered and (kind == "vjp" or count > 1):
            raise TypeError(
                f"{kind}({', '.join(names)}) names the arguments of {fn}({', '.join(own)}) in "
                f"other places. Put them first, in order: {_FORMS[kind]}."
            )
        return False
    if least <= 2 <= most:
        return True
    raise TypeError(
        f"{kind}({', '.join(names)}) does not fit a call of {fn} with {count} positional "
        f"argument(s). Write it as {_FORMS[kind]}, and pass any options by keyword."
    )


def _parameters(fn: _Rule) -> tuple[list[str], int, float]:
    """The names of the positional parameters, and how few and how many may be passed."""
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return [], 0, math.inf
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    most = math.inf if any(p.kind == p.VAR_POSITIONAL for p in parameters) else len(named)
    return [p.name for p in named], sum(p.default is p.empty for p in named), most


def _per_operand(
    kind: str,
    call: ExternalCall,
    active: Sequence[int],
    value: Any,
    read: Callable[[Any, Any], list[Any] | None],
    form: str,
) -> list[Any]:
    """Share out a rule's result: it covers all arguments, the inexact ones, or the first alone."""
    arguments = _positional(call)
    inexact = [argument for argument in arguments if _differentiable(call, argument)]
    readings = [([value], inexact[:1])]
    # Nested lists spell a matrix, row by row.
    if isinstance(value, tuple) or (
        isinstance(value, list) and not any(isinstance(entry, list) for entry in value)
    ):
        readings[:0] = [
            (list(value), c) for c in (list(arguments), inexact) if len(c) == len(value)
        ]
    for entries, covered in readings:
        found: dict[Static | Operand, Any] = {}
        for entry, argument in zip(entries, covered, strict=True):
            places = _differentiable(call, argument)
            if entry is None or not places:
                continue
            parts = read(entry, argument)
            if parts is None:
                break
            found.update(zip(places, parts, strict=True))
        else:
            if all(Operand(index) in found for index in active):
                return [found[Operand(index)] for index in active]
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(*_type(call, leaf)), arguments)
    raise ValueError(
        f"{kind} returned {describe(value)} for the arguments {describe(shapes)} and the result "
        f"{call.describe_result()}. Return a tuple that holds, for each positional argument, "
        f"{form}. Only an argument that is not differentiated may have None or be left out."
    )


def _read_matrices(call: ExternalCall, entry: Any, argument: Any) -> list[Any] | None:
    """One matrix per inexact leaf of an argument, with the rows of all the inexact results."""
    rows = [call.results[i][0] for i in call.inexact_results]
    columns = [_type(call, leaf)[0] for leaf in _differentiable(call, argument)]
    sizes = [math.prod(shape) for shape in columns]
    all_rows = rows[0] if len(rows) == 1 else (sum(map(math.prod, rows)),)
    whole = _matrix(entry, all_rows, columns[0] if len(columns) == 1 else (sum(sizes),))
    if whole is not None:
        if len(sizes) == 1:
            return [whole]
        return [whole[:, end - n : end] for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
    # Blocks nested as `jax.jacobian` nests them. With several results and several arguments,
    # nothing tells which of the two is outermost.
    blocks = jax.tree.leaves(entry)
    alone = sum(bool(_differentiable(call, other)) for other in _positional(call)) == 1
    if not alone or len(blocks) == len(columns):
        rows = [all_rows]
    if len(blocks) != len(rows) * len(columns):
        return None
    stacks = [
        [
            _matrix(block, row, column)
            for block, row in zip(blocks[j :: len(columns)], rows, strict=True)
        ]
        for j, column in enumerate(columns)
    ]
    if any(block is None for stack in stacks for block in stack):
        return None
    return [_stacked(stack) for stack in stacks]


def _matrix(value: Any, rows: tuple[int, ...], columns: tuple[int, ...]) -> Any:
    """`value` as a matrix, if its shape is `rows + columns` or the flattened form of that."""
    shape = (math.prod(rows), math.prod(columns))
    if scipy.sparse.issparse(value):
        return scipy.sparse.csr_array(value) if value.shape == shape else None
    # A tuple holds blocks. Read as rows, it could be the transpose of what was meant.
    if isinstance(value, tuple):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    found, *allowed = ([n for n in s if n != 1] for s in (array.shape, shape, rows + columns))
    return array.reshape(shape) if found in allowed and array.dtype.kind in "biufc" else None


def _stacked(blocks: list[Any]) -> Any:
    if any(map(scipy.sparse.issparse, blocks)):
        return scipy.sparse.vstack([scipy.sparse.csr_array(block) for block in blocks])
    return np.concatenate(blocks)


def _result_tangents(call: ExternalCall, value: Any) -> list[np.ndarray] | None:
    wanted = [shape if is_inexact(dtype) else None for shape, dtype in call.results]
    return _some_leaves(value, call.result_tree, wanted)


def _some_leaves(value: Any, tree: Any, shapes: Sequence[Any]) -> list[np.ndarray] | None:
    """Like `matching_leaves`, skipping the leaves whose shape is None."""
    try:
        leaves = tree.flatten_up_to(value)
    except (TypeError, ValueError):
        return None
    kept = [leaf for leaf, shape in zip(leaves, shapes, strict=True) if shape is not None]
    wanted = [shape for shape in shapes if shape is not None]
    return matching_leaves(kept, jax.tree.structure([0] * len(kept)), wanted)


def _narrowed(leaves: _Arrays, dtypes: Sequence[np.dtype]) -> list[np.ndarray]:
    return [x if dtype.kind == "c" else x.real for x, dtype in zip(leaves, dtypes, strict=True)]


def _positional(call: ExternalCall) -> tuple[Any, ...]:
    return call.tree.unflatten(call.leaves)[0]


def _differentiable(call: ExternalCall, argument: Any) -> list[Static | Operand]:
    return [leaf for leaf in jax.tree.leaves(argument) if _is_differentiable(call, leaf)]


def _is_differentiable(call: ExternalCall, leaf: Static | Operand) -> bool:
    return is_inexact(_type(call, leaf)[1])


def _type(call: ExternalCall, leaf: Static | Operand) -> tuple[tuple[int, ...], np.dtype]:
    if isinstance(leaf, Operand):
        return call.operands[leaf.index]
    # A Python float counts as the array that it becomes under `jit`.
    return (), np.result_type(leaf.value if isinstance(leaf.value, float | complex) else int)
