"""Hashable keys that are equal only when two jaxprs compute, and differentiate, alike.

To reuse compiled code, custom derivative rules are traced and compared. A rule can call its own
function, so its trace may hold rules without end. On recursion, its Python code is compared.
"""

import functools
import itertools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util

from implicit_jax._base.programs.jaxprs import bind_equation
from implicit_jax._base.programs.keys import Identity, content_key, value_key

# Primitives whose parameters fix their derivative, so a custom rule around one adds nothing.
SELF_DESCRIBING: set[core.Primitive] = set()

# JAX makes these parameters anew at each trace; the rule that they stand for is keyed instead.
_RULE_THUNKS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
# The names under which JAX's own closures hold the function that they wrap.
_WRAPPED = ("fn", "jvp", "fwd", "bwd", "jvp_jaxpr_fun", "fwd_jaxpr_thunk")
# A rule may call a new one at every order. From this depth on, their Python code is the key.
_MAX_DEPTH = 6
# A rule that could need more traces than this is treated as different from every other.
_MAX_TRACES = 64


class Fingerprint(NamedTuple):
    """The keys of a jaxpr.

    Attributes:
        structure: Covers everything but the jaxpr's own constants and literals.
        literals: One key for each literal, in order.
        watched: The NumPy arrays and closure cells that the structure reads, each with its state.
    """

    structure: Hashable
    literals: tuple[Hashable, ...]
    watched: list[tuple[Any, Hashable]]


def fingerprint(jaxpr: core.Jaxpr) -> Fingerprint:
    walk = _Walk()
    structure, literals = walk.jaxpr(jaxpr)
    return Fingerprint(structure, tuple(map(_state, literals)), walk.watched)


def operation_key(equation: core.JaxprEqn) -> Hashable:
    """Equations with equal keys give equal results and derivatives from equal operands."""
    return _Walk().operation(equation), *(atom.aval for atom in equation.invars)


def unchanged(watched: Sequence[tuple[Any, Hashable]]) -> bool:
    """Whether a jaxpr that was kept still means what its fingerprint says."""
    return all(_state(holder) == state for holder, state in watched)


_nested: weakref.WeakKeyDictionary[Any, tuple[Hashable, list[Any]]] = weakref.WeakKeyDictionary()


