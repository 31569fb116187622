"""Reading and re-running jaxprs, in ways that hold on every supported JAX."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core
from jax.extend.core import primitives
from jax.interpreters import mlir

from implicit_jax._base.programs.layout import nominal, scan_counts, shape_of
from implicit_jax._base.settings import lowered_as_traced

# Primitives that only call a jaxpr, and the parameter that holds it.
PLAIN_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
# The JAX code behind each primitive from `new_primitive`.
BODIES: dict[core.Primitive, Callable[..., Any]] = {}


def new_primitive(
    name: str, run: Callable[..., Any], abstract_eval: Callable[..., Any]
) -> core.Primitive:
    """A primitive with several results, which the JAX code `run` both evaluates and lowers."""
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    BODIES[primitive] = run
    primitive.def_abstract_eval(abstract_eval)
    # Newer JAX asks for this if a parameter holds a jaxpr with its own high-level primitives.
    setattr(primitive, "to_lojax", run)  # noqa: B010
    lower_by(primitive, run, cacheable=False)
    return primitive


def lower_by(primitive: core.Primitive, run: Callable[..., Any], cacheable: bool = True) -> None:
    """Lower `primitive` as the JAX code `run`."""
    rule = mlir.lower_fun(run, multiple_results=primitive.multiple_results)
    mlir.register_lowering(primitive, lowered_as_traced(rule), cacheable=cacheable)


def bind_equation(equation: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive to new operands, and return its results as a list."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    closed: Any,
    inputs: Sequence[Any],
    apply: Callable[[core.JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any], Any] = lambda value, atom: value,
) -> list[Any]:
    """Run a jaxpr, open or closed, by `apply`. `constant` converts its constants and literals."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = map(constant, getattr(closed, "consts", ()), jaxpr.constvars)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val, atom) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def entered(
    equation: core.JaxprEqn, operands: Sequence[Any], run: Callable[..., list[Any]]
) -> list[Any]:
    """Apply `equation`. The body of a call, a branch or a `scan` goes to `run(jaxpr, *inputs)`."""
    name, params = equation.primitive.name, equation.params
    if name in PLAIN_CALLS:
        return run(params[PLAIN_CALLS[name]], *operands)
    if name == "cond" and not params.get("branches_platforms"):
        branches = [functools.partial(run, each) for each in params["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    if name != "scan":
        return bind_equation(equation, operands)
    fixed, carried = scan_counts(params)

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run(params["jaxpr"], *operands[:fixed], *carry, *slices)
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    start, slices = list(operands[fixed : fixed + carried]), list(operands[fixed + carried :])
    carry, stacked = lax.scan(step, start, slices, **options)
    return [*carry, *stacked]


def opened(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """`jaxpr` with its constants as leading inputs.

    On newer JAX a jaxpr holds the values of its constants, so one that is kept would leak tracers.
    """
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def with_plain_checkpoints(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """`jaxpr`, with each checkpoint of `jax_remat3` as the older primitive.

    The newer one keeps its body in an object, where nothing that reads a jaxpr would look.
    """
    return _plain_checkpoints(jaxpr) if getattr(jax.config, "jax_remat3", False) else jaxpr


def _plain_checkpoints(param: Any) -> Any:
    """Whatever holds none is returned itself, since caches know a jaxpr by its identity."""
    if type(param) is tuple:
        parts = tuple(map(_plain_checkpoints, param))
        return param if all(map(operator.is_, parts, param)) else parts
    if not isinstance(param, core.Jaxpr):
        if not isinstance(param, core.ClosedJaxpr):  # A class of its own only on older JAX.
            return param
        inner = _plain_checkpoints(param.jaxpr)
        return param if inner is param.jaxpr else param.replace(jaxpr=inner)

    def plain(equation: core.JaxprEqn) -> core.JaxprEqn:
        if type(equation.params.get("_prim")).__name__ == "RematTraced":
            params = {"prevent_cse": True, "differentiated": False} | equation.params[
                "_prim"
            ].params
            params["jaxpr"] = params["jaxpr"].jaxpr
            equation = equation.replace(primitive=primitives.remat_p, params=params)
        old = tuple(equation.params.values())
        if (new := _plain_checkpoints(old)) is old:
            return equation
        return equation.replace(params=dict(zip(equation.params, new, strict=True)))

    equations = list(map(plain, param.eqns))
    return param if all(map(operator.is_, equations, param.eqns)) else param.replace(eqns=equations)


def all_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation of a jaxpr, those of its nested jaxprs included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from all_equations(inner)


def largest_value(jaxpr: core.Jaxpr) -> int:
    """The number of entries in the largest value that a jaxpr computes."""
    values = (value for each in all_equations(jaxpr) for value in each.outvars)
    return max((nominal(math.prod(shape_of(value))) for value in values), default=0)


def live_equations(
    jaxpr: core.Jaxpr, kept: Callable[[core.JaxprEqn], Any]
) -> list[tuple[core.JaxprEqn, set[core.Var]]]:
    """Equations that reach an output or are `kept`, each with the variables that it uses last."""
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}
    live = []
    for equation in reversed(jaxpr.eqns):
        if kept(equation) or not needed.isdisjoint(equation.outvars):
            used = {atom for atom in equation.invars if isinstance(atom, core.Var)}
            live.append((equation, used - needed))
            needed |= used
    return live[::-1]
