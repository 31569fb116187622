"""Recovering the active constraints and their multipliers from a minimiser's `y` alone."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import stopped, trace
from implicit_jax._core import Cause, Messages, Verdict
from implicit_jax._core.checks import Recorded
from implicit_jax._core.entry import Options
from implicit_jax._core.entry.arguments import explaining_numpy
from implicit_jax._linear.algebra import vectors
from implicit_jax._linear.solvers.auto import Auto
from implicit_jax._linear.solvers.dense_options import Dense, LeastSquares
from implicit_jax._linear.solvers.krylov_options import GMRES, BiCGStab
from implicit_jax._problems.linear import factorize, implicit_linear
from implicit_jax._problems.minimum.problem import TRACED_ADVICE, Problem, gradient

# A constraint with room to spare is held only if its multiplier is more than this share of the
# force that would close the gap.
_HOLDING_SHARE = 0.1

_Fit = Callable[[Any, jax.Array], tuple[Any, jax.Array]]


class ActiveSet(NamedTuple):
    """One entry for each equality, and then for each inequality."""

    held: jax.Array
    multipliers: jax.Array
    verdict: Verdict


class ActiveSetIsSound(Recorded):
    messages: ClassVar[Messages] = {
        Cause.INFEASIBLE: (
            "the solver's answer is not a root of the optimality conditions: it breaks an "
            "inequality by {miss:.3g}. Check that the solver imposes inequality(y) >= 0, and lower "
            "its tolerance."
        ),
        Cause.DEPENDENT: (
            "the optimality conditions are singular, because the gradients of the {miss:.0f} "
            "active constraints are dependent. Remove those that are redundant, lower active_tol, "
            "or use linear_solver=ij.LeastSquares()."
        ),
    }


def find_active(problem: Problem, y: Any, active_tol: float, options: Options) -> ActiveSet:
    frozen = _frozen(problem, y)
    equal, unequal = frozen.constraints(y)
    is_inequality = jnp.arange(len(equal) + len(unequal)) >= len(equal)
    values = jnp.concatenate([equal, unequal])
    touching = ~is_inequality | (values <= active_tol)
    fit = _fitter(frozen, y, touching.astype(values.dtype), options)
    multipliers = fit(gradient(frozen.cost)(y), jnp.zeros_like(values))[1]

    independent = jnp.all(jnp.isfinite(multipliers))
    # A constraint that pulls inwards is let go. The root check then tells whether `y` would move.
    released = is_inequality & touching & (multipliers < 0)
    if len(unequal):
        # In small units a `y` well inside its bounds is within `active_tol` of them.
        gaps = jnp.where(is_inequality & touching, jnp.maximum(values, 0), 0)
        closing = _closing_force(frozen, y, multipliers, gaps, fit)
        released |= (gaps > 0) & (multipliers < _HOLDING_SHARE * jnp.abs(closing))
    held = touching & ~released
    multipliers = jnp.where(held & independent, multipliers, 0)
    verdict = Verdict.of(~independent, Cause.DEPENDENT, jnp.sum(touching))
    if options.root_tol is not None:
        breach = vectors.largest([jnp.where(released, jnp.minimum(values, 0), 0)])
        verdict = verdict.fail_if(
            breach > max(active_tol, options.root_tol), Cause.INFEASIBLE, breach
        )
    return ActiveSet(held, multipliers, verdict)


def _fitter(problem: Problem, y: Any, weights: jax.Array, options: Options) -> _Fit:
    """`(g, c) -> (d, ν)`, where `d + Jᵀν = g` and `Jd = c`; NaN if the active rows are dependent.

    With `c = 0`, `ν` is the best fit to `g = Jᵀν`. This form keeps whatever sparsity `J` has.
    """

    def augmented(unknown: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        leftover, multipliers = unknown
        pull = jnp.where(weights > 0, multipliers, 0)
        pulled = _along(problem, y, pull)
        pushed = jax.grad(lambda pull: _inner(_along(problem, y, pull), leftover))(pull)
        return jax.tree.map(jnp.add, leftover, pulled), jnp.where(weights > 0, pushed, multipliers)

    solver = options.linear_solver
    general = isinstance(solver, (Dense, LeastSquares, BiCGStab, GMRES))
    if not general or getattr(solver, "preconditioner", None) is not None:
        solver = Auto()
    factors = factorize(augmented, linear_solver=solver, like=(y, weights))
    return lambda g, c: implicit_linear(factors, (g, c), on_failure="nan")


def _closing_force(
    problem: Problem, y: Any, multipliers: jax.Array, gaps: jax.Array, fit: _Fit
) -> jax.Array:
    """How the multipliers would change if `y` moved onto the constraints that it is `gaps` from."""
    move = fit(jax.tree.map(jnp.zeros_like, y), -gaps)[0]
    balance = gradient(lambda y: problem.cost(y) - jnp.sum(multipliers * problem.stacked(y)))
    return fit(gradient(lambda y: _inner(balance(y), move))(y), jnp.zeros_like(gaps))[1]


def _along(problem: Problem, y: Any, pull: jax.Array) -> Any:
    """`Jᵀ pull`."""
    return gradient(lambda y: jnp.sum(pull * problem.stacked(y)))(y)


def _inner(left: Any, right: Any) -> jax.Array:
    products = jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), left, right)
    return vectors.total(jax.tree.leaves(products))


def _frozen(problem: Problem, y: Any) -> Problem:
    """The problem with all that it closes over made constant to AD."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(y)

    def freeze(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
        with explaining_numpy(TRACED_ADVICE):
            traced = trace(lambda *y: fn(treedef.unflatten(y)), list(map(jax.typeof, leaves)))
        constants = stopped(traced.constants)
        return lambda y: traced.rebuild(traced.program(constants, jax.tree.leaves(y)))

    return Problem(*map(freeze, problem))
