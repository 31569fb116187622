"""Functions traced to jaxprs, with everything that they close over made an input.

A function is traced on every call, so nothing goes stale. Equal traces give the same `Program`
object, so compiled code is found again outside `jit`.
"""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core, linear_util
from jax.interpreters import partial_eval

from implicit_jax._base.devices import retype, varying_axes
from implicit_jax._base.fingerprint import fingerprint
from implicit_jax._base.jaxprs import all_equations

_MAX_PROGRAMS = 256
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_DEBUG_INFO = core.DebugInfo("implicit_jax", "traced", None, None)


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A jaxpr from constants and inputs to a list of arrays. It holds no values."""

    jaxpr: core.Jaxpr

    def __call__(self, constants: Sequence[Any], inputs: Sequence[Any]) -> list[jax.Array]:
        return jax.core.eval_jaxpr(self.jaxpr, (), *constants, *inputs)

    def locally(self, constants: Sequence[Any], inputs: Sequence[Any]) -> list[jax.Array]:
        """Run inside `per_device`, where values have lost the types that the jaxpr expects."""
        values = zip((*constants, *inputs), self.in_avals, strict=True)
        typed = [retype(value, varying_axes([aval])) for value, aval in values]
        return retype(self((), typed), frozenset())

    @cached_property
    def in_avals(self) -> list[Any]:
        return [variable.aval for variable in self.jaxpr.invars]

    @cached_property
    def out_avals(self) -> list[Any]:
        return [atom.aval for atom in self.jaxpr.outvars]

    @cached_property
    def primitive_names(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in all_equations(self.jaxpr))

    def __repr__(self) -> str:
        return f"Program({len(self.jaxpr.eqns)} equations)"


class Traced(NamedTuple):
    """A `Program`, its constants, and a function that puts its outputs back in their pytree."""

    program: Program
    constants: list[Any]
    rebuild: Callable[[Sequence[Any]], Any]


class _Entry(NamedTuple):
    literals: tuple[Hashable, ...]
    varying: frozenset[int]
    program: Program
    reverse_rules: Hashable


_programs: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.RLock()  # A custom rule, traced while this is held, may itself call a solver.


def trace(fn: Callable[..., Any], avals: Sequence[Any]) -> Traced:
    """Trace `fn(*inputs)`. Leaves of its result that are not arrays bypass the program."""
    closed, rebuild = stage(fn, avals)
    jaxpr = closed.jaxpr
    structure, literals = fingerprint(jaxpr)
    with _lock:
        entry = _programs.pop(structure, None)
        # A Python number that has changed between calls becomes an input, to compile only once.
        varying = frozenset() if entry is None else entry.varying | _changes(entry, literals)
        if (
            entry is None
            or varying != entry.varying
            or entry.reverse_rules != _reverse_rules(entry.program)
        ):
            program = Program(_open(jaxpr, varying))
            entry = _Entry(literals, varying, program, _reverse_rules(program))
        _programs[structure] = entry
        if len(_programs) > _MAX_PROGRAMS:
            _programs.popitem(last=False)
    values: list[Any] = _literals(jaxpr) if varying else []
    hoisted = [np.asarray(values[k].val, values[k].aval.dtype) for k in sorted(varying)]
    return Traced(entry.program, [*hoisted, *closed.consts], rebuild)


def stage(
    fn: Callable[..., Any], avals: Sequence[Any]
) -> tuple[core.ClosedJaxpr, Callable[[Sequence[Any]], Any]]:
    """Return the jaxpr of the arrays in `fn(*inputs)`, and the way back to the whole result."""
    rebuilders = []

    def arrays_of_result(*inputs: jax.Array) -> list[Any]:
        arrays, rebuild = partition(fn(*inputs), is_array)
        rebuilders.append(rebuild)
        return arrays

    # `jax.make_jaxpr` builds a `jit` first, which takes as long as tracing a small function.
    wrapped = linear_util.wrap_init(arrays_of_result, debug_info=_DEBUG_INFO)
    jaxpr, _, constants = partial_eval.trace_to_jaxpr_dynamic(wrapped, avals)
    return core.ClosedJaxpr(jaxpr, constants), rebuilders[-1]


def partition(
    tree: Any, selects: Callable[[Any], bool]
) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """Return the selected leaves of `tree`, and a function that puts others in their place."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(tree)
    mask = [selects(leaf) for leaf in leaves]
    kept = [None if selected else leaf for leaf, selected in zip(leaves, mask, strict=True)]

    def rebuild(replacements: Sequence[Any]) -> Any:
        return treedef.unflatten(merge(mask, replacements, kept))

    return select(leaves, mask), rebuild


