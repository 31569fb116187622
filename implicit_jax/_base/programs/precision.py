"""Half precision: finding it in a program, and running a program in other dtypes than its own."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from implicit_jax._base.programs import layout
from implicit_jax._base.programs.jaxprs import PLAIN_CALLS, all_equations, bind_equation, interpret

HALVES = (np.dtype(jnp.bfloat16), np.dtype(np.float16))
_DTYPE_PARAMETERS = ("dtype", "new_dtype", "preferred_element_type", "out_dtype")
# These round nothing, and calls are looked into.
_EXACT = {*layout.MOVES, *layout.IDENTITIES, *PLAIN_CALLS, "gather", "dynamic_slice", "select_n"}

Dtypes = Mapping[np.dtype, np.dtype]


def coarsest_half(jaxpr: core.Jaxpr, inputs: Sequence[bool]) -> float:
    """The largest epsilon of any half precision that it computes in from the marked inputs."""
    dtypes: set[Any] = set()

    def follow(equation: core.JaxprEqn, reached: list[bool]) -> list[bool]:
        if (inner := equation.params.get(PLAIN_CALLS.get(equation.primitive.name, ""))) is not None:
            return interpret(inner, reached, follow, lambda value, atom: False)
        for each in all_equations(jaxpr.replace(eqns=[equation])) if any(reached) else ():
            if each.primitive.name not in _EXACT:
                dtypes.update(getattr(value.aval, "dtype", None) for value in each.outvars)
        return [any(reached)] * len(equation.outvars)

    interpret(jaxpr, inputs, follow, lambda value, atom: False)
    return max((float(jnp.finfo(half).eps) for half in HALVES if half in dtypes), default=0.0)


def in_single(tree: Any) -> tuple[Any, Callable[[Any], Any] | None]:
    """`tree` with float32 for half precision, and a function that casts back, if it had any."""
    dtypes = [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(tree)]
    halves = [
        dtype if isinstance(dtype, np.dtype) and dtype in HALVES else None for dtype in dtypes
    ]
    if all(half is None for half in halves):
        return tree, None

    def cast(tree: Any, wide: bool = False) -> Any:
        leaves, treedef = jax.tree.flatten(tree)
        return jax.tree.unflatten(
            treedef,
            [
                leaf if half is None else jnp.asarray(leaf).astype(np.float32 if wide else half)
                for leaf, half in zip(leaves, halves, strict=True)
            ],
        )

    return cast(tree, wide=True), cast


@np.errstate(all="ignore")
def converted(dtypes: Dtypes, value: Any) -> Any:
    """What is too large for its new dtype becomes infinite."""
    own = jax.typeof(value).dtype
    return jnp.asarray(value, dtypes[own]) if own in dtypes else value


def run_in(dtypes: Dtypes, closed: Any, inputs: Sequence[Any]) -> list[Any]:
    """Run a jaxpr with `dtypes` in place of its own, in each operation that allows it."""
    apply = functools.partial(_apply, dtypes)
    return interpret(closed, inputs, apply, lambda value, _: converted(dtypes, value))


def _apply(dtypes: Dtypes, equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, dict(equation.params)
    if PLAIN_CALLS.get(name) in params:
        return run_in(dtypes, params[PLAIN_CALLS[name]], operands)
    if name == "cond":
        branches = [functools.partial(run_in, dtypes, each) for each in params["branches"]]
        return lax.switch(operands[0], branches, operands[1:])
    if name == "scan":
        fixed, carried = layout.scan_counts(params)

        def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            results = run_in(dtypes, params["jaxpr"], [*operands[:fixed], *carry, *slices])
            return results[:carried], results[carried:]

        start, rest = operands[fixed : fixed + carried], operands[fixed + carried :]
        last, stacked = lax.scan(step, start, rest, params["length"], params["reverse"])
        return [*last, *stacked]
    if name == "scatter-add":
        return [lax.scatter_add(*operands[:3], params["dimension_numbers"], mode=params["mode"])]  # type: ignore[call-arg]
    if any(core.jaxprs_in_params(params)) or "callback" in name or name == "bitcast_convert_type":
        pairs = zip(operands, equation.invars, strict=True)
        own = [converted({jax.typeof(x).dtype: atom.aval.dtype}, x) for x, atom in pairs]  # type: ignore[attr-defined]
        return [converted(dtypes, each) for each in bind_equation(equation, own)]
    params.update(
        {key: dtypes[params[key]] for key in _DTYPE_PARAMETERS if params.get(key) in dtypes}
    )
    if "precision" in params:
        params["precision"] = (lax.Precision.HIGHEST,) * 2
    return bind_equation(equation.replace(params=params), operands)
