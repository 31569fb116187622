"""A constrained minimum: find its active set, then pose and check the KKT system of that set."""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import compiled, is_tracer, nominal, only_where, select, stopped, trace
from implicit_jax._base.devices import replicate
from implicit_jax._core import Cause, Check, Evidence, Messages, Outcome, Point, System, Verdict
from implicit_jax._core.checks import IsFinite
from implicit_jax._core.derivative.consistency import unbalanced
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.entry import AUTO, Options, Solution, SolverCall
from implicit_jax._core.entry.describe import STANDARD_CHECKS, describe, read_root
from implicit_jax._core.entry.laws import read_laws
from implicit_jax._core.entry.solution import single
from implicit_jax._core.linearise import random_tangents
from implicit_jax._core.system import Unplanned
from implicit_jax._linear.algebra import Space, Vector, vectors
from implicit_jax._linear.singular.redundant import may_be_redundant
from implicit_jax._linear.solve import refine
from implicit_jax._linear.solvers.dense_options import Dense, LeastSquares
from implicit_jax._linear.solvers.krylov_options import GMRES, BiCGStab
from implicit_jax._linear.solvers.protocol import as_built_in
from implicit_jax._linear.solvers.sparse import Sparse
from implicit_jax._problems.minimum.active_set import find_active
from implicit_jax._problems.minimum.bounds import read_bounds
from implicit_jax._problems.minimum.complementarity import MAX_CONSTANT
from implicit_jax._problems.minimum.problem import Problem
from implicit_jax._problems.minimum.singular_points import without_singular_slopes

