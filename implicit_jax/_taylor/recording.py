"""Tracing a function whose Python code looks at values, as a solver with a Python loop does."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from implicit_jax._base import is_inexact


def record(f: Callable[..., Any], point: Sequence[jax.Array]) -> Callable[..., Any]:
    """Run `f` at a point, and return a traceable function that repeats the operations it did.

    Whatever `f` computed from stopped values, a solver's work included, is repeated as a constant.
    """
    with core.take_current_trace() as parent:
        recorder = _Recorder(parent)
        inputs = [_Recorded(recorder, x) for x in point]
        with core.set_current_trace(recorder):
            outputs = f(*inputs)

    def replay(*arguments: Any) -> Any:
        values = {id(x): argument for x, argument in zip(inputs, arguments, strict=True)}

        def read(x: Any) -> Any:
            return values[id(x)] if recorder.owns(x) else x

        for apply, operands, results in recorder.steps:
            values.update(zip(map(id, results), apply(list(map(read, operands))), strict=True))
        return jax.tree.map(read, outputs)

    return replay


class _Recorded(jax.core.Tracer):
    """A value that depends on the point."""

    def __init__(self, recorder: "_Recorder", value: Any) -> None:
        super().__init__(recorder, jax.typeof(value))
        self.value = value

    def to_concrete_value(self) -> Any:
        is_traced = isinstance(self.value, jax.core.Tracer)
        return self.value.to_concrete_value() if is_traced else self.value


class _Recorder(jax.core.Trace):
    """Computes each operation at once, and notes those that depend on the point."""

    def __init__(self, parent: jax.core.Trace) -> None:
        super().__init__()
        self.parent_trace = parent
        self.steps: list[tuple[Callable[[list[Any]], Any], list[Any], list[Any]]] = []

    def owns(self, x: Any) -> bool:
        return isinstance(x, _Recorded) and x._trace is self

    def stage_value(self, value: Any) -> Any:
        return value if self.owns(value) else self.parent_trace.stage_value(value)

    def process_primitive(self, primitive: core.Primitive, operands: Any, params: Any, /) -> Any:
        def apply(values: list[Any]) -> list[Any]:
            results = primitive.bind(*values, **params)
            return results if primitive.multiple_results else [results]

        results = self._run(apply, list(operands), stops=primitive.name == "stop_gradient")
        return results if primitive.multiple_results else results[0]

    def process_custom_jvp_call(
        self, primitive: core.Primitive, fun: Any, jvp: Any, operands: Any, /, **params: Any
    ) -> Any:
        return self._run_call(primitive, operands, subfuns=(fun, jvp), **params)

    def process_custom_vjp_call(
        self, primitive: Any, fun: Any, fwd: Any, bwd: Any, operands: Any, /, **params: Any
    ) -> Any:
        return self._run_call(primitive, operands, subfuns=(fun, fwd, bwd), **params)

    def _run_call(self, primitive: core.Primitive, operands: Any, **params: Any) -> list[Any]:
        call = functools.partial(primitive.bind, **params)
        if not any(map(self.owns, operands)):
            return self._run(lambda values: call(*values), list(operands))
        # The functions among the parameters can be run only once, so keep their jaxpr.
        program = jax.make_jaxpr(call)(*operands)
        count = len(program.consts)

        def apply(values: list[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(program.jaxpr, values[:count], *values[count:])

        return self._run(apply, [*program.consts, *operands])

    def _run(self, apply: Callable[..., Any], operands: list[Any], stops: bool = False) -> Any:
        with core.set_current_trace(self.parent_trace):
            if not any(map(self.owns, operands)):
                return apply(operands)
            # An enclosing transform differentiates the replay, and not this run.
            results = apply(
                [jax.lax.stop_gradient(x.value if self.owns(x) else x) for x in operands]
            )
        if not stops:
            results = [_Recorded(self, x) if is_inexact(jax.typeof(x)) else x for x in results]
            self.steps.append((apply, operands, results))
        return results