def select(items: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    """The items that `mask` marks."""
    return list(itertools.compress(items, mask))


def merge(mask: Sequence[bool], selected: Sequence[Any], everything: Sequence[Any]) -> list[Any]:
    """`everything`, with the items of `selected` in the places that `mask` marks."""
    remaining = iter(selected)
    return [next(remaining) if take else item for take, item in zip(mask, everything, strict=True)]


def is_array(value: Any) -> bool:
    """Whether `value` is a JAX array, a tracer, or a numeric NumPy array or scalar."""
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "biufc"
    return isinstance(value, jax.Array)


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def has_value(value: Any) -> bool:
    """Whether `value` is concrete, or only being differentiated."""
    return not is_tracer(value) or value.to_concrete_value() is not None


def _reverse_rules(program: Program) -> Hashable:
    """A `custom_vjp` rule stays Python code, so what it closes over can change in a kept jaxpr."""
    return fingerprint(program.jaxpr) if "custom_vjp_call" in program.primitive_names else None


def _changes(entry: _Entry, literals: tuple[Hashable, ...]) -> set[int]:
    pairs = zip(entry.literals, literals, strict=True)
    return {position for position, (old, new) in enumerate(pairs) if old != new}


def _literals(jaxpr: core.Jaxpr) -> list[core.Literal]:
    atoms = itertools.chain(*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars)
    return [atom for atom in atoms if isinstance(atom, core.Literal)]


def _open(jaxpr: core.Jaxpr, varying: frozenset[int]) -> core.Jaxpr:
    """Turn the literals at the positions `varying`, and all constants, into leading inputs."""
    positions = itertools.count()
    hoisted: list[core.Var] = []

    def hoist(atom: Any) -> Any:
        if isinstance(atom, core.Literal) and next(positions) in varying:
            hoisted.append(core.Var(atom.aval))
            return hoisted[-1]
        return atom

    equations = [each.replace(invars=list(map(hoist, each.invars))) for each in jaxpr.eqns]
    outputs = list(map(hoist, jaxpr.outvars))
    inputs = [*hoisted, *jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)


def stopped(tree: Any) -> Any:
    """`stop_gradient` for the tracers of a pytree that may hold anything."""
    return jax.tree.map(lambda leaf: _stop(leaf) if is_tracer(leaf) else leaf, tree)


def _stop(tracer: Any) -> jax.Array:
    # Outside `jit`, reading the value is many times quicker than a pass through AD.
    value = tracer.to_concrete_value()
    readable = isinstance(value, jax.Array) and jax.typeof(value) == tracer.aval
    return value if readable else jax.lax.stop_gradient(tracer)


def is_inexact(value: Any) -> bool:
    """Whether an array, an aval or a dtype can have a derivative."""
    dtype = getattr(value, "dtype", value)
    return isinstance(dtype, np.dtype) and jax.dtypes.issubdtype(dtype, np.inexact)


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`. Even constants then give tracers."""
    return is_tracer(jax.lax.neg(np.float32(0)))


def needing_values(error: BaseException | None, *also: type[Exception]) -> BaseException | None:
    """The attempt to read a tracer's value, or one of `also`, that led to `error`."""
    while error is not None and not isinstance(error, _NEEDS_VALUES + also):
        error = error.__cause__ or error.__context__
    return error
