"""The solvers that need only products with `A`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from implicit_jax._linear.algebra import Structure, require_memory
from implicit_jax._linear.iterative.bicgstab import BiCGStabMethod
from implicit_jax._linear.iterative.cg import CGMethod
from implicit_jax._linear.iterative.gmres import GMRESMethod
from implicit_jax._linear.method import Choice
from implicit_jax._linear.solvers.protocol import BuiltIn, require_count, require_rtol


@dataclass(frozen=True, kw_only=True)
class _KrylovSolver(BuiltIn):
    _accepts_symbolic = True
    rtol: float | None = None
    max_steps: int | None = None
    preconditioner: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        require_rtol(self.rtol)
        require_count("max_steps", self.max_steps)
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError(
                "preconditioner must be a function v -> A⁻¹v (approximately), not "
                f"{type(self.preconditioner).__name__}. For a matrix M, pass lambda v: M @ v."
            )


@dataclass(frozen=True, kw_only=True)
class CG(_KrylovSolver):
    """Conjugate gradients: solve `Ax = b` from products alone, for a symmetric definite `A`.

    Args:
        rtol: Stop at `‖Ax - b‖ ≤ rtol ‖b‖`. `None` is 1e-10 in float64 and 2e-6 in float32.
        max_steps: The most iterations. `None` is `10n + 100`, up to 20,000.
        preconditioner: A symmetric definite approximation `v -> A⁻¹v`, on pytrees like `y`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> solver = ij.CG(preconditioner=lambda v: v / 4)
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=solver)
        >>> print(jax.grad(lambda x: solve(jnp.ones(8), x).sum())(2.0).round(4))
        2.0
    """

    def _choose(self, structure: Structure) -> Choice:
        return Choice(CGMethod(self.rtol, self.max_steps), "matrix-free")


@dataclass(frozen=True, kw_only=True)
class BiCGStab(_KrylovSolver):
    """BiCGStab: solve `Ax = b` from products alone, for any `A`, in the memory of a few vectors.

    It is often the fastest matrix-free method, but it can stall where `GMRES` does not.

    Args:
        rtol: Stop at `‖Ax - b‖ ≤ rtol ‖b‖`. `None` is 1e-10 in float64 and 2e-6 in float32.
        max_steps: The most iterations, of two products each. `None` is `10n + 100`, up to 20,000.
        preconditioner: An approximation `v -> A⁻¹v`, on pytrees like `y`; transposed for `Aᵀ`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> residual = lambda y, x: y**3 + 2 * y - jnp.roll(y, 1) - x
        >>> solve = ij.newton(residual, linear_solver=ij.BiCGStab())
        >>> print(jax.grad(lambda x: solve(jnp.ones(8), x).sum())(2.0).round(4))
        2.0
    """

    def _choose(self, structure: Structure) -> Choice:
        return Choice(BiCGStabMethod(self.rtol, self.max_steps), "matrix-free")


@dataclass(frozen=True, kw_only=True)
class GMRES(_KrylovSolver):
    """GMRES: solve `Ax = b` from products alone, for any `A`, with a residual that never grows.

    Args:
        rtol: Stop at `‖Ax - b‖ ≤ rtol ‖b‖`. `None` is 1e-10 in float64 and 2e-6 in float32.
        max_steps: The most iterations over all restarts. `None` is `10n + 100`, up to 20,000.
        preconditioner: An approximation `v -> A⁻¹v`, on pytrees like `y`; transposed for `Aᵀ`.
        restart: How many vectors like `y` to keep. More is sturdier. `None` is 50.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> residual = lambda y, x: y**3 + 2 * y - jnp.roll(y, 1) - x
        >>> solve = ij.newton(residual, linear_solver=ij.GMRES(restart=5))
        >>> print(jax.grad(lambda x: solve(jnp.ones(8), x).sum())(2.0).round(4))
        2.0
    """

    restart: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("restart", self.restart)

    def _choose(self, structure: Structure) -> Choice:
        space, size = structure.domain, structure.domain.nominal_size
        restart = min(self.restart or 50, size, self.max_steps or size)
        require_memory(
            (restart + 1) * (size + 2 * restart) * space.dtype.itemsize,
            f"GMRES with restart={restart:,} on {size:,} unknowns",
            "Lower restart, or use ij.BiCGStab().",
        )
        method = GMRESMethod(self.rtol, self.max_steps, restart)
        return Choice(method, f"matrix-free, restarted every {restart} steps")