class _Walk:
    """One pass over a jaxpr, its nested jaxprs and its rules."""

    def __init__(self) -> None:
        self.watched: list[tuple[Any, Hashable]] = []
        self._python_rules = 0
        self._depth = 0
        # The rules that have been entered, and the traces made, since the outermost rule began.
        self._entered: set[Hashable] = set()
        self._traces = 0

    def jaxpr(self, jaxpr: core.Jaxpr) -> tuple[Hashable, list[Any]]:
        """The key of the structure, and the values of the literals."""
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {variable: number for number, variable in enumerate(inputs)}
        literals = []

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                literals.append(atom.val)
                return atom.aval
            return numbers[atom]

        steps = []
        count = itertools.count(len(inputs))
        for equation in jaxpr.eqns:
            steps.append((self.operation(equation), *map(name, equation.invars)))
            numbers.update(zip(equation.outvars, count, strict=False))
        outputs = tuple(map(name, jaxpr.outvars))
        return (tuple(variable.aval for variable in inputs), tuple(steps), outputs), literals

    def operation(self, equation: core.JaxprEqn) -> Hashable:
        thunks = _RULE_THUNKS.get(equation.primitive.name, ())
        parameters = [
            (name, value_key(value, self._parameter))
            for name, value in equation.params.items()
            if name not in thunks
        ]
        key = (equation.primitive, equation.ctx, *parameters)
        return (key, self._rule(equation)) if thunks else key

    def _parameter(self, value: Any) -> Hashable:
        if isinstance(value, (core.Jaxpr, core.ClosedJaxpr)):
            return self._closed(value) if self._depth else self._remembered(value)
        if isinstance(value, (np.ndarray, jax.Array)):
            return self._constant(value)
        if isinstance(value, (list, dict)):
            items = value.items() if isinstance(value, dict) else value
            return type(value), value_key(tuple(items), self._parameter)
        if _is_of_jax(value) and hasattr(value, "in_avals") and hasattr(value, "params"):
            # A high-level primitive of newer JAX, which compares its jaxprs by identity.
            parts = value.in_avals, *value.params.items()
            kind: Any = type(value)
            return kind, value_key(parts, functools.partial(self._captured, {}))
        try:
            hash(value)
        except TypeError:
            return Identity(value)
        return cast(Hashable, type(value)), value

    def _remembered(self, jaxpr: Any) -> Hashable:
        key, watched = _nested.get(jaxpr, (None, []))
        if key is not None and unchanged(watched):
            self.watched += watched
            return key
        start, python_rules = len(self.watched), self._python_rules
        key = self._closed(jaxpr)
        watched = self.watched[start:]
        # A cell may lead back to the jaxpr, which would then never be freed.
        if python_rules == self._python_rules and not any(_is_cell(each) for each, _ in watched):
            _nested[jaxpr] = key, watched
        return key

    def _closed(self, jaxpr: Any, constants: Sequence[Any] = ()) -> Hashable:
        structure, literals = self.jaxpr(getattr(jaxpr, "jaxpr", jaxpr))
        return structure, *map(
            self._constant, [*literals, *getattr(jaxpr, "consts", ()), *constants]
        )

    def _constant(self, value: Any) -> Hashable:
        state = _state(value)
        if isinstance(value, np.ndarray):
            self.watched.append((value, state))
        return state

    def _rule(self, equation: core.JaxprEqn) -> Hashable:
        body = equation.params["call_jaxpr"].jaxpr
        if len(body.eqns) == 1 and body.eqns[0].primitive in SELF_DESCRIBING:
            return None
        if self._depth:
            return self._enter(equation)
        self._entered, self._traces = set(), 0
        try:
            return self._enter(equation)
        except Exception:
            # A rule that cannot be traced may never be needed. It just equals no other.
            return object()

    def _enter(self, equation: core.JaxprEqn) -> Hashable:
        reverse = equation.primitive.name == "custom_vjp_call"
        self._python_rules += reverse
        thunks = _RULE_THUNKS[equation.primitive.name][:2]
        code = tuple(self._code(equation.params[name]) for name in thunks)
        call = code, *(atom.aval for atom in (*equation.invars, *equation.outvars))
        if call in self._entered or self._depth == _MAX_DEPTH:
            return code
        self._entered.add(call)
        keys: list[Any] = []
        errors = []
        self._depth += 1
        try:
            for trace in (_reverse_traces if reverse else _forward_traces)(equation):
                self._traces += 1
                if self._traces > _MAX_TRACES:
                    raise OverflowError
                try:
                    jaxpr, constants, zeros = trace()
                except Exception as error:
                    # A rule need not handle zeros that it will never be given.
                    errors.append(error)
                    keys.append(type(error))
                else:
                    keys.append((self._closed(jaxpr, constants), *zeros))
        finally:
            self._depth -= 1
        if errors and len(errors) == len(keys):
            raise errors[0]
        # JAX keeps the trace of a forward rule, but runs a reverse rule's code again and again.
        return (code if reverse or errors else None), *keys

    def _code(self, rule: Any) -> Hashable:
        """Key the Python function inside JAX's wrappers, with its static arguments."""
        rule = _innermost(rule)
        arguments = [each for _, given in rule.transforms for each in given]
        trees = [each for each in arguments if isinstance(each, jax.tree_util.PyTreeDef)]
        boxes = [box for each in arguments if isinstance(each, tuple) for box in each]
        statics = [box.val for box in boxes if hasattr(box, "val")]
        return value_key((rule.f, *trees, *statics), functools.partial(self._captured, {}))

    def _captured(self, seen: dict[int, int], value: Any) -> Hashable:
        """Key functions by their code and what they close over, so that a new copy is equal."""
        if id(value) in seen:
            return seen[id(value)]
        seen[id(value)] = len(seen)
        parts: list[Any]
        if isinstance(value, types.FunctionType):
            cells = list(_cells(value).values())
            parts = [value.__code__, value.__globals__, value.__defaults__, *cells]
            parts += (value.__kwdefaults__ or {}).items()
        elif _is_cell(value):
            self.watched.append((value, _state(value)))
            parts = [_contents(value)]
        elif isinstance(value, functools.partial):
            parts = [value.func, value.args, *value.keywords.items()]
        elif isinstance(value, (jax.custom_jvp, jax.custom_vjp)):
            parts = [getattr(value, name, None) for name in ("fun", "jvp", "fwd", "bwd")]
        elif isinstance(value, (core.Jaxpr, core.ClosedJaxpr)):
            # `odeint` and `lax.custom_root` trace the user's function anew, and close over that.
            return self._closed(value)
        elif isinstance(value, jax.core.ShapedArray):
            return value
        elif type(value) is list:
            self.watched.append((value, _state(value)))
            parts = value
        elif isinstance(value, linear_util.WrappedFun):
            parts = [value.f_transformed]
        elif _is_of_jax(value) and type(value).__name__ == "HashablePartial":
            parts = [value.f, value.args, *value.kwargs.items()]
        else:
            return self._constant(value)
        return value_key(tuple(parts), functools.partial(self._captured, seen))


