"""Minima, through the Karush–Kuhn–Tucker conditions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base.program import trace
from implicit_jax._core.arguments import Call, explaining_numpy
from implicit_jax._core.describe import describe, read_root
from implicit_jax._core.factor import stopped
from implicit_jax._core.failures import Cause, Verdict
from implicit_jax._core.options import Options, read_options, require_function
from implicit_jax._core.solution import Decorator, Solution, describe_call, make_decorator, single
from implicit_jax._linear import vectors
from implicit_jax._linear.auto import Auto
from implicit_jax._linear.bicgstab import BiCGStab
from implicit_jax._linear.dense import Dense
from implicit_jax._linear.gmres import GMRES
from implicit_jax._linear.least_squares import LeastSquares
from implicit_jax._linear.protocol import require_tolerance
from implicit_jax._problems.linear import factorize, implicit_linear

_ADVICE = (
    " Here the residual is the objective's gradient. If the solver has bounds or constraints, give "
    "them to implicit_minimum too, as inequality= or equality=."
)
_CONSTRAINED_ADVICE = (
    " Here the residual is the optimality conditions. Raise active_tol if the solver stops short "
    "of its constraints."
)
_TRACED_ADVICE = (
    "The objective and the constraints are traced by JAX, even with external=True. Write them "
    "with jax.numpy, and jnp.where for a Python `if`."
)
# A constraint with room to spare is held only if its multiplier is more than this share of the
# force that would close the gap.
_HOLDING_SHARE = 0.1

_Fit = Callable[[Any, jax.Array], tuple[Any, jax.Array]]


def implicit_minimum(
    objective: Callable[..., Any],
    *,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    active_tol: float = 1e-6,
    **options: Any,
) -> Decorator:
    """Make a minimiser of `objective(y, *args, **kwargs)` differentiable, to any order.

    It differentiates `∇f = Jᵀν` and `c = 0`, where `c` are the equalities and the active
    inequalities, and `J` is their Jacobian. The solver returns `y` alone: the active set and the
    multipliers `ν` are recovered from it. A point that misses these conditions is a failure, as
    are dependent active constraints.

    At a constraint that is active with a zero multiplier, `y` has a kink. The result is then the
    derivative from one side: with the constraint held, unless the recovered multiplier is negative.

    Args:
        objective: JAX code that returns a real scalar.
        equality: `equality(y, *args, **kwargs) == 0`, a pytree of real arrays.
        inequality: `inequality(y, *args, **kwargs) >= 0`, a pytree of real arrays.
        active_tol: An inequality can be active only where its value is at most this.
        **options: As for `implicit_root`. With no constraints `A` is the Hessian. With
            constraints it acts on pairs `(y, ν)`, and `jacobian` does not apply.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> @ij.implicit_minimum(lambda y, p: (y - p) ** 2, inequality=lambda y, p: y - 1)
        ... def project(y0, p):
        ...     return jnp.maximum(p, 1.0)
        >>> print([abs(float(jax.grad(project, argnums=1)(0.0, p))) for p in (2.0, 0.0)])
        [1.0, 0.0]
    """
    require_function("objective", objective, "objective(y, *args)")
    if "bounds" in options or "constraints" in options:
        raise TypeError(
            "implicit_minimum takes bounds and constraints as functions, equality= and "
            "inequality=. For bounds: inequality=lambda y, *args: (y - lower, upper - y)."
        )
    constraints = {"equality": equality, "inequality": inequality}
    for role, constraint in constraints.items():
        if constraint is not None:
            require_function(role, constraint, f"{role}(y, *args)")
    if active_tol != 0:
        require_tolerance("active_tol", 0 if active_tol is None else active_tol)
    constrained = equality is not None or inequality is not None
    settings = read_options("implicit_minimum", options, without=("jacobian",) * constrained)

    def pose(name: str, options: Options, y: Any, call: Call) -> Solution:
        cost = _scalar(call.bind(objective, "objective"))
        if not constrained:
            system, point = describe_call(name, options, y, call, _gradient(cost))
            return single(dataclasses.replace(system, advice=_ADVICE + system.advice), point, y)
        equal, unequal = (_flat(call, role, fn) for role, fn in constraints.items())
        problem = _Problem(cost, lambda y: (equal(y), unequal(y)))
        return _pose_constrained(name, options, y, problem, active_tol)

    return make_decorator("implicit_minimum", settings, pose)


class _Problem(NamedTuple):
    cost: Callable[[Any], jax.Array]
    constraints: Callable[[Any], tuple[jax.Array, jax.Array]]

    def stacked(self, y: Any) -> jax.Array:
        return jnp.concatenate(self.constraints(y))


def _pose_constrained(
    name: str, options: Options, own: Any, problem: _Problem, active_tol: float
) -> Solution:
    leaves, treedef = read_root(name, own)
    y = treedef.unflatten(leaves)
    frozen = _frozen(problem, treedef, leaves)
    equal, unequal = frozen.constraints(y)
    is_inequality = jnp.arange(len(equal) + len(unequal)) >= len(equal)
    values = jnp.concatenate([equal, unequal])
    touching = ~is_inequality | (values <= active_tol)
    fit = _fitter(frozen, y, touching.astype(values.dtype), options)
    multipliers = fit(_gradient(frozen.cost)(y), jnp.zeros_like(values))[1]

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
    verdict = Verdict.passed().unless(~independent, Cause.DEPENDENT, jnp.sum(touching))
    if options.root_tol is not None:
        breach = vectors.largest([jnp.where(released, jnp.minimum(values, 0), 0)])
        verdict = verdict.unless(
            breach > max(active_tol, options.root_tol), Cause.INFEASIBLE, breach
        )
    # As floats, the active set has no say in the sparsity pattern, so changing it compiles nothing.
    weights = held.astype(values.dtype)

    def conditions(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        y, multipliers = state
        pull = jnp.where(weights > 0, multipliers, 0)
        balance = _gradient(lambda y: problem.cost(y) - jnp.sum(pull * problem.stacked(y)))(y)
        return balance, jnp.where(weights > 0, -problem.stacked(y), multipliers)

    system, point = describe(name, options, (y, multipliers), conditions)
    system = dataclasses.replace(
        system, measured=len(leaves), advice=_CONSTRAINED_ADVICE + system.advice
    )
    point = point._replace(extras=point.extras._replace(verdict=verdict))
    return single(system, point, own, lambda state: state[0])


def _fitter(problem: _Problem, y: Any, weights: jax.Array, options: Options) -> _Fit:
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
    problem: _Problem, y: Any, multipliers: jax.Array, gaps: jax.Array, fit: _Fit
) -> jax.Array:
    """How the multipliers would change if `y` moved onto the constraints that it is `gaps` from."""
    move = fit(jax.tree.map(jnp.zeros_like, y), -gaps)[0]
    balance = _gradient(lambda y: problem.cost(y) - jnp.sum(multipliers * problem.stacked(y)))
    return fit(_gradient(lambda y: _inner(balance(y), move))(y), jnp.zeros_like(gaps))[1]


def _along(problem: _Problem, y: Any, pull: jax.Array) -> Any:
    """`Jᵀ pull`."""
    return _gradient(lambda y: jnp.sum(pull * problem.stacked(y)))(y)


def _inner(left: Any, right: Any) -> jax.Array:
    products = jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), left, right)
    return vectors.total(jax.tree.leaves(products))


def _frozen(problem: _Problem, treedef: Any, leaves: list[jax.Array]) -> _Problem:
    """The problem with all that it closes over made constant to AD."""

    def freeze(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
        with explaining_numpy(_TRACED_ADVICE):
            traced = trace(lambda *y: fn(treedef.unflatten(y)), list(map(jax.typeof, leaves)))
        constants = stopped(traced.constants)
        return lambda y: traced.rebuild(traced.program(constants, jax.tree.leaves(y)))

    return _Problem(*map(freeze, problem))


def _gradient(fn: Callable[[Any], jax.Array]) -> Callable[[Any], Any]:
    """The direction of steepest ascent, which for complex `y` is the conjugate of `jax.grad`."""
    return lambda y: jax.tree.map(jnp.conj, jax.grad(fn)(y))


def _scalar(objective: Callable[[Any], Any]) -> Callable[[Any], jax.Array]:
    def cost(y: Any) -> jax.Array:
        with explaining_numpy(_TRACED_ADVICE):
            value = objective(y)
        if not jax.tree_util.all_leaves([value]) or jnp.size(value) != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                "objective must return one real number, not "
                f"{jax.tree.map(jax.typeof, value)}. Sum its terms, and drop any aux."
            )
        return jnp.reshape(value, ())

    return cost


def _flat(
    call: Call, role: str, constraint: Callable[..., Any] | None
) -> Callable[[Any], jax.Array]:
    bound = (lambda y: ()) if constraint is None else call.bind(constraint, role)

    def flat(y: Any) -> jax.Array:
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(bound(y))]
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
            raise TypeError(
                f"{role} must return real floating-point values. Write a == b or a >= b as a - b, "
                "and a complex constraint as its real and imaginary parts."
            )
        dtype = jnp.finfo(jnp.result_type(*jax.tree.leaves(y))).dtype
        return jnp.concatenate([jnp.zeros(0, dtype), *leaves], dtype=dtype)

    return flat
