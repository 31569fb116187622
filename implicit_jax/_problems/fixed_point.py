"""Fixed points."""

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
from implicit_jax._core.entry.options import read_options, require_function
from implicit_jax._core.entry.solution import describe_call, make_decorator, single


def implicit_fixed_point(
    step: Callable[..., Any],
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
    """Make a solver of `y = step(y, *args, **kwargs)` differentiable, to any order.

    The residual is `y - step(y, x)`, so `ẏ = (I - ∂step/∂y)⁻¹ (∂step/∂x) ẋ`. The step need not be
    a contraction. It may hold a projection or a proximal map, which is differentiated on the
    piece where `y` lies.

    Args:
        step: JAX code that returns a pytree like `y`.

    The other options are those of `implicit_root`, with `A = I - ∂step/∂y`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> def step(y, x):
        ...     return (y + x / y) / 2
        >>> @ij.implicit_fixed_point(step)
        ... def square_root(y0, x):
        ...     return jax.lax.fori_loop(0, 20, lambda _, y: step(y, x), y0)
        >>> print(f"{jax.grad(square_root, argnums=1)(1.0, 4.0):.4f}")
        0.2500
    """
    require_function("step", step, "step(y, *args)")
    settings = read_options(implicit_fixed_point, locals(), "fixed point")

    def pose(name: str, options: Options, y: Any, call: SolverCall) -> Solution:
        advance = call.bind(step, "step")
        system, point = describe_call(name, options, y, call, lambda y: _residual(y, advance(y)))
        return single(system, point, y, call)

    return make_decorator("implicit_fixed_point", settings, pose)


def _residual(y: Any, stepped: Any) -> Any:
    shapes = [
        (jax.tree.structure(tree), list(map(jnp.shape, jax.tree.leaves(tree))))
        for tree in (y, stepped)
    ]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "step must return the next y alone, with the structure and shapes of y: "
            f"{shapes[0][0]} with shapes {shapes[0][1]}. It returned {shapes[1][0]} with shapes "
            f"{shapes[1][1]}."
        )
    return jax.tree.map(jnp.subtract, y, stepped)
