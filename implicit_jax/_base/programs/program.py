"""Functions traced to jaxprs, with everything that they close over made an input.

A function is traced on every call, so nothing goes stale. Equal traces give the same `Program`
object, so compiled code is found again outside `jit`. A program lives only as long as something
uses it, since a custom rule or a host call in it can hold the user's arrays.
"""

import contextvars
import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.extend import backend, core, linear_util
from jax.extend.core import primitives
from jax.interpreters import partial_eval

from implicit_jax._base.devices import retype, varying_axes
from implicit_jax._base.programs.fingerprint import Fingerprint, fingerprint, unchanged
from implicit_jax._base.programs.jaxprs import all_equations, opened, with_plain_checkpoints

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Constants of an inner `jit` with more entries than this become inputs of the program.
_LARGE = 1024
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
    origin: "_Origin"
    # What has been worked out about it, by functions marked `fact`.
    facts: dict[Hashable, Any] = field(default_factory=dict)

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


class _Origin(NamedTuple):
    """The trace that a program was made from, and which of its literals became inputs."""

    keys: Fingerprint
    varying: frozenset[int]


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_opened: weakref.WeakKeyDictionary[Any, tuple[Any, list[Any]]] = weakref.WeakKeyDictionary()
_tracing = contextvars.ContextVar("tracing", default=False)


def trace(fn: Callable[..., Any], avals: Sequence[Any]) -> Traced:
    """Trace `fn(*inputs)`. Leaves of its result that are not arrays bypass the program."""
    token = _tracing.set(True)
    try:
        closed, rebuild = stage(fn, avals)
    finally:
        _tracing.reset(token)
    jaxpr, inner_constants = _lift_constants(with_plain_checkpoints(closed.jaxpr))
    keys = fingerprint(jaxpr)
    program = _programs.get(keys.structure)
    varying: frozenset[int] = frozenset()
    if program is not None:
        # A Python number that has changed between calls becomes an input, to compile only once.
        pairs = enumerate(zip(program.origin.keys.literals, keys.literals, strict=True))
        varying = program.origin.varying | {position for position, (a, b) in pairs if a != b}
        if varying != program.origin.varying or not unchanged(program.origin.keys.watched):
            program = None
    if program is None:
        program = Program(_open(jaxpr, varying), _Origin(keys, varying))
        # The old key goes too: it may refer to objects that only the old program kept alive.
        _programs.pop(keys.structure, None)
        _programs[keys.structure] = program
    values: list[Any] = _literals(jaxpr) if varying else []
    hoisted = [np.array(values[k].val, values[k].aval.dtype) for k in sorted(varying)]
    return Traced(program, [*hoisted, *inner_constants, *closed.consts], rebuild)


def is_in_program() -> bool:
    """Whether `trace` is running, so that what is recorded now may be kept for later calls."""
    return _tracing.get()


def fact(fn: _Function) -> _Function:
    """Keep the results of `fn(program, *keys)` on that program, so that they die with it."""

    @functools.wraps(fn)
    def remembered(program: Program, *keys: Hashable) -> Any:
        if (fn, keys) not in program.facts:
            program.facts[fn, keys] = fn(program, *keys)
        return program.facts[fn, keys]

    return cast(_Function, remembered)


def cached(size: int) -> Callable[[_Function], _Function]:
    """An `lru_cache` that `jax.clear_caches` empties too, for keys that hold the user's objects."""

    def decorate(fn: _Function) -> _Function:
        remembering = functools.lru_cache(size)(fn)
        backend.register_backend_cache(remembering, fn.__qualname__)
        return cast(_Function, remembering)

    return decorate


def stage(
    fn: Callable[..., Any], avals: Sequence[Any]
) -> tuple[core.ClosedJaxpr, Callable[[Sequence[Any]], Any]]:
    """Return the jaxpr of the arrays in `fn(*inputs)`, and a function to rebuild its result."""
    rebuilders = []

    def arrays_of_result(*inputs: jax.Array) -> list[Any]:
        arrays, rebuild = partition(fn(*inputs), is_array)
        rebuilders.append(rebuild)
        return arrays

    # `jax.make_jaxpr` builds a `jit` first, which takes as long as tracing a small function.
    wrapped = linear_util.wrap_init(arrays_of_result, debug_info=_DEBUG_INFO)
    jaxpr, _, constants = partial_eval.trace_to_jaxpr_dynamic(wrapped, avals)
    return core.ClosedJaxpr(jaxpr, constants), rebuilders[-1]


