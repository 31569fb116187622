"""The solvers that build the whole of `A`."""

from dataclasses import dataclass
from typing import ClassVar

from implicit_jax._linear.algebra import Structure, require_memory
from implicit_jax._linear.direct import inverse
from implicit_jax._linear.direct.cholesky import CholeskyMethod
from implicit_jax._linear.direct.dense import DenseLU
from implicit_jax._linear.direct.diagonal import Division
from implicit_jax._linear.direct.reduced import Reduced
from implicit_jax._linear.direct.svd import PseudoInverse
from implicit_jax._linear.method import Choice, Method
from implicit_jax._linear.solvers.protocol import BuiltIn, require_count

_CHUNK_BYTES = 2**25


@dataclass(frozen=True, kw_only=True)
class Dense(BuiltIn):
    """Build `A` and factor it as `PA = LU`, in O(n³) time and O(n²) memory.

    A scalar is a division, and a tiny system is eliminated in line, which is several times
    faster than LAPACK under `vmap`.

    Args:
        chunk_size: The most columns of `A` to build at once. It bounds the memory that the
            residual's intermediate values take. `None` keeps each of them within 32 MB.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=ij.Dense(chunk_size=4))
        >>> print(jax.grad(lambda x: solve(jnp.ones(8), x).sum())(2.0).round(4))
        2.0
    """

    chunk_size: int | None = None

    def __post_init__(self) -> None:
        require_count("chunk_size", self.chunk_size)

    def _choose(self, structure: Structure) -> Choice:
        size, core = structure.domain.size, structure.core_size
        _require_fit("Dense()", structure, core)
        if core < size:
            method: Method = Reduced(core // 2, self.chunk_size or _chunk_size(structure))
            return Choice(method, f"LU of size {core}, with the other constraints eliminated")
        if size == 1 and structure.trusted:
            return Choice(Division(), "division")
        method = DenseLU(self.chunk_size or _chunk_size(structure), size, structure.trusted)
        return Choice(method, "unrolled LU" if size <= inverse.MAX_UNROLLED else "LU")


@dataclass(frozen=True)
class Cholesky(BuiltIn):
    """Build a symmetric definite `A`, positive or negative, and factor it as `±A = LLᵀ`.

    An indefinite `A` fails as `singular`. One that is too unsymmetric for iterative refinement to
    mend fails as `did not converge`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=ij.Cholesky())
        >>> print(jax.grad(lambda x: solve(jnp.ones(8), x).sum())(2.0).round(4))
        2.0
    """

    def _choose(self, structure: Structure) -> Choice:
        _require_fit("Cholesky()", structure)
        return Choice(CholeskyMethod(), "dense symmetric factors")


@dataclass(frozen=True)
class LeastSquares(BuiltIn):
    """Solve with the pseudo-inverse, `ẏ = -A⁺Bẋ`, from a dense singular value decomposition.

    It serves consistent systems with redundant equations, and singular ones, where it gives the
    derivative of least norm. An inconsistent system is a failure. To differentiate a
    least-squares *fit*, whose residual is not zero, use `implicit_minimum`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> def balance(y, k):  # three equations, two unknowns
        ...     return jnp.array([y[1] - k * y[0], k * y[0] - y[1], y.sum() - 1])
        >>> solve = ij.newton(balance, linear_solver=ij.LeastSquares())
        >>> print(jax.grad(lambda k: solve(jnp.ones(2), k)[0])(1.0).round(4))
        -0.25
    """

    _accepts_rectangular: ClassVar[bool] = True

    def _choose(self, structure: Structure) -> Choice:
        _require_fit("LeastSquares()", structure)
        return Choice(PseudoInverse(), "dense singular value decomposition")


def _chunk_size(structure: Structure) -> int | None:
    """Each column copies the residual's intermediates. Those of `y`'s size cost only about `A`."""
    space, value = structure.domain, structure.largest_value
    fitting = _CHUNK_BYTES // max(value * space.dtype.itemsize, 1)
    return None if fitting >= space.size or value <= 4 * space.size else max(fitting, 1)


def dense_bytes(structure: Structure, columns: int) -> int:
    """The memory for a matrix, its scaled copy and its factors."""
    return 3 * structure.outputs.size * columns * structure.domain.dtype.itemsize


def _require_fit(solver: str, structure: Structure, width: int | None = None) -> None:
    rows, columns = structure.outputs.size, width or structure.domain.size
    matrix_bytes = rows * columns * structure.domain.dtype.itemsize
    require_memory(
        dense_bytes(structure, columns),
        f"{solver} builds a {rows:,} × {columns:,} matrix of {matrix_bytes / 1e9:,.1f} GB, and",
        "Use linear_solver=ij.Sparse() if the Jacobian is sparse, ij.GMRES() if it is not, or "
        "leave the choice to ij.Auto().",
    )