_SMOOTH_ADVICE = (
    "The objective and the active constraints must be smooth at the solution. For a kink, as of "
    "abs, max or a norm at zero, or of eigenvalues that meet, give the projection onto the set to "
    'implicit_fixed_point: see "Constraints with a kink" in the manual.'
)
_DEGENERATE = (
    "the derivative is not unique. The active constraints are dependent, and {miss:.3g} of a "
    "change in the arguments cannot keep them all, so the minimiser has a kink or no longer "
    "exists. Compute what moves together from one argument inside the constraints, remove the "
    "redundant ones, or perturb the data."
)
_ADVICE = (
    " Here the residual is the optimality conditions, on the active set of the exact solution. "
    + _SMOOTH_ADVICE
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
    """`constraints` are the equalities and the inequalities. `own` is the solver's answer."""
    leaves, treedef = read_root(name, own)
    y = treedef.unflatten(leaves)
    if any(nominal(leaf.size) != leaf.size for leaf in leaves):
        raise ValueError(
            f"{name}: bounds and constraints need a y of known size, not a symbolic one. Put the "
            "symbolic axis in a jax.vmap around the solver."
        )
    problem, floor = _traced_once(cost, constraints, y)

    def read() -> tuple[Any, Any]:
        none = jax.tree.map(lambda _: None, y)
        return (none, none) if bounds is None else read_bounds(bounds, call, y)

    lower, upper = map(problem.unknown, read(), (floor, np.asarray(np.inf, floor.dtype)))
    unknown = problem.unknown(y, jnp.zeros_like(floor))
    system, point = _describe_search(name, options, problem, unknown, len(floor))

    @functools.cache
    def solution() -> Solution:
        flat = _flat_limits(system.state, unknown, stopped(lower), stopped(upper))
        found = find_active(planned(system), active_tol, stopped(point), flat)
        sides, exact = map(system.state.to_tree, (found.sides, found.solution))
        sides = jax.tree.map(lambda side, limit: None if limit is None else side, sides, lower)
        root = exact if options.polish else problem.unknown(y, jax.tree.leaves(exact)[-1])
        checks = {**STANDARD_CHECKS, HasSettled(): found.verdict}
        if len(floor):
            checks[KeepsItsConstraints()] = (found.perturbation, found.weights)
        final, at = describe(
            name,
            # The search has polished the root already, but without the conservation laws.
            dataclasses.replace(options, polish=options.polish and options.conserved is not None),
            root,
            problem.on_active_set(sides, read, found.verdict.cause != Cause.NONE),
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

    def stacked(y: Any, is_active: jax.Array | None) -> jax.Array:
        inputs = [*traced.constants, *jax.tree.leaves(y)]
        active = None if is_active is None else jnp.split(is_active, counts[:1])
        equal, unequal = (
            without_singular_slopes(traced.program, inputs, active)
            if counts[1]
            else traced.program((), inputs)
        )
        # An inequality with infinite slack is inactive, so any positive value will do.
        return jnp.concatenate([equal, jnp.where(unequal == jnp.inf, 1, unequal)])

    floor = np.repeat(np.array([-np.inf, 0], dtype), counts)
    return Problem(cost, stacked if len(floor) else None), floor


def _describe_search(
    name: str, options: Options, problem: Problem, unknown: Any, multipliers: int
) -> tuple[System, Point]:
    """The search's matrices differ from `A`, so it cannot use a solver that may be made for `A`."""
    solver: Any = as_built_in(options.linear_solver)
    if isinstance(solver, LeastSquares):
        solver = Dense()
    general = isinstance(solver, (Dense, BiCGStab, GMRES)) or solver == Sparse()
    if not general or getattr(solver, "preconditioner", None) is not None:
        solver = AUTO

    def conditions(unknown: Any) -> Any:
        # The rounds add to the diagonal, so the sparsity pattern must include it.
        return jax.tree.map(lambda kkt, z: kkt + 0 * z, problem.conditions(unknown), unknown)

    plain = dataclasses.replace(Options(), linear_solver=solver, polish=options.polish)
    return describe(name, plain, unknown, conditions, checks={}, multipliers=multipliers)


def _flat_limits(space: Space, unknown: Any, lower: Any, upper: Any) -> Any:
    """`Complementarity.limits`. A complex leaf has two parts, and no limits."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(unknown)
    sides: list[list[Any]] = [
        [
            np.asarray(missing, space.dtype) if limit is None else limit
            for leaf, limit in zip(leaves, treedef.flatten_up_to(limits), strict=True)
            for _ in range(1 + jnp.iscomplexobj(leaf))
        ]
        for limits, missing in ((lower, -np.inf), (upper, np.inf))
    ]
    if space.size > MAX_CONSTANT or any(isinstance(x, jax.Array) for x in jax.tree.leaves(sides)):
        return _compiled_stack(jnp, space, sides)
    return _stack(np, space, sides)


def _stack(library: ModuleType, space: Space, sides: list[Vector]) -> Any:
    def flat(limit: Any, like: Any) -> Any:
        return library.broadcast_to(replicate(limit), like.shape).astype(space.dtype).ravel()

    return library.stack([library.concatenate([*map(flat, side, space.parts)]) for side in sides])


_compiled_stack = compiled(static=2)(_stack)


class HasSettled(Check):
    """Reports a failure of the active-set search, whose verdict is its data."""

    messages: ClassVar[Messages] = {
        Cause.UNSETTLED: (
            "the active set did not settle, so the solver's answer is not a root of the optimality "
            "conditions: no set was found that keeps every constraint and pushes outwards. The "
            "last try changed {miss:.0f}. " + _SMOOTH_ADVICE + " If all are smooth, check that the "
            "problem is feasible and bounded, that the solver succeeded, and that it imposes "
            "inequality(y) >= 0. Then tighten it, or use float64."
        ),
        Cause.NOT_FINITE: IsFinite.messages[Cause.NOT_FINITE] + " " + _SMOOTH_ADVICE,
        Cause.SINGULAR: (
            "the optimality conditions are singular, with a condition number of about {miss:.3g}. "
            "The minimiser is not unique, as when a linear program is optimal along an edge: add a "
            "small quadratic term, or pass gauge=True if you use only what all minimisers share. A "
            "linear_solver of your own also needs independent active constraints."
            "{precision_advice}{solver_advice.singular}"
        ),
    }

    def run(self, evidence: Evidence, data: Verdict) -> Outcome:
        return data, {}


class KeepsItsConstraints(Check):
    """Whether dependent constraints can all stay active along a random `ẋ`.

    Reverse mode cannot see this in its own solve. Dependent equalities pass: a change that breaks
    them leaves no minimiser at all, so the caller may never make one. The data is the
    `perturbation` and the `weights` of the `ActiveSet`.
    """

    directional = True
    messages: ClassVar[Messages] = {
        Cause.INCONSISTENT: _DEGENERATE,
        Cause.NO_TANGENT: _DEGENERATE + " If none is redundant, they are too hard for {solver}.",
    }

    def run(self, evidence: Evidence, data: tuple[Vector, Vector]) -> Outcome:
        system, point, active, operator, factors, *_ = evidence
        method, last = system.method, len(data[0]) - 1
        possible = jnp.bool_(True) if system.gauge else may_be_redundant(method, operator)
        if possible is None or not any(active) or not operator.supports(False):
            return Verdict.passed(), {}
        if not system.forward_order(active):
            return Verdict.passed(), {}
        perturbation, moved = data[0][last], select(point.arguments, active)
        tolerance = max(1e-6, 4 * system.state.eps**0.5)

        def unmatched(rhs: jax.Array) -> jax.Array:
            b = vectors.zeros_like(operator.root)
            b[last] = rhs
            x = refine(method, operator, factors, b, False).x
            return unbalanced(operator, x, b, data[1])[last]

        def miss() -> jax.Array:
            change = jax.vmap(
                lambda seed: system.apply_b(point, active, random_tangents(moved, seed))[last]
            )
            trials = jnp.concatenate([perturbation[None], change(jnp.arange(2))])
            errors = jax.vmap(unmatched)(trials)
            # A single scalar argument has only one direction, so it is tested even for equalities.
            applies = (errors[0] > tolerance) | (sum(math.prod(jnp.shape(x)) for x in moved) == 1)
            return jnp.max(jnp.where(applies[None] & jnp.isfinite(errors[1:]), errors[1:], 0))

        found = only_where(possible, miss, jnp.zeros((), system.state.dtype))
        return Verdict.of(found > tolerance, Cause.INCONSISTENT, found), {}
