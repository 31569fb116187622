"""Roots: the problem type of which the others are special cases."""

from collections.abc import Callable
from typing import Any, Never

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
from implicit_jax._core.entry.options import read_options, require_function
from implicit_jax._core.entry.solution import describe_call, make_decorator, single

_ADVICE = " If far off: the residual is called with y first, and a fit needs implicit_minimum."


def implicit_root(
    residual: Callable[..., Any],
    *,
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
    """Make a solver of `residual(y, *args, **kwargs) = 0` differentiable, to any order.

    With `A = ∂r/∂y` and `B = ∂r/∂x` at the root, the derivative is `ẏ = -A⁻¹Bẋ`. In reverse it
    is `x̄ = -Bᵀu`, where `Aᵀu = ȳ`. The solver, `solve(y0, *args, **kwargs)`, runs once and is
    never differentiated. `x` is every array that the residual takes or closes over.

    Args:
        residual: JAX code that returns as many entries as `y` has, in any pytree. A keyword that
            it does not take goes to the solver alone.
        linear_solver: A built-in solver, a `LinearSolver`, or a function `(matvec, b) -> x`.
        jacobian: `jacobian(y, *args, **kwargs)` returns `A` over the flattened `y`, dense or
            `BCOO`, in place of AD.
        has_aux: The solver returns `(y, aux)`, and `aux` is a constant to AD.
        external: The solver is not JAX code. It gets NumPy arrays, also under `jit` and `vmap`.
        result_like: With `external`, arrays or `jax.ShapeDtypeStruct` like the solver's result,
            `aux` included. `None` means like `y0`.
        rule: `"jvp"` serves every mode. `"vjp"` serves reverse mode only; it works when the
            residual has only reverse rules, and keeps only `y` and `x` for the backward pass.
        on_failure: What happens when a derivative cannot be trusted: `"raise"`, `"warn"`, `"nan"`,
            `"ignore"`, or `"skip"`, which gives a failed member of a batch a zero derivative.
        root_tol: `y` counts as a root if the Newton step `A⁻¹r` is at most
            `root_tol * (1 + max|y|)`. `None` skips this check.
        derivative_tol: The relative change allowed in the derivative between `y` and the true
            root. Within it, the derivative is taken one Newton step on from `y`. `"auto"` is
            `max(0.02, 20 * root_tol)`, or `None` if `root_tol` is. `None` turns both off.
        polish: Refine the solver's answer by Newton steps, to working precision in every entry.
        gauge: The roots form a family, and the caller uses only what is the same along it.
            Forward mode gives a tangent of the family, and reverse mode verifies the claim.
        conserved: `conserved(y, *args, **kwargs)` gives quantities that the solver keeps from
            `y0`. They pick one root from a family, so the derivative reaches `y0`.
        budget: For training: an approximate derivative, from at most this many products with `A`
            or `Aᵀ` in each solve. Only values that are not finite are then failures. A root takes
            GMRES, a minimum CG, and a fixed point the Neumann series.

    Returns:
        A decorator. The decorated solver keeps its name, docstring and signature.

    Example:
        >>> import jax, scipy.optimize, implicit_jax as ij
        >>> def residual(y, x):
        ...     return y**3 + y - x
        >>> @ij.implicit_root(residual, external=True)
        ... def solve(y0, x):
        ...     return scipy.optimize.brentq(residual, -10, 10, args=(x,))
        >>> print(jax.grad(solve, argnums=1)(0.0, 2.0).round(4))
        0.25
    """
    require_function("residual", residual, "residual(y, *args)")
    settings = read_options(implicit_root, locals(), "root")

    def pose(name: str, options: Options, y: Any, call: SolverCall) -> Solution:
        bound = call.bind(residual, "residual")
        return single(*describe_call(name, options, y, call, bound, _ADVICE), y, call)

    return make_decorator("implicit_root", settings, pose)
