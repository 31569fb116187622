"""Posing a constrained minimum: the search for its active set, then the equation of that set."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import is_tracer, nominal, stopped, trace
from implicit_jax._core import Cause, Point, System
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.entry import AUTO, Options, Solution, SolverCall
from implicit_jax._core.entry.describe import STANDARD_CHECKS, describe, read_root
from implicit_jax._core.entry.laws import read_laws
from implicit_jax._core.entry.solution import single
from implicit_jax._core.system import Unplanned
from implicit_jax._linear.solvers.dense_options import Dense, LeastSquares
from implicit_jax._linear.solvers.krylov_options import GMRES, BiCGStab
from implicit_jax._linear.solvers.protocol import as_built_in
from implicit_jax._linear.solvers.sparse import Sparse
from implicit_jax._problems.minimum.active_set import find_active
from implicit_jax._problems.minimum.bounds import read_bounds
from implicit_jax._problems.minimum.checks import SMOOTH_ADVICE, HasSettled, KeepsItsConstraints
from implicit_jax._problems.minimum.problem import Problem
from implicit_jax._problems.minimum.singular_points import without_singular_slopes

_ADVICE = (
    " Here the residual is the optimality conditions, on the active set of the exact solution. "
    + SMOOTH_ADVICE
)

Flat = Callable[[Any], jax.Array]


def pose_constrained(
    name: str,
    options: Options,
    own: Any,
    call: SolverCall,
    cost: Flat,
    constraints: tuple[Flat | None, ...],
    bounds: Any,
    active_tol: float | None,
) -> Solution:
    """`constraints` are the equalities and the inequalities. `own` is the answer as it came."""
    leaves, treedef = read_root(name, own)
    y = treedef.unflatten(leaves)
    if any(nominal(leaf.size) != leaf.size for leaf in leaves):
        raise ValueError(
            f"{name}: bounds and constraints need a y of known size, not a symbolic one. Put the "
            "symbolic axis in a jax.vmap around the solver."
        )
    problem, floor = _traced_once(cost, constraints, y)

    def limits() -> tuple[Any, Any]:
        none = jax.tree.map(lambda _: None, y)
        low, high = (none, none) if bounds is None else read_bounds(bounds, call, y)
        return problem.unknown(low, floor), problem.unknown(high, np.asarray(np.inf, floor.dtype))

    lower, upper = limits()
    unknown = problem.unknown(y, jnp.zeros_like(floor))
    system, point = _describe_search(name, options, problem, unknown, len(floor))

    @functools.cache
    def solution() -> Solution:
        flat = (
            _by_part(unknown, side, missing)
            for side, missing in ((lower, -np.inf), (upper, np.inf))
        )
        found = find_active(planned(system), active_tol, stopped(point), *map(stopped, flat))
        sides, exact = map(system.state.to_tree, (found.sides, found.solution))
        sides = jax.tree.map(lambda side, limit: None if limit is None else side, sides, lower)
        root = exact if options.polish else problem.unknown(y, jax.tree.leaves(exact)[-1])
        checks = {**STANDARD_CHECKS, HasSettled(): found.verdict}
        if len(floor):
            checks[KeepsItsConstraints()] = (found.nudge, found.weights)
        final, at = describe(
            name,
            # The search has polished the root already, but knows no conservation laws.
            dataclasses.replace(options, polish=options.polish and options.conserved is not None),
            root,
            problem.on_active_set(sides, limits, found.verdict.cause != Cause.NONE),
            checks=checks,
            measured=len(leaves),
            advice=_ADVICE,
            laws=read_laws(options.conserved, call, y, problem.minimiser),
            multipliers=len(floor),
        )
        if final.multipliers and isinstance(final.solver, Unplanned):
            at = at._replace(extras=at.extras._replace(solver=found.shift + found.weights))
        answer = problem.minimiser(root) if options.polish else own
        return single(final, at, answer, call, problem.minimiser)

    def value() -> Any:
        traced = any(map(is_tracer, jax.tree.leaves((point.arguments, lower, upper))))
        needed = options.polish or traced or call.solver_only_inputs(point.arguments)
        return solution().value() if needed and system.state.size else own

    return Solution(value, lambda fn: solution().each(fn), lambda answer: solution().align(answer))


def _traced_once(
    cost: Flat, constraints: tuple[Flat | None, ...], y: Any
) -> tuple[Problem, np.ndarray]:
    """The problem, and the lower limit of each multiplier."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(y)
    dtype = jnp.finfo(jnp.result_type(*leaves)).dtype

    def both(*leaves: Any) -> list[jax.Array]:
        y = treedef.unflatten(leaves)
        return [jnp.zeros(0, dtype) if fn is None else fn(y) for fn in constraints]

    traced = trace(both, list(map(jax.typeof, leaves)))
    counts = [aval.size for aval in traced.program.out_avals]

    def stacked(y: Any, held: jax.Array | None) -> jax.Array:
        inputs = [*traced.constants, *jax.tree.leaves(y)]
        active = None if held is None else jnp.split(held, counts[:1])
        equal, unequal = (
            without_singular_slopes(traced.program, inputs, active)
            if counts[1]
            else traced.program((), inputs)
        )
        # A limit at infinity leaves room, and how much does not matter.
        return jnp.concatenate([equal, jnp.where(unequal == jnp.inf, 1, unequal)])

    floor = np.repeat(np.array([-np.inf, 0], dtype), counts)
    return Problem(cost, stacked if len(floor) else None), floor


def _describe_search(
    name: str, options: Options, problem: Problem, unknown: Any, multipliers: int
) -> tuple[System, Point]:
    """The search has other matrices, so it cannot use a solver that may be made for `A`."""
    solver: Any = as_built_in(options.linear_solver)
    if isinstance(solver, LeastSquares):
        solver = Dense()
    general = isinstance(solver, (Dense, BiCGStab, GMRES)) or solver == Sparse()
    if not general or getattr(solver, "preconditioner", None) is not None:
        solver = AUTO

    def conditions(unknown: Any) -> Any:
        # The rounds add to the diagonal, so the pattern must hold it.
        return jax.tree.map(lambda force, z: force + 0 * z, problem.conditions(unknown), unknown)

    plain = dataclasses.replace(Options(), linear_solver=solver, polish=options.polish)
    return describe(name, plain, unknown, conditions, checks={}, multipliers=multipliers)


def _by_part(unknown: Any, limits: Any, missing: float) -> list[Any]:
    """A limit for each array of a `Vector`, in which a complex leaf has two."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(unknown)
    pairs = zip(leaves, treedef.flatten_up_to(limits), strict=True)
    return [
        missing if limit is None else limit
        for leaf, limit in pairs
        for _ in range(1 + jnp.iscomplexobj(leaf))
    ]
