"""The solvers that work on the entries of a sparse Jacobian.

The entries are read by column colouring (Curtis, Powell and Reid, 1974).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from implicit_jax._base.programs.keys import Snapshot, Static
from implicit_jax._linear.algebra import Structure, require_memory
from implicit_jax._linear.algebra.pattern import Pattern, over_real_parts, user_pattern
from implicit_jax._linear.direct.blocks import find_blocks
from implicit_jax._linear.direct.diagonal import Diagonal
from implicit_jax._linear.direct.tridiagonal import Tridiagonal
from implicit_jax._linear.host.backend import HostBackend
from implicit_jax._linear.host.host_sparse import HostSparse
from implicit_jax._linear.host.multigrid import AlgebraicMultigrid, has_pyamg
from implicit_jax._linear.host.pieces import MAX_ENTRIES, MAX_PRODUCT_ENTRIES
from implicit_jax._linear.host.superlu import SuperLU
from implicit_jax._linear.host.users import UsersFactorisation
from implicit_jax._linear.method import Choice
from implicit_jax._linear.solvers.protocol import BuiltIn, require_count, require_rtol
from implicit_jax._structure import colour_columns

_USUAL_ENTRIES_PER_ROW = 64
# Past this many colours, reading `A` in pieces is tried first.
_USUAL_COLOURS = 32
_MATRIX_FREE_ADVICE = "Use linear_solver=ij.GMRES(), or leave the choice to ij.Auto()."


@dataclass(frozen=True, init=False)
class Sparse(BuiltIn):
    """Read `A` from one product per colour of its pattern, and factor it to suit the pattern.

    Diagonal, tridiagonal and block-diagonal systems are solved inside XLA. All others go to
    SciPy's SuperLU, which is a host call under every failure policy.

    Args:
        pattern: Where `A` may be nonzero, over the flattened `y`: a boolean array, a SciPy sparse
            matrix or a `BCOO`. `None` detects it. If it misses entries, iterative refinement
            removes the error, or the solve is reported as a failure.
        factorize: Takes SuperLU's place, for every pattern. It gets `A` as a float64 `csc_matrix`,
            and returns an object with SciPy's `solve(b, trans)`, or a function `b -> x`. With a
            function, `Aᵀ` is factored apart unless `A` is symmetric. Its answers are checked.
            Each call must return factors of its own, since several are in use at once; `solve`
            may return the same buffer each time. All calls run on one thread, one at a time, and
            must not solve with this same `factorize`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> residual = lambda y, x: y**3 + 2 * y - jnp.roll(y, 1) - x
        >>> solve = ij.newton(residual, linear_solver=ij.Sparse())
        >>> print(f"{jax.grad(lambda x: solve(jnp.ones(100), x).sum())(2.0):.3f}")
        25.000
    """

    pattern: Pattern | None
    factorize: Callable[[Any], Any] | None

    def __init__(
        self, pattern: Any = None, *, factorize: Callable[[Any], Any] | None = None
    ) -> None:
        if not (factorize is None or callable(factorize)):
            raise TypeError(
                "factorize must be a function of a SciPy matrix, such as scipy.sparse.linalg.splu, "
                f"not {type(factorize).__name__}."
            )
        object.__setattr__(self, "pattern", _read_pattern(pattern))
        object.__setattr__(self, "factorize", factorize)

    def __hash__(self) -> int:
        return hash(self.pattern)  # The user's `factorize` need not be hashable.

    def _detects(self, size: int) -> bool:
        return self.pattern is None

    def _choose(self, structure: Structure) -> Choice:
        pattern = _pattern_for("Sparse", self.pattern, structure)
        if self.factorize is not None:
            backend = UsersFactorisation(Static(self.factorize), structure.domain.eps)
            return _require_reading(pattern, structure, backend, "the user's factorisation")
        structure = replace(structure, trusted=structure.trusted and self.pattern is None)
        choice = pattern and inside_xla(pattern, structure)
        choice = choice or _require_reading(pattern, structure, SuperLU(), "SuperLU")
        if pattern and choice.method.traits.calls_host and pattern.size > 20_000:
            require_memory(
                4 * pattern.separator_size**2,
                f"The sparse LU of these {pattern.size:,} unknowns fills in so much that it",
                "Use linear_solver=ij.Multigrid(), or leave the choice to ij.Auto().",
            )
        return choice


@dataclass(frozen=True, init=False)
class Multigrid(BuiltIn):
    """A Krylov iteration on the host, preconditioned by PyAMG: for large meshes, in linear time.

    Scalar problems get classical coarsening, and systems such as elasticity get smoothed
    aggregation, with the number of unknowns at a node read from the pattern. One set-up serves
    every solve with `A` and `Aᵀ`.

    Args:
        pattern: As for `Sparse`.
        near_nullspace: Vectors that `A` nearly annihilates, such as the rigid motions of a body:
            a concrete array with the entries of `y` on its leading axes and the vectors on its
            last.
        rtol: Stop at `‖Ax - b‖ ≤ rtol ‖b‖`. `None` is 1e-10 in float64 and 1e-7 in float32.
        max_steps: The most iterations. `None` is 1,000. One that stalls stops sooner.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> residual = lambda y, x: y**3 + 2 * y - jnp.roll(y, 1) - jnp.roll(y, -1) + y - x
        >>> solve = ij.newton(residual, linear_solver=ij.Multigrid())
        >>> print(f"{jax.grad(lambda x: solve(jnp.ones(1000), x).mean())(2.0):.3f}")
        0.250
    """

    pattern: Pattern | None
    near_nullspace: Snapshot | None
    rtol: float | None
    max_steps: int | None

    def __init__(
        self,
        pattern: Any = None,
        *,
        near_nullspace: Any = None,
        rtol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        if not has_pyamg():
            raise ImportError(
                "Multigrid needs PyAMG: pip install pyamg. Without it, use ij.Auto() or "
                "ij.Sparse()."
            )
        require_rtol(rtol)
        require_count("max_steps", max_steps)
        options = (_read_pattern(pattern), _read_modes(near_nullspace), rtol, max_steps)
        for name, value in zip(
            ("pattern", "near_nullspace", "rtol", "max_steps"), options, strict=True
        ):
            object.__setattr__(self, name, value)

    def _detects(self, size: int) -> bool:
        return self.pattern is None

    def _choose(self, structure: Structure) -> Choice:
        modes, size = self.near_nullspace, structure.domain.size
        if modes is not None:
            shape = modes.shape
            if size not in (np.prod(shape), np.prod(shape[:-1])):
                raise ValueError(
                    f"near_nullspace has shape {shape}, but y has {size:,} real unknowns. Give the "
                    f"vectors as the columns of an array of shape ({size}, k)."
                )
            modes = Snapshot.of(modes.array.reshape(size, -1))
        backend = AlgebraicMultigrid(modes, self.rtol, self.max_steps)
        return _require_reading(
            _pattern_for("Multigrid", self.pattern, structure), structure, backend, "PyAMG"
        )


def _read_pattern(pattern: Any) -> Pattern | None:
    return pattern if pattern is None or isinstance(pattern, Pattern) else user_pattern(pattern)


def _read_modes(modes: Any) -> Snapshot | None:
    if modes is None or isinstance(modes, Snapshot):
        return modes
    try:
        array = np.asarray(modes, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "near_nullspace must be a concrete real array, made outside jit."
        ) from error
    if not (array.size and np.isfinite(array).all()):
        raise ValueError("near_nullspace must hold finite vectors. Pass None to have them guessed.")
    return Snapshot.of(array)


def usual_pattern(structure: Structure) -> Pattern | None:
    """The pattern, if it is as sparse as that of a mesh."""
    detected = structure.detect(min(_USUAL_ENTRIES_PER_ROW * structure.domain.size, MAX_ENTRIES))
    return None if detected is None else Pattern.of(detected)


def _pattern_for(solver: str, given: Pattern | None, structure: Structure) -> Pattern | None:
    """`None` if the positions of the entries come at run time."""
    if given is not None:
        return over_real_parts(given, structure.outputs, structure.domain)
    if (usual := usual_pattern(structure)) or structure.can_cut(False):
        return usual
    if (detected := structure.detect(MAX_ENTRIES)) is not None:
        return Pattern.of(detected)
    if structure.given == "sparse":
        return None
    raise ValueError(
        f"{solver}() found no pattern with fewer than {MAX_ENTRIES:,} entries for these "
        f"{structure.domain.size:,} unknowns. If the residual indexes with traced arrays inside a "
        f"loop, make them NumPy arrays or pass {solver}(pattern). {_MATRIX_FREE_ADVICE}"
    )


def _require_reading(
    pattern: Pattern | None, structure: Structure, backend: HostBackend, how: str
) -> Choice:
    if choice := on_host(pattern, structure, backend, how):
        return choice
    size = structure.domain.size
    raise ValueError(
        f"The Jacobian of these {size:,} unknowns has a row so full that reading it takes over "
        f"{MAX_PRODUCT_ENTRIES // size:,} products. Give its entries as a BCOO with jacobian=. "
        + _MATRIX_FREE_ADVICE
    )


def inside_xla(pattern: Pattern, structure: Structure) -> Choice | None:
    """A method with no host call, if the pattern has one."""
    if pattern.bandwidth == 0:
        return Choice(Diagonal(structure.trusted), "diagonal, 1 colour")
    if pattern.bandwidth == 1 and pattern.size > 2:
        return Choice(Tridiagonal(structure.trusted), "tridiagonal, 3 colours")
    if (blocks := find_blocks(pattern)) is None:
        return None
    count = sum(count for count, _ in blocks.rows.shapes)
    require_memory(
        3 * pattern.size * blocks.largest * structure.domain.dtype.itemsize,
        f"Factoring {count:,} blocks of size up to {blocks.largest:,}",
        _MATRIX_FREE_ADVICE,
    )
    size = blocks.largest
    return Choice(blocks, f"block-diagonal, {count:,} blocks of size up to {size}, {size} colours")


def on_host(
    pattern: Pattern | None, structure: Structure, backend: HostBackend, how: str
) -> Choice | None:
    """`backend` with a way to read `A`, unless there is none. `how` describes the back end."""
    at_run_time = HostSparse(backend, size=structure.domain.size)
    if structure.given == "sparse":
        return Choice(at_run_time, f"{how}, on the entries given")
    costly = pattern is None or np.bincount(pattern.rows).max(initial=0) > _USUAL_COLOURS
    if costly and structure.can_cut(pattern is not None):
        return Choice(at_run_time, f"{how}, in pieces that are joined at run time")
    if pattern is None:
        return None
    by_rows = structure.reverse_only and structure.given is None
    seeded = scipy.sparse.csr_array(pattern.matrix.T if by_rows else pattern.matrix)
    colours = colour_columns(seeded, max_colours=MAX_PRODUCT_ENTRIES // pattern.size)
    if colours is None:
        return None
    reason = f"{how}, {len(pattern.rows):,} entries, {colours.max() + 1} colours"
    return Choice(HostSparse(backend, pattern, by_rows, colours), reason)