def recomputed(fn: Callable[..., list[Any]], *args: Any) -> list[Any]:
    """`jax.checkpoint(fn)(*args)`, in a form that JAX can transpose.

    A tangent rule needs that, and the checkpoint of `jax_remat3` has no transpose.
    """
    tree: Any
    leaves, tree = jax.tree.flatten(args)
    closed = stage(lambda *leaves: fn(*tree.unflatten(leaves)), list(map(jax.typeof, leaves)))[0]
    options = {"prevent_cse": False, "differentiated": False, "policy": None}
    return primitives.remat_p.bind(*closed.consts, *leaves, jaxpr=opened(closed.jaxpr), **options)


def with_jaxprs(equation: core.JaxprEqn, run: Callable[..., list[Any]]) -> core.JaxprEqn:
    """`equation`, with the trace of `run(jaxpr, *inputs)` in place of each jaxpr that it holds."""

    def replaced(param: Any) -> Any:
        if type(param) is tuple:
            return tuple(map(replaced, param))
        if not isinstance(param, (core.Jaxpr, core.ClosedJaxpr)):
            return param
        # The `jit` holds any constants, so that the jaxpr takes the operands that it took before.
        types = [variable.aval for variable in getattr(param, "jaxpr", param).invars]
        closed = stage(jax.jit(functools.partial(run, param)), types)[0]
        return closed if isinstance(param, core.ClosedJaxpr) else closed.jaxpr

    return equation.replace(params={key: replaced(each) for key, each in equation.params.items()})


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
        return value.dtype.kind in "biufc" or is_inexact(value)
    return isinstance(value, jax.Array)


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def has_value(value: Any) -> bool:
    """Whether `value` is concrete, or only being differentiated."""
    return not is_tracer(value) or value.to_concrete_value() is not None


def _lift_constants(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """Make the large constants of inner `jit` calls leading constants, and return their values."""
    variables: list[core.Var] = []
    values: list[Any] = []
    equations = []
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name == "jit" and not equation.effects:
            inner, constants = _without_constants(params["jaxpr"])
            if constants:
                added = [core.Var(aval) for aval in inner.in_avals[: len(constants)]]
                longer = {
                    name: default * len(added) + params[name]
                    for name, default in _plain_operand().items()
                }
                equation = equation.replace(
                    invars=[*added, *equation.invars], params={**params, **longer, "jaxpr": inner}
                )
                variables += added
                values += constants
        equations.append(equation)
    if not values:
        return jaxpr, []
    return jaxpr.replace(constvars=[*variables, *jaxpr.constvars], eqns=equations), values


def _without_constants(closed: Any) -> tuple[Any, list[Any]]:
    """A `jit`'s jaxpr with its constants as leading inputs, and those; None if all are small."""
    if (known := _opened.get(closed)) is None:
        jaxpr, values = _lift_constants(closed.jaxpr)
        values = [*values, *closed.consts]
        known = None, []
        if any(np.size(value) > _LARGE for value in values):
            known = core.ClosedJaxpr(opened(jaxpr), ()), values
        _opened[closed] = known
    return known


@functools.cache
def _plain_operand() -> dict[str, tuple[Any]]:
    """The entries that the parameters of `jit` have for an operand with no options."""
    params = jax.make_jaxpr(jax.jit(lambda x: -x))(np.float32(0)).eqns[0].params
    return {name: params[name] for name in ("in_shardings", "in_layouts", "donated_invars")}


def _literals(jaxpr: core.Jaxpr) -> list[core.Literal]:
    atoms = itertools.chain(*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars)
    return [atom for atom in atoms if isinstance(atom, core.Literal)]


def _open(jaxpr: core.Jaxpr, varying: frozenset[int]) -> core.Jaxpr:
    """Turn the literals at the positions `varying`, and all constants, into leading inputs."""
    positions = itertools.count()
    hoisted: list[core.Var] = []

    def hoist(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        if next(positions) in varying:
            hoisted.append(core.Var(atom.aval))
            return hoisted[-1]
        # A literal can be a view of the user's array.
        is_view = isinstance(atom.val, np.ndarray) and not jax.typeof(atom.val).weak_type
        return core.Literal(atom.val.copy(), atom.aval) if is_view else atom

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
