"""The outcome of the checks as arrays, for compiled code that must act on a failure."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from implicit_jax._base import compiled, is_tracer, own_settings, stopped
from implicit_jax._core import Active, Cause, Evidence, Point, System, Verdict, newton
from implicit_jax._core.derivative import finite_b, solve
from implicit_jax._core.derivative.factor import run_checks
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.entry.arguments import refuse_jet
from implicit_jax._core.entry.portable import Portable
from implicit_jax._core.entry.solution import Solution, recipe_of
from implicit_jax._core.failures import Reporter

_FIGURES = ("residual_norm", "newton_step", "derivative_error")
_Judged = tuple[dict[str, jax.Array], Verdict]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Status:
    """What `with_status` returns beside the result: a pytree of arrays, and a constant to AD.

    On concrete values it prints the failure's message.

    Attributes:
        ok: Whether the point passed every check.
        cause: Zero if it did, and otherwise a code. Failures of one kind have one code.
        residual_norm: `max|r|` at the solver's answer.
        newton_step: `max|A⁻¹r|`, about the distance to the true root.
        derivative_error: The relative error that this distance gives the uncorrected derivative.
            Under a `budget`, the relative residual that a solve leaves on a test vector.

    Example:
        >>> import implicit_jax as ij
        >>> solve = ij.with_status(ij.newton(lambda y, x: y**2 - x))
        >>> "did not converge" in str(solve(1.0, -4.0)[1])
        True
    """

    ok: jax.Array
    cause: jax.Array
    residual_norm: jax.Array
    newton_step: jax.Array
    derivative_error: jax.Array
    _miss: jax.Array
    _reporter: Reporter = field(metadata={"static": True})

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)}" for name in ("ok", *_FIGURES))
        known = isinstance(self.cause, (jax.Array, np.ndarray)) and not is_tracer(self.cause)
        if not known or not np.any(self.cause):
            return f"Status({shown})"
        causes, misses = np.ravel(self.cause), np.ravel(self._miss)
        message = self._reporter.message(Cause(causes.max()), float(misses[causes.argmax()]))
        count = f"{np.count_nonzero(causes)} of {causes.size} failed. " * (causes.size > 1)
        return f"Status({shown})\n{count}{message}"


def with_status(solve: Callable[..., Any]) -> Callable[..., tuple[Any, Status]]:
    """Return a function like `solve` that gives `(result, status)`, and raises no failure itself.

    It works under `jit`, `vmap`, `scan` and `grad(..., has_aux=True)`, and makes no host call for
    the status. A derivative still follows `on_failure`.

    Args:
        solve: The result of `newton`, or a solver under one of this library's decorators.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> solve = ij.with_status(ij.newton(lambda y, x: y**2 - x))
        >>> roots, status = jax.jit(jax.vmap(solve))(jnp.ones(2), jnp.array([4.0, -4.0]))
        >>> print(status.ok)
        [ True False]
    """
    if inspect.ismethod(solve):
        return functools.partial(with_status(solve.__func__), solve.__self__)
    if (recipe := recipe_of(solve)) is None:
        raise TypeError(
            "with_status takes the decorated solver itself, or the result of ij.newton, not "
            f"{solve!r}. Apply jit, vmap or partial to what it returns."
        )
    options = dataclasses.replace(recipe.options, quiet=True)

    @functools.wraps(solve)
    def solve_with_status(*args: Any, **kwargs: Any) -> tuple[Any, Status]:
        refuse_jet()
        solution, as_result = recipe.run(options, args, kwargs)
        return as_result(solution.value()), _status_of(solution)

    return Portable(solve_with_status, functools.partial(with_status, solve))


@own_settings()
def _status_of(solution: Solution) -> Status:
    reporters = []

    def judge(system: System, point: Point) -> _Judged:
        if not system.state.size:
            reporters.append(Reporter("ignore", system.name, (), ()))
            return dict.fromkeys(_FIGURES, jnp.zeros((), system.state.dtype)), Verdict.passed()
        system = planned(system)
        reporters.append(system.reporter)
        return _judge(system, stopped(point), point.arguments)

    figures, verdict = solution.each(judge)
    # Of several equations, such as those of eigenpairs, the worst counts.
    worst = jnp.argmax(verdict.cause)
    cause, miss = (each.ravel()[worst] if each.ndim else each for each in verdict)
    if (own := solution.verdict) is not None:
        cause, miss = (
            jnp.where(own.cause > 0, *pair) for pair in zip(own, (cause, miss), strict=True)
        )
    reporter = reporters[0].knowing(newton.MESSAGES | solve.MESSAGES | finite_b.MESSAGES)
    largest = {name: jnp.max(figures[name]) for name in _FIGURES}
    return Status(ok=cause == Cause.NONE, cause=cause, _miss=miss, _reporter=reporter, **largest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _judge(system: System, point: Point, arguments: list[Any]) -> _Judged:
    """Its rule sees which `arguments` are differentiated, and judges the derivative in those."""
    return _measure(system, (), point)


@functools.partial(_judge.defjvp, symbolic_zeros=True)
def _judge_derivative(system: System, primals: Any, tangents: Any) -> tuple[_Judged, Any]:
    active = tuple(not isinstance(each, SymbolicZero) for each in tangents[1])
    judged = _measure(system, active, stopped(primals[0]))
    return judged, zero_from_primal(judged, symbolic_zeros=True)


@compiled(static=2)
def _measure(system: System, active: Active, point: Point) -> _Judged:
    """Every check of the point, and stand-ins for those that are made beside a solve."""

    found = run_checks(system, point, active, reporting=True)
    verdict, operator = found.verdict, system.operator(point)
    if solve.needs_probe(system):
        verdict = verdict.or_worse(solve.probe_for_singular(system.method, operator, found.factors))
    if system.on_failure != "skip":
        evidence = Evidence(system, point, active, operator, found.factors, found.findings)
        of_b = finite_b.BIsFinite().run(evidence, None)[0]
        verdict = verdict.or_worse(of_b.only_if(verdict.cause == Cause.NONE))
    if system.method.traits.truncated:
        diverged = ~jnp.isfinite(found.findings.error) & (verdict.cause == Cause.NONE)
        verdict = verdict.fail_if(diverged, Cause.DIVERGED, found.findings.error)
    return {name: found.figures[name] for name in _FIGURES}, verdict
