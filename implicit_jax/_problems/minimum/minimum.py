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
from implicit_jax._core.entry.options import read_options, require_function
from implicit_jax._core.entry.solution import describe_call, make_decorator, single
from implicit_jax._linear.solvers.protocol import require_tolerance
from implicit_jax._problems.minimum.bounds import as_pair
from implicit_jax._problems.minimum.constrained import pose_constrained
from implicit_jax._problems.minimum.problem import TRACED_ADVICE, gradient
from implicit_jax._problems.minimum.squares import with_smooth_squares

_ADVICE = " If the solver has bounds or constraints, pass bounds=, inequality= or equality= too."


def implicit_minimum(
    objective: Callable[..., Any],
    *,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    bounds: Any = None,
    active_tol: float | None = None,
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
    gauge: bool = False,
    conserved: Callable[..., Any] | None = None,
    budget: int | None = None,
    **unknown: Never,
) -> Decorator:
    """Make a minimiser of `objective(y, *args, **kwargs)` differentiable, to any order.

    It differentiates `∇f = Jᵀν` and `c = 0`, where `c` are the equalities and the active
    inequalities, and `J` is their Jacobian. The solver returns `y` alone, at any accuracy. The
    active set of the exact solution is found from it and verified, with the multipliers `ν`.
    Redundant constraints are accepted wherever the derivative of `y` is unique.

    At a constraint that is active with a zero multiplier, `y` has a kink. The result is then the
    derivative from one side, with the constraint held.

    Args:
        objective: JAX code that returns a real scalar.
        equality: `equality(y, *args, **kwargs) == 0`, a pytree of real arrays.
        inequality: `inequality(y, *args, **kwargs) >= 0`, a pytree of real arrays.
        bounds: `(lower, upper)`, or `bounds(*args, **kwargs)` that returns them. Each is a number
            or a pytree like `y`, and may be infinite or equal to the other.
        active_tol: A first guess holds the inequalities and bounds that are within this. `None`
            makes the guess in the problem's own units.

    The other options are those of `implicit_root`. With no constraints `A` is the Hessian. With
    `equality` or `inequality` it acts on pairs `(y, ν)`. Bounds add no unknowns.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> @ij.implicit_minimum(lambda y, p: (y - p) ** 2, inequality=lambda y, p: y - 1)
        ... def project(y0, p):
        ...     return jnp.maximum(p, 1.0)
        >>> print([abs(float(jax.grad(project, argnums=1)(0.0, p))) for p in (2.0, 0.0)])
        [1.0, 0.0]
    """
    require_function("objective", objective, "objective(y, *args)")
    if "constraints" in unknown:
        raise TypeError("implicit_minimum takes constraints as equality= and inequality=.")
    if not (bounds is None or callable(bounds)):
        as_pair(bounds)
    constraints = {"equality": equality, "inequality": inequality}
    for role, constraint in constraints.items():
        if constraint is not None:
            require_function(role, constraint, f"{role}(y, *args)")
    if active_tol != 0:
        require_tolerance("active_tol", active_tol)
    constrained = any(each is not None for each in (equality, inequality, bounds))
    if constrained and jacobian is not None:
        raise TypeError(
            "implicit_minimum has no option 'jacobian' with bounds or constraints. Leave it out."
        )
    if constrained and budget is not None:
        raise ValueError(
            "budget= cannot go with bounds or constraints, whose active set takes exact solves. "
            "Write a projected gradient step, and give the budget to implicit_fixed_point."
        )
    settings = read_options(implicit_minimum, locals(), None if constrained else "minimum")

    def pose(name: str, options: Options, y: Any, call: SolverCall) -> Solution:
        cost = _scalar(with_smooth_squares(call.bind(objective, "objective")))
        if not constrained:
            return single(*describe_call(name, options, y, call, gradient(cost), _ADVICE), y, call)
        flat = (None if fn is None else _flat(call, role, fn) for role, fn in constraints.items())
        return pose_constrained(name, options, y, call, cost, (*flat,), bounds, active_tol)

    return make_decorator("implicit_minimum", settings, pose)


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
    call: SolverCall, role: str, constraint: Callable[..., Any]
) -> Callable[[Any], jax.Array]:
    bound = with_smooth_squares(call.bind(constraint, role))

    def flat(y: Any) -> jax.Array:
        with explaining_numpy(TRACED_ADVICE):
            leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(bound(y))]
        if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
            raise TypeError(
                f"{role} must return real floating-point values. Write a == b or a >= b as a - b, "
                "and a complex constraint as its real and imaginary parts."
            )
        dtype = jnp.finfo(jnp.result_type(*jax.tree.leaves(y))).dtype
        return jnp.concatenate([jnp.zeros(0, dtype), *leaves], dtype=dtype)

    return flat
