"""Running the user's solver where automatic differentiation cannot reach it."""

import contextlib
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base.host.calls import ArrayType, array_type, host_call
from implicit_jax._base.programs.keys import Static
from implicit_jax._base.programs.program import (
    has_value,
    is_array,
    is_in_program,
    is_inexact,
    is_staging,
    is_tracer,
    stage,
    stopped,
)
from implicit_jax._core.entry.arguments import explaining_numpy, name_of
from implicit_jax._core.entry.handover import (
    HANDLE,
    WithFactors,
    keeping_factors,
    separated,
    thread_for,
)
from implicit_jax._core.entry.options import Options

_NO_DERIVATIVE = ("support JVP", "Differentiation rule", "forward-mode autodiff")


class Answer(NamedTuple):
    """`as_result` rebuilds the solver's result around a new `y`. The rest is as in `SolverCall`."""

    y: Any
    as_result: Callable[[Any], Any]
    captured: Callable[[], list[Any]]
    handle: jax.Array | None


def run_solver(
    solver: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    options: Options,
    y0: Any,
) -> Answer:
    """Run the solver on values that are constants to AD."""
    captured: Callable[[], list[Any]] = list
    handle = None
    if options.external:
        like = _result_like(solver, options, y0)
        result, handle = _run_external(solver, args, kwargs, like, options.has_aux)
    else:
        with explaining_numpy(
            f"The solver {name_of(solver)} needs concrete values, which it cannot have under jit, "
            "vmap or scan, or from a differentiated value that it closes over. If it uses NumPy, "
            "SciPy or Python loops, pass external=True, and give it such values as arguments."
        ):
            result, captured = _run_traceable(solver, args, kwargs)
        if any(isinstance(leaf, WithFactors) for leaf in jax.tree.leaves(result)):
            raise TypeError(
                f"{name_of(solver)} returned with_factors(...), which is for a solver on the host. "
                "Pass external=True, or return y alone."
            )
    if not options.has_aux:
        return Answer(result, lambda y: y, captured, handle)
    if not (isinstance(result, (tuple, list)) and len(result) == 2):
        raise TypeError(
            f"With has_aux=True, {name_of(solver)} must return a pair (y, aux), but it returned "
            f"{jax.tree.structure(result)}. Return the pair, or drop has_aux."
        )
    make = getattr(type(result), "_make", tuple)  # A named tuple keeps its type.
    return Answer(result[0], lambda y: make((y, result[1])), captured, handle)


def _run_traceable(
    solver: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Any, Callable[[], list[Any]]]:
    def captured() -> list[Any]:
        with contextlib.suppress(Exception):  # A solver with Python loops cannot be traced.
            return stage(lambda: solver(*args, **kwargs), [])[0].consts
        return []

    if not is_staging():
        try:
            result = solver(*_stopped_parts(args), **_stopped_parts(kwargs))
        except (ValueError, TypeError, NotImplementedError) as error:
            # The solver closes over a differentiated value. Trace it to stop that gradient too.
            if not any(words in str(error) for words in _NO_DERIVATIVE):
                raise
        else:
            leaked = any(is_tracer(leaf) and has_value(leaf) for leaf in jax.tree.leaves(result))
            return stopped(result), captured if leaked else list
    closed, rebuild = stage(lambda: solver(*args, **kwargs), [])
    return rebuild(jax.core.eval_jaxpr(closed.jaxpr, stopped(closed.consts))), lambda: closed.consts


def _stopped_parts(arguments: Any) -> Any:
    """Stop gradients. An argument that holds no tracer is passed on as the same object."""

    def one(argument: Any) -> Any:
        return stopped(argument) if any(map(is_tracer, jax.tree.leaves(argument))) else argument

    if isinstance(arguments, dict):
        return {name: one(value) for name, value in arguments.items()}
    return tuple(map(one, arguments))


def _result_like(solver: Callable[..., Any], options: Options, y0: Any) -> Any:
    if options.result_like is not None:
        return options.result_like
    if options.has_aux or not jax.tree.leaves(y0):
        raise ValueError(
            f"JAX must know the shapes that the external solver {name_of(solver)} returns, and its "
            "first argument does not give them all. Pass result_like: arrays or ShapeDtypeStructs "
            "like its result, which with has_aux=True is the pair (y, aux)."
        )
    if not all(jnp.issubdtype(array_type(leaf)[1], jnp.inexact) for leaf in jax.tree.leaves(y0)):
        raise TypeError(
            f"The result of the external solver {name_of(solver)} is taken to be like y0, and an "
            "integer root has no derivative. Use a floating-point y0, such as 1.0 for 1, or pass "
            "result_like."
        )
    return y0


