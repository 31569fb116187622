"""Damped Newton (Deuflhard, 2004), for users who have only a residual."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Never

import jax
import jax.numpy as jnp

from implicit_jax._base import compiled, is_tracer, on_mesh, per_device, stopped
from implicit_jax._core import (
    Cause,
    Check,
    Evidence,
    Messages,
    Outcome,
    Point,
    Policy,
    Rule,
    System,
    Verdict,
    nested,
)
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.entry import (
    AUTO,
    DerivativeTol,
    Options,
    Solution,
    SolverCall,
    SolverOption,
)
from implicit_jax._core.entry.arguments import name_of, read_call
from implicit_jax._core.entry.describe import PARTITION_HINT
from implicit_jax._core.entry.options import read_options, require_function
from implicit_jax._core.entry.portable import Portable
from implicit_jax._core.entry.solution import Recipe, as_solver, describe_call, posed, single
from implicit_jax._core.newton import MESSAGES, iterate
from implicit_jax._linear.algebra import computed_once, vectors
from implicit_jax._linear.solvers.protocol import require_count, require_tolerance

# With `tol` up to this, the error left in the root matters only if `A` is nearly singular.
_CONVERGED_TOL = 1e-9


def newton(
    residual: Callable[..., Any],
    *,
    tol: float | None = None,
    max_steps: int = 50,
    linear_solver: SolverOption = AUTO,
    jacobian: Callable[..., Any] | None = None,
    rule: Rule = "jvp",
    on_failure: Policy = "raise",
    root_tol: float | None = 1e-3,
    derivative_tol: DerivativeTol = "auto",
    polish: bool = False,
    gauge: bool = False,
    conserved: Callable[..., Any] | None = None,
    **unknown: Never,
) -> Callable[..., Any]:
    """Return a differentiable `solve(y0, *args, **kwargs)` for `residual(y, *args, **kwargs) = 0`.

    Each step is `y ← y - λA⁻¹r`, on the same linear solver as the derivative. `λ` shrinks from
    one until the step makes progress, so a trial that overflows does no harm. Not converging
    follows `on_failure`, in a plain call too.

    Args:
        residual: As for `implicit_root`.
        tol: The error allowed in each entry of `y`, relative to that entry, where rounding
            permits. `None` is 2e-12 in float64 and 6e-6 in float32.
        max_steps: The most Newton steps. Needing more is a failure.

    The other options are those of `implicit_root`.

    Example:
        >>> import jax, implicit_jax as ij
        >>> solve = ij.newton(lambda y, x: y**3 + y - x)
        >>> print(solve(0.0, 2.0).round(4), jax.grad(solve, argnums=1)(0.0, 2.0).round(4))
        1.0 0.25
    """
    require_function("residual", residual, "residual(y, *args)")
    require_tolerance("tol", tol)
    if max_steps is None:
        raise TypeError("max_steps must be a positive Python int, not None.")
    require_count("max_steps", max_steps)
    settings = read_options(newton, locals())
    name = f"newton({name_of(residual)})"

    def signature(y0: Any, *args: Any, **kwargs: Any) -> Any: ...

    signature.__name__ = signature.__qualname__ = name
    signature.__doc__ = f"Solve {name_of(residual)}(y, *args, **kwargs) = 0, starting from y0."

    def run(
        options: Options, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Solution, Callable[[Any], Any]]:
        call = read_call(signature, args, kwargs)
        if call.first is None:
            raise TypeError(f"{name} needs a guess: y0 must be a pytree of arrays, like the root.")
        if unused := call.unused(*filter(None, (residual, options.jacobian, options.conserved))):
            raise TypeError(
                f"{name} got the keyword {unused[0]!r}, which the residual does not take. Check "
                "its spelling. Options such as tol go to ij.newton(residual, ...) itself."
            )
        return posed(
            pose, name, options, on_mesh(jax.tree.map(_floating, stopped(call.first))), call
        )

    def pose(name: str, options: Options, guess: Any, call: SolverCall) -> Solution:
        describe = functools.partial(
            describe_call, name, options, call=call, converged=(tol or 0) <= _CONVERGED_TOL
        )
        system, point = describe(y=guess, residual=call.bind(residual, "residual"))
        verdict = None
        if system.state.size:
            fitted = planned(system)
            root, last, verdict = _solve(fitted, tol, max_steps, stopped(point))
            if nested.has_solver(system.residual) and not options.quiet:
                root, inner = _inner_roots(system, point._replace(root=last), root)
                if system.converged and system.slack is None and not system.polish:
                    pinned = functools.partial(_with_roots, system, point, inner)
                    system, point = describe(y=system.answer(root), residual=pinned)
            if not options.quiet:
                root = per_device(fitted.reporter.knowing(MESSAGES).enforce)(verdict, root)
                root = [_stored(part) if is_tracer(part) else part for part in root]
            point = point._replace(root=root)
            if system.on_failure == "skip":
                system = dataclasses.replace(system, checks=(*system.checks, _HasConverged()))
                extras = point.extras._replace(checks=(*point.extras.checks, verdict))
                point = point._replace(extras=extras)
        # A converged root does not depend on the guess, so a derivative in that needs no check.
        solution = single(system, point, system.answer(point.root), call._replace(first=None))
        return solution._replace(verdict=verdict)

    assert settings.origin is not None
    return Portable(as_solver(Recipe(settings, run), signature), settings.origin)


class _HasConverged(Check):
    """The iteration's own verdict, for a policy that acts on the derivative alone."""

    messages: ClassVar[Messages] = MESSAGES

    def run(self, evidence: Evidence, data: Verdict) -> Outcome:
        return data, {}


def _inner_roots(
    system: System, point: Point, root: list[Any]
) -> tuple[list[Any], list[list[Any]]]:
    """Run the solvers inside the residual at `point`, the last iterate, where their failures count.

    The root is made to depend on their answers, so that XLA keeps their reports.
    """
    inputs = stopped([*point.arguments, *point.root])
    inner, image = nested.inner_roots(system.residual, inputs)
    has_nan = vectors.some([jnp.isnan(part) for part in image])
    return [jnp.where(has_nan & jnp.isnan(part), jnp.nan, part) for part in root], inner


def _with_roots(system: System, point: Point, inner: list[list[Any]], y: Any) -> list[Any]:
    return nested.with_roots(system.residual, [*point.arguments, *jax.tree.leaves(y)], inner)


@compiled(static=0)
def _stored(part: jax.Array) -> jax.Array:
    """XLA would else compile the last step, and the mask of a failure, into each user of a root."""
    return computed_once(part)


def _floating(leaf: Any) -> Any:
    if isinstance(leaf, str) or callable(leaf):
        raise TypeError(
            f"y0 must be a pytree of arrays, like the root, but it holds {leaf!r}. ij.newton "
            "returns a solver, to call as solve(y0, *args). To decorate one, use ij.implicit_root. "
            + PARTITION_HINT
        )
    return leaf if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) else jnp.asarray(leaf, float)


@compiled(static=3)
def _solve(
    system: System, tol: float | None, max_steps: int, point: Point
) -> tuple[list[jax.Array], list[jax.Array], Verdict]:
    """The root under the failure policy, the last iterate, and the verdict."""
    space = system.state
    tol = system.eps**0.75 if tol is None else max(tol, min(16 * system.eps, system.eps**0.75))
    y, verdict = iterate(system, tol, max_steps, point)
    failed = (verdict.cause != Cause.NONE) & (system.on_failure == "nan")
    return space.unpack(vectors.fill(failed, jnp.nan, y)), space.unpack(y), verdict
