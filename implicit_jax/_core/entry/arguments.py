"""Routing a call's arguments to the user's functions, and explaining what goes wrong there."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
from jax.extend import core

from implicit_jax._base.programs.program import is_inexact, is_staging, is_tracer, needing_values

_Parameter = inspect.Parameter


class SolverCall(NamedTuple):
    """A solver's first argument, the others, and its defaults for those that were left out.

    `captured` finds the traced values that the solver closes over. A root in half precision is
    held in float32, and `narrow` casts it back for the user's functions. `handle` identifies
    the factors that an external solver may have handed over.
    """

    first: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    defaults: dict[str, Any]
    captured: Callable[[], list[Any]] = list
    narrow: Callable[[Any], Any] | None = None
    handle: jax.Array | None = None

    def solver_only_inputs(self, used: list[Any]) -> tuple[Any, ...]:
        """The traced values that enter the call, but are not among those `used` by the residual."""
        values = jax.tree.leaves((self.first, self.args, self.kwargs))
        # Outside `jit` this traces the solver again, so skip it if the checks will run anyway.
        if is_staging() or not any(map(is_tracer, used)):
            values += self.captured()
        known = set(map(id, used))
        return tuple(x for x in values if is_tracer(x) and is_inexact(x) and id(x) not in known)

    def bind(
        self, fn: Callable[..., Any], role: str, *, takes_y: bool = True
    ) -> Callable[[Any], Any]:
        """`y -> fn(y, *args, **kwargs)`, with only the keywords that `fn` takes."""
        signature, count = signature_of(fn), int(takes_y)
        kwargs, args = self._keywords_for(signature, count), (None,) * count + self.args
        try:
            if signature is not None and self.defaults:
                given = signature.bind_partial(*args, **kwargs).arguments
                kwargs = kwargs | {
                    name: self.defaults[name]
                    for name, parameter in signature.parameters.items()
                    if name not in given and name in self.defaults
                    if parameter.default is _Parameter.empty
                }
            if signature is not None:
                signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(
                f"The {role} {name_of(fn)}{signature} does not fit this call: {error}. It is "
                f"called as {role}({'y, ' * count}*args, **kwargs), with the arguments that follow "
                f"y0, here {len(self.args)} by position and the keywords {list(self.kwargs)}. Call "
                "the solver with y0 first, and pass the solver's own options by keyword."
            ) from None
        if not takes_y:
            return lambda _: fn(*self.args, **kwargs)
        return lambda y: fn(y if self.narrow is None else self.narrow(y), *self.args, **kwargs)

    def unused(self, *fns: Callable[..., Any]) -> list[str]:
        """The keywords that none of `fns` takes."""
        taken = {name for fn in fns for name in self._keywords_for(signature_of(fn))}
        return [name for name in self.kwargs if name not in taken]

    def _keywords_for(
        self, signature: inspect.Signature | None, skipped: int = 1
    ) -> dict[str, Any]:
        if signature is None or not self.kwargs:
            return self.kwargs
        if any(p.kind == _Parameter.VAR_KEYWORD for p in signature.parameters.values()):
            return self.kwargs
        names = list(signature.parameters)[skipped:]
        return {name: value for name, value in self.kwargs.items() if name in names}


def read_call(
    solver: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> SolverCall:
    """Split a call of `solver` into `y0` and the rest."""
    signature = signature_of(solver)
    parameters = [] if signature is None else list(signature.parameters.values())
    defaults = {p.name: p.default for p in parameters if p.default is not _Parameter.empty}
    if args:
        return SolverCall(args[0], args[1:], kwargs, defaults)
    first = parameters[0].name if parameters else "y0"
    if first not in kwargs and first not in defaults:
        raise TypeError(f"{name_of(solver)} needs its first argument, {first}: the solver's guess.")
    rest = {name: value for name, value in kwargs.items() if name != first}
    return SolverCall(kwargs.get(first, defaults.get(first)), (), rest, defaults)


def require_fit(solver: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Raise if the signature of `solver` cannot take these arguments."""
    if (signature := signature_of(solver)) is None:
        return
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(
            f"The solver {name_of(solver)}{signature} does not fit this call: {error}. Its first "
            "argument is y0, the guess, and those of the residual follow. If it needs no guess, "
            "pass None."
        ) from error


def signature_of(fn: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(fn)
    except (TypeError, ValueError):
        return None


def name_of(fn: Any) -> str:
    return getattr(getattr(fn, "func", fn), "__name__", type(fn).__name__)


@contextmanager
def explaining_numpy(advice: str, *also: type[Exception]) -> Iterator[None]:
    """Raise `advice` for an error, even a wrapped one, from reading a tracer or of type `also`."""
    try:
        yield
    except Exception as error:
        cause = needing_values(error, *also)
        if cause is None or getattr(error, "explained", False):
            raise
        explained = TypeError(f"{advice} JAX reported: {str(cause).splitlines()[0]}")
        explained.explained = True  # type: ignore[attr-defined]
        raise explained from error


def refuse_jet() -> None:
    """Raise under `jet`, which ignores custom rules and would fail with an obscure error."""
    trace = core.find_top_trace(())
    while trace is not None:
        if type(trace).__module__ == "jax.experimental.jet":
            raise TypeError(
                "jax.experimental.jet cannot differentiate an implicit solve. Use "
                "ij.derivatives(f, x, order=...), which gives the same series."
            )
        trace = getattr(trace, "parent_trace", None)
