"""Minima, through the Karush–Kuhn–Tucker conditions."""

from collections.abc import Callable
from typing import Any, Never

import jax
import jax.numpy as jnp

from implicit_jax._core import Policy, Rule
from implicit_jax._core.entry import (
    AUTO,
    Decorator,
    DerivativeTol,
    Options,
    Solution,
    SolverCall,
    SolverOption,
)
from implicit_jax._core.entry.arguments import explaining_numpy
from implicit_jax._core.entry.describe import STANDARD_CHECKS, describe, read_root
from implicit_jax._core.entry.options import read_options, require_function
from implicit_jax._core.entry.solution import describe_call, make_decorator, single
from implicit_jax._linear.solvers.protocol import require_tolerance
from implicit_jax._problems.minimum.active_set import ActiveSetIsSound, find_active
from implicit_jax._problems.minimum.problem import TRACED_ADVICE, Problem, gradient

_ADVICE = (
    " Here the residual is the objective's gradient. If the solver has bounds or constraints, give "
    "them to implicit_minimum too, as inequality= or equality=."
)
_CONSTRAINED_ADVICE = (
    " Here the residual is the optimality conditions. Raise active_tol if the solver stops short "
    "of its constraints."
)


def implicit_minimum(
    objective: Callable[..., Any],
    *,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    active_tol: float = 1e-6,
    linear_solver: SolverOption = AUTO,
    jacobian: Callable[..., Any] | None = None,
    has_aux: bool = False,
    external: bool = False,
    result_like: Any = None,
    rule: Rule = "jvp",
    on_failure: Policy = "raise",
    root_tol: float | None = 1e-3,
    derivative_tol: DerivativeTol = "auto",
    polish: bool = False,
    **unknown: Never,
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

    The other options are those of `implicit_root`. With no constraints `A` is the Hessian. With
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
    if "bounds" in unknown or "constraints" in unknown:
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
    if constrained and jacobian is not None:
        raise TypeError(
            "implicit_minimum has no option 'jacobian' when there are constraints. Leave it out."
        )
    settings = read_options(implicit_minimum, locals())

    def pose(name: str, options: Options, y: Any, call: SolverCall) -> Solution:
        cost = _scalar(call.bind(objective, "objective"))
        if not constrained:
            return single(*describe_call(name, options, y, call, gradient(cost), _ADVICE), y, call)
        equal, unequal = (_flat(call, role, fn) for role, fn in constraints.items())
        problem = Problem(cost, lambda y: (equal(y), unequal(y)))
        return _pose_constrained(name, options, y, call, problem, active_tol)

    return make_decorator("implicit_minimum", settings, pose)


def _pose_constrained(
    name: str, options: Options, own: Any, call: SolverCall, problem: Problem, active_tol: float
) -> Solution:
    leaves, treedef = read_root(name, own)
    y = treedef.unflatten(leaves)
    held, multipliers, verdict = find_active(problem, y, active_tol, options)
    # A boolean mask would shape the sparsity pattern, and each new active set would compile anew.
    weights = held.astype(multipliers.dtype)

    def conditions(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        y, multipliers = state
        pull = jnp.where(weights > 0, multipliers, 0)
        balance = gradient(lambda y: problem.cost(y) - jnp.sum(pull * problem.stacked(y)))(y)
        return balance, jnp.where(weights > 0, -problem.stacked(y), multipliers)

    system, point = describe(
        name,
        options,
        (y, multipliers),
        conditions,
        checks={**STANDARD_CHECKS, ActiveSetIsSound(): verdict},
        measured=len(leaves),
        advice=_CONSTRAINED_ADVICE,
    )
    return single(system, point, own, call, lambda state: state[0])


def _scalar(objective: Callable[[Any], Any]) -> Callable[[Any], jax.Array]:
    def cost(y: Any) -> jax.Array:
        with explaining_numpy(TRACED_ADVICE):
            value = objective(y)
        if not jax.tree_util.all_leaves([value]) or jnp.size(value) != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                "objective must return one real number, not "
                f"{jax.tree.map(jax.typeof, value)}. Sum its terms, and drop any aux."
            )
        return jnp.reshape(value, ())

    return cost


def _flat(
    call: SolverCall, role: str, constraint: Callable[..., Any] | None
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