def _run_external(
    solver: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    result_like: Any,
    has_aux: bool,
) -> tuple[Any, jax.Array | None]:
    """The result, and a handle to its factors if the solver may hand some over."""
    treedef: Any
    likes, treedef = jax.tree.flatten(result_like)
    types = [jax.ShapeDtypeStruct(*array_type(like)) for like in likes]
    leaves, tree = jax.tree.flatten((args, kwargs))
    operands: list[Any] = []
    places: list[Static | ArrayType | None] = []
    for leaf in leaves:
        if isinstance(leaf, jax.Array):
            operands.append(_plain_array(stopped(leaf)))
            places.append(None)
        elif type(leaf) is np.ndarray and is_array(leaf) and is_in_program():
            # A cached program must not hold the array. As bytes, it stays float64 with x64 off.
            operands.append(leaf.ravel().view(np.uint8))
            places.append((leaf.shape, leaf.dtype))
        else:
            places.append(Static(leaf))
    on_host = _OnHost(Static(solver), Static(tree), tuple(places), treedef, tuple(types), has_aux)
    thread = thread_for(solver, [place.value for place in places if isinstance(place, Static)])
    if thread is None:
        return treedef.unflatten(host_call(on_host, types, *operands)), None
    *results, handle = host_call(_OnHostWithFactors(on_host, thread), [*types, HANDLE], *operands)
    return treedef.unflatten(results), handle


@dataclass(frozen=True)
class _OnHost:
    """An external solver's call. Equal calls share compiled code, also inside another residual.

    Each leaf of the arguments is static, an operand (None), or an operand's bytes read as a type.
    """

    solver: Static
    tree: Static
    leaves: tuple[Static | ArrayType | None, ...]
    treedef: Any
    types: tuple[Any, ...]
    has_aux: bool

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        results, factors = self.run(*arrays)
        if factors is not None:
            warnings.warn(
                f"The factors from {name_of(self.solver.value)} go unused, since the call of "
                "with_factors could not be found in its code beforehand. Make that call in the "
                "decorated function itself.",
                RuntimeWarning,
                stacklevel=1,
            )
        return results

    def run(self, *arrays: np.ndarray) -> tuple[list[np.ndarray], Any]:
        """The leaves of the result, and the factors or `None`."""
        operands = iter(arrays)

        def restore(leaf: Static | ArrayType | None) -> Any:
            if isinstance(leaf, Static):
                return _own_copy(leaf.value)
            return next(operands) if leaf is None else next(operands).view(leaf[1]).reshape(leaf[0])

        solver = self.solver.value
        name = name_of(solver)
        args, kwargs = self.tree.value.unflatten(map(restore, self.leaves))
        with explaining_numpy(
            f"The external solver {name} closes over a traced value, which NumPy code cannot "
            "read. Pass that value as an argument instead.",
            jax.errors.UnexpectedTracerError,
        ):
            result, factors = separated(solver(*args, **kwargs), self.has_aux)
            return _read_result(name, result, self.treedef, self.types), factors


@dataclass(frozen=True)
class _OnHostWithFactors:
    """The call of a solver that may hand over factors. A batch is stored as one call."""

    call: _OnHost
    thread: Hashable

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return self.for_batch()(*arrays)

    def for_batch(self) -> Callable[..., list[np.ndarray]]:
        treedef = self.call.treedef
        of_y = treedef.children()[0] if self.call.has_aux and treedef.children() else treedef
        return keeping_factors(self.thread, self.call.run, of_y.num_leaves)


def _own_copy(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _plain_array(value: jax.Array) -> jax.Array:
    is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(value) if is_key else value


def _read_result(name: str, result: Any, treedef: Any, types: Sequence[Any]) -> list[np.ndarray]:
    advice = "Return that, or describe what it does return with result_like, which defaults to y0."
    leaves, found = jax.tree.flatten(result)
    if any(isinstance(leaf, WithFactors) for leaf in leaves):
        raise TypeError(
            f"The external solver {name} must wrap the whole of y in with_factors(y, factors). A "
            "pair (with_factors(y, factors), aux) needs has_aux=True."
        )
    if found != treedef and isinstance(result, tuple):
        # A named tuple may stand for a plain one, since its type is not known while tracing.
        found = treedef if jax.tree.structure(tuple(result)) == treedef else found
    if result is None or any(isinstance(leaf, Mapping) for leaf in leaves):
        raise ValueError(
            f"The external solver {name} must return arrays, not {type(result).__name__}. Return "
            "the solution itself, such as result.x."
        )
    if found != treedef:
        raise ValueError(
            f"The external solver {name} returned the structure {found}, but {treedef} was "
            f"expected. {advice} A Python list is a pytree of numbers, so make y0 an array. A "
            "pair (y, aux) needs has_aux=True."
        )
    for leaf, expected in zip(leaves, types, strict=True):
        numeric = is_array(leaf) or isinstance(leaf, (int, float, complex))
        dtype = np.asarray(leaf).dtype if numeric else type(leaf).__name__
        wanted = np.result_type(expected.dtype, np.float32 if is_inexact(expected) else bool)
        castable = numeric and np.can_cast(dtype, wanted, "same_kind")
        if not castable or np.shape(leaf) != expected.shape:
            raise ValueError(
                f"The external solver {name} returned {dtype} of shape {np.shape(leaf)}, but "
                f"{expected.dtype} of shape {expected.shape} was expected. {advice}"
            )
    return list(map(np.asarray, leaves))
