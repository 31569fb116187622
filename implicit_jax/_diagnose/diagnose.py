"""Running every check on one call of a decorated solver."""

import contextlib
import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from implicit_jax._base import is_array, is_tracer, partition, stopped
from implicit_jax._core import Point, System
from implicit_jax._core.derivative.planning import choice_for, planned, structure_at
from implicit_jax._core.entry.solution import Recipe, Solution, recipe_of
from implicit_jax._core.failures import Cause, ImplicitDiffWarning
from implicit_jax._diagnose.comparison import compare
from implicit_jax._diagnose.inspection import measure
from implicit_jax._diagnose.report import Report
from implicit_jax._linear.algebra import Pattern

_MAX_DIFFERENCE_ERROR = 1e-2
_MAX_PATTERN_ENTRIES = 10_000_000
# Past this size, fewer steps are tried, since each takes two runs of the solver.
_THOROUGH_UNKNOWNS = 10_000
_NUMERICAL_FAILURES = (ArithmeticError, RuntimeError, np.linalg.LinAlgError)


def diagnose(solve: Callable[..., Any], y0: Any, /, *args: Any, **kwargs: Any) -> Report:
    """Tell whether the derivative of `solve(y0, *args, **kwargs)` can be trusted, and why.

    It runs every check, whatever the solver's `on_failure`, and compares `ẏ = -A⁻¹Bẋ` with
    `(y(x + hẋ) - y(x - hẋ)) / 2h` from the real solver. A numerical failure goes into the report
    and is never raised. Call it outside `jit`, `vmap` and `grad`.

    Args:
        solve: The result of `newton`, or a solver under one of this library's decorators.
        y0, *args, **kwargs: The call to examine.

    Example:
        >>> import implicit_jax as ij
        >>> @ij.implicit_root(lambda y, x: y**2 - x)
        ... def one_newton_step(y0, x):
        ...     return (y0 + x / y0) / 2
        >>> report = ij.diagnose(one_newton_step, 1.0, 9.0)
        >>> report.ok, round(report.newton_step, 3)
        (False, 1.6)
    """
    recipe = _recipe_of(solve)
    if any(map(is_tracer, jax.tree.leaves((y0, args, kwargs)))):
        raise TypeError("diagnose needs concrete arguments. Call it outside jit, vmap and grad.")
    options = dataclasses.replace(recipe.options, on_failure="warn")
    fixed = () if recipe.first_is_data else (y0,)
    data = ((y0, *args)[len(fixed) :], kwargs)

    def run(data: tuple[tuple[Any, ...], dict[str, Any]]) -> Solution:
        return recipe.run(options, (*fixed, *data[0]), data[1])[0]

    found: dict[str, Any] = {}
    problems: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ImplicitDiffWarning)
        try:
            solution = run(data)
            system = _inspect(solution, found, problems)
            found.update(_method_under_jit(run, data, found["pattern"]))
            steps, errors = compare(
                lambda data: solution.align(run(data).value()),
                data,
                forward=options.rule == "jvp",
                eps=system.state.eps,
                thorough=system.state.size <= _THOROUGH_UNKNOWNS,
            )
            found.update(finite_difference_steps=steps, finite_difference_errors=errors)
        except NotImplementedError:
            raise
        except _NUMERICAL_FAILURES as error:
            problems.append(f"{type(error).__name__}: {error}")
    # The warnings repeat any problem with the root. If it has none, they tell of a failed solve.
    warned = [str(each.message) for each in caught if each.category is ImplicitDiffWarning]
    problems = problems or warned[:1]
    errors = found.get("finite_difference_errors", np.empty(0))
    least = min(errors[~np.isnan(errors)], default=math.nan)
    if len(errors) and not problems and not least <= _MAX_DIFFERENCE_ERROR:
        problems.append(
            f"The derivative differs from finite differences of the solver by {least:.3g} at best. "
            "The solver may be too rough, sit at a kink or jump between roots, or the residual may "
            "have a wrong custom derivative."
        )
    if found.pop("declined", False):
        found["linear_solver"] += "; the first method was of no use here"
    return Report(problems=tuple(problems), finite_difference_error=float(least), **found)


def _recipe_of(solve: Any) -> Recipe:
    recipe = recipe_of(inspect.unwrap(solve, stop=recipe_of))
    if recipe is None:
        raise TypeError(
            "diagnose takes the decorated solver itself, or the result of ij.newton, followed by "
            f"its arguments: ij.diagnose(solve, y0, x). It was given {solve!r}."
        )
    return recipe


def _method_under_jit(run: Callable[[Any], Solution], data: Any, pattern: Any) -> dict[str, Any]:
    """The method for a call whose arrays are arguments of `jit`, if the solver can be traced."""
    arrays, rebuild = partition(data, is_array)
    found: dict[str, Any] = {}

    def record(system: System, point: Point) -> None:
        square = pattern is not None and pattern.shape[0] == pattern.shape[1]
        found.update(_method_of(system, Pattern.of(pattern) if square else None))

    with contextlib.suppress(Exception):  # Python code that needs values can fail in any way.
        jax.eval_shape(lambda arrays: run(rebuild(arrays)).each(record), arrays)
    return found


def _method_of(system: System, pattern: Pattern | None = None) -> dict[str, Any]:
    method, reason = choice_for(system)
    traits = method.traits
    name = traits.name_for(pattern) if traits.name_for else traits.name
    return {"linear_solver": f"{name} ({reason})", "calls_host": traits.calls_host}


def _inspect(solution: Solution, found: dict[str, Any], problems: list[str]) -> System:
    """Fill in `found` and `problems` for the worst of the solution's equations."""
    systems = []

    def inspect_one(system: System, point: Point) -> Any:
        found.update(
            _method_of(system),
            unknowns=system.state.entries,
            pattern=structure_at(system, point).detect(_MAX_PATTERN_ENTRIES),
        )
        systems.append(planned(system))
        return measure(systems[0], stopped(point))

    figures, verdict = solution.each(inspect_one)
    found.update({name: float(np.max(value)) for name, value in figures.items()})
    causes, misses = map(np.ravel, verdict)
    if cause := Cause(causes.max()):
        problems.append(systems[0].reporter.message(cause, float(misses[causes.argmax()])))
    return systems[0]