# Each gives a jaxpr, its constants, and which of its results are symbolic zeros.
_Traces = Iterator[Callable[[], tuple[Any, Sequence[Any], Sequence[bool]]]]


def _forward_traces(equation: core.JaxprEqn) -> _Traces:
    """The rule for each set of zero tangents that it can tell apart."""
    symbolic = equation.params["symbolic_zeros"]
    operands = equation.invars[equation.params["num_consts"] :]

    def trace(active: Sequence[int]) -> Any:
        zeros = [symbolic and position not in active for position in range(len(operands))]
        with equation.ctx.manager:
            return equation.params["jvp_jaxpr_fun"].call_wrapped(*zeros)

    return (functools.partial(trace, active) for active in _subsets(operands, symbolic))


def _reverse_traces(equation: core.JaxprEqn) -> _Traces:
    """Both passes, for each set of perturbed inputs and of used outputs."""
    symbolic, skipped = equation.params["symbolic_zeros"], equation.params["num_consts"]

    def pull(active: Sequence[int], used: Sequence[int], operands: Any, cotangents: Any) -> Any:
        def call(varied: dict[int, jax.Array]) -> list[jax.Array]:
            results = bind_equation(equation, [varied.get(*pair) for pair in enumerate(operands)])
            return [results[position] for position in used]

        results, backward = jax.vjp(call, {skipped + k: operands[skipped + k] for k in active})
        return results, backward(cotangents)

    def trace(active: Sequence[int], used: Sequence[int]) -> Any:
        operands = [atom.aval for atom in equation.invars]
        cotangents = [equation.outvars[position].aval for position in used]
        return jax.make_jaxpr(functools.partial(pull, active, used))(operands, cotangents), (), ()

    return (
        functools.partial(trace, active, used)
        for active in _subsets(equation.invars[skipped:], symbolic)
        for used in _subsets(equation.outvars, symbolic)
    )


def _subsets(atoms: Sequence[Any], every: bool) -> Iterator[Sequence[int]]:
    """The positions of the atoms that have derivatives, and with `every` all choices of them."""
    inexact = [k for k, atom in enumerate(atoms) if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]
    yield inexact
    for size in range(1, len(inexact) if every else 0):
        yield from itertools.combinations(inexact, size)


def _state(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return content_key(value)
    if type(value) is list:
        return value_key(tuple(value), Identity)
    return value_key(_contents(value) if _is_cell(value) else value, Identity)


def _innermost(rule: linear_util.WrappedFun) -> linear_util.WrappedFun:
    """The wrapper of the user's function. One that is not recognised gives a key that is new."""
    inner: Any = rule
    while True:
        if isinstance(inner, linear_util.WrappedFun):
            rule, inner = inner, inner.f
        if not getattr(inner, "__globals__", {}).get("__name__", "").startswith("jax."):
            return rule
        wrapped = [cell for name, cell in _cells(inner).items() if name in _WRAPPED]
        if len(wrapped) != 1:
            return rule
        inner = wrapped[0].cell_contents


def _cells(function: Any) -> dict[str, types.CellType]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _is_of_jax(value: Any) -> bool:
    return type(value).__module__.startswith("jax.")


def _is_cell(value: Any) -> bool:
    return isinstance(value, types.CellType)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable is not yet, or no longer, assigned.
        return None
