"""How a problem type hands its equation to the core, and how its solver gets decorated."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec

import jax

from implicit_jax._base import is_tracer, own_settings, stopped
from implicit_jax._base.programs.precision import in_single
from implicit_jax._core import Point, System, Verdict
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.derivative.rules import attach
from implicit_jax._core.entry.arguments import (
    SolverCall,
    name_of,
    read_call,
    refuse_jet,
    require_fit,
)
from implicit_jax._core.entry.auxiliary import watching_aux
from implicit_jax._core.entry.describe import describe
from implicit_jax._core.entry.handover import using_factors
from implicit_jax._core.entry.laws import read_laws
from implicit_jax._core.entry.options import Options
from implicit_jax._core.entry.portable import Portable, has_own_name
from implicit_jax._core.entry.running import run_solver
from implicit_jax._core.newton import polish

P = ParamSpec("P")
Decorator = Callable[[Callable[P, Any]], Callable[P, Any]]


class Solution(NamedTuple):
    """A solver's answer, and the equation that it solves.

    Attributes:
        value: Gives the answer, with its derivatives.
        each: Applies a function of a `System` and a `Point` to the equation, or maps it over
            the equations if there are several.
        align: Makes a nearby answer agree with this one in what the equation leaves free, such as
            an eigenvector's sign. Under a gauge it applies `A`, which removes that freedom.
        verdict: The solver's own verdict, if it is one of the library's solvers.
    """

    value: Callable[[], Any]
    each: Callable[[Callable[[System, Point], Any]], Any]
    align: Callable[[Any], Any] = lambda answer: answer
    verdict: Verdict | None = None


@dataclass(frozen=True)
class Recipe:
    """A decorated solver, in a form that can be run again with other options.

    Attributes:
        run: From the options, `args` and `kwargs` to the `Solution`, and to a function that
            makes the solver's whole result from its value.
        first_is_data: Whether the first argument is differentiated, rather than a guess.
    """

    options: Options
    run: Callable[[Options, tuple[Any, ...], dict[str, Any]], tuple[Solution, Callable[[Any], Any]]]
    first_is_data: bool = False


def single(
    system: System,
    point: Point,
    own: Any,
    call: SolverCall,
    pick: Callable[[Any], Any] = lambda y: y,
) -> Solution:
    """The solution of one equation. `own` is the solver's answer; `pick` finds it in the root."""
    if system.polish and system.state.size:
        point = polish(planned(system), point)
        own = pick(system.answer(point.root))

    def value() -> Any:
        solver_only_inputs = call.solver_only_inputs(point.arguments)
        if not (system.state.size and (solver_only_inputs or any(map(is_tracer, point.arguments)))):
            return own
        watched = point._replace(
            extras=point.extras._replace(solver_only_inputs=solver_only_inputs)
        )
        return pick(system.answer(attach(system, watched)))

    def without_gauge(answer: Any) -> Any:
        leaves = jax.tree.leaves(answer)
        state = system.state.pack([*leaves, *point.root[len(leaves) :]])
        return system.linearise(stopped(point.root), stopped(point.arguments), False)(state)

    solution = Solution(value, lambda fn: fn(system, point))
    return solution._replace(align=without_gauge) if system.gauge else solution


def describe_call(
    name: str,
    options: Options,
    y: Any,
    call: SolverCall,
    residual: Callable[[Any], Any],
    advice: str = "",
    converged: bool = False,
) -> tuple[System, Point]:
    """`describe`, with the user's `jacobian` bound to the call, and the solver's factors."""
    jacobian = None if options.jacobian is None else call.bind(options.jacobian, "jacobian")
    laws = read_laws(options.conserved, call, y)
    system, point = describe(
        name, options, y, residual, jacobian, advice=advice, laws=laws, converged=converged
    )
    if call.handle is None or options.budget is not None:
        return system, point
    return using_factors(system, point, call.handle)


def make_decorator(
    owner: str,
    options: Options,
    pose: Callable[[str, Options, Any, SolverCall], Solution],
    result_like: Callable[[Any, Any], Any] | None = None,
) -> Decorator:
    """A decorator that runs a solver, and differentiates the equation that `pose` states.

    Args:
        owner: The name of the public function.
        options: Its options.
        pose: From the solver's name, the options, its `y` and the call, to the `Solution`.
        result_like: If the first argument is data rather than a guess, a function from the solver
            and that argument to the shapes of the result.
    """

    def decorate(solver: Callable[P, Any], /, *misplaced: Any, **named: Any) -> Callable[P, Any]:
        if misplaced or named or not callable(solver):
            raise TypeError(
                f"{owner}(...) returns a decorator, which takes the solver, but it was given "
                f"{type(solver).__name__}. Write @ij.{owner}(...) above the solver, with its "
                "arguments in the parentheses."
            )

        def run(options: Options, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            call = read_call(solver, args, kwargs)
            like = call.first if result_like is None else result_like(solver, call.first)
            try:
                y, as_result, captured, handle = run_solver(solver, args, kwargs, options, like)
            except TypeError:
                # Check the signature only after a failure: a wrapped solver may accept more.
                if result_like is None:
                    require_fit(solver, args, kwargs)
                raise
            if options.has_aux and options.on_failure != "ignore":
                as_result = watching_aux(name_of(solver), as_result)
            return posed(
                pose,
                name_of(solver),
                options,
                y,
                call._replace(captured=captured, handle=handle),
                as_result,
            )

        solve = as_solver(Recipe(options, run, result_like is not None), solver)
        # Under `@`, the result will take the solver's name, by which `pickle` finds it.
        if inspect.isfunction(solver) and not has_own_name(solver):
            return solve
        return Portable(solve, functools.partial(_decorate_again, options.origin, solver))

    return decorate


def _decorate_again(origin: Any, solver: Callable[..., Any]) -> Any:
    return origin()(solver)


def posed(
    pose: Callable[[str, Options, Any, SolverCall], Solution],
    name: str,
    options: Options,
    y: Any,
    call: SolverCall,
    as_result: Callable[[Any], Any] = lambda y: y,
) -> tuple[Solution, Callable[[Any], Any]]:
    """What `Recipe.run` returns, once the solver has run."""
    with own_settings():
        y, narrow = in_single(y)
        solution = pose(name, options, y, call._replace(narrow=narrow))
    within = {part: own_settings()(getattr(solution, part)) for part in ("value", "each", "align")}
    return solution._replace(**within), as_result if narrow is None else lambda y: as_result(
        narrow(y)
    )


def as_solver(recipe: Recipe, like: Callable[..., Any]) -> Callable[..., Any]:
    """The function that users call, with the name, docstring and signature of `like`."""

    @functools.wraps(like)
    def solve(*args: Any, **kwargs: Any) -> Any:
        refuse_jet()
        solution, as_result = recipe.run(recipe.options, args, kwargs)
        return as_result(solution.value())

    return solve


def recipe_of(solve: Any) -> Recipe | None:
    """The recipe of a decorated solver, or `None`. It is in the closure, so copies keep it."""
    solve = vars(solve)["__wrapped__"] if isinstance(solve, Portable) else solve
    if not (inspect.isfunction(solve) and solve.__code__.co_qualname == "as_solver.<locals>.solve"):
        return None
    return inspect.getclosurevars(solve).nonlocals.get("recipe")
