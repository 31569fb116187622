"""Direct solvers fitted to the Jacobian's pattern."""

from dataclasses import dataclass
from typing import Any

import scipy.sparse

from implicit_jax._linear.algebra import Structure, require_memory
from implicit_jax._linear.algebra.pattern import Pattern, over_real_parts, user_pattern
from implicit_jax._linear.direct.blocks import find_blocks
from implicit_jax._linear.direct.diagonal import Diagonal
from implicit_jax._linear.direct.tridiagonal import Tridiagonal
from implicit_jax._linear.host.backend import HostBackend
from implicit_jax._linear.host.banded import Banded
from implicit_jax._linear.host.host_sparse import HostSparse
from implicit_jax._linear.host.superlu import SuperLU
from implicit_jax._linear.method import Choice
from implicit_jax._linear.solvers.protocol import BuiltIn
from implicit_jax._structure import colour_columns

MAX_ENTRIES = 50_000_000
# The limit on colours times unknowns, which is the size of the products that read `A`.
_MAX_COLOURED_ENTRIES = 250_000_000
_MATRIX_FREE_ADVICE = "Use linear_solver=ij.GMRES(), or leave the choice to ij.Auto()."


@dataclass(frozen=True, init=False)
class Sparse(BuiltIn):
    """Read `A` from one product per colour of its pattern, and factor it to suit the pattern.

    Diagonal, tridiagonal and block-diagonal systems are solved inside XLA. All others go to
    SciPy's SuperLU, which is a host call under every failure policy.

    Args:
        pattern: Where `A` may be nonzero, over the flattened `y`: a boolean array, a SciPy sparse
            matrix or a `BCOO`. `None` detects it. A pattern that misses an entry is a failure.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> residual = lambda y, x: y**3 + 2 * y - jnp.roll(y, 1) - x
        >>> solve = ij.newton(residual, linear_solver=ij.Sparse())
        >>> print(f"{jax.grad(lambda x: solve(jnp.ones(100), x).sum())(2.0):.3f}")
        25.000
    """

    pattern: Pattern | None

    def __init__(self, pattern: Any = None) -> None:
        ready = pattern is None or isinstance(pattern, Pattern)
        object.__setattr__(self, "pattern", pattern if ready else user_pattern(pattern))

    def _detects(self, size: int) -> bool:
        return self.pattern is None

    def _choose(self, structure: Structure) -> Choice:
        if self.pattern is not None:
            pattern = over_real_parts(self.pattern, structure.outputs, structure.domain)
        elif (detected := structure.detect(MAX_ENTRIES)) is not None:
            pattern = Pattern.of(detected)
        elif structure.given == "sparse":
            return given_entries(structure)
        else:
            raise ValueError(
                f"Sparse() found no pattern with fewer than {MAX_ENTRIES:,} entries for these "
                f"{structure.domain.size:,} unknowns. If the residual indexes with traced arrays, "
                f"make them NumPy arrays or pass Sparse(pattern). {_MATRIX_FREE_ADVICE}"
            )
        choice = inside_xla(pattern, structure) or on_host(pattern, structure)
        if choice is None:
            raise ValueError(
                f"The Jacobian of these {pattern.size:,} unknowns has a row so full that reading "
                f"it takes over {_MAX_COLOURED_ENTRIES // pattern.size:,} products. Give its "
                f"entries as a BCOO with jacobian=. {_MATRIX_FREE_ADVICE}"
            )
        if choice.method.calls_host and pattern.size > 20_000:
            require_memory(
                4 * pattern.separator_size() ** 2,
                f"The sparse LU of these {pattern.size:,} unknowns fills in so much that it",
                _MATRIX_FREE_ADVICE,
            )
        return choice


def inside_xla(pattern: Pattern, structure: Structure) -> Choice | None:
    """A method with no host call, if the pattern has one."""
    if pattern.bandwidth == 0:
        return Choice(Diagonal(), "diagonal, 1 colour")
    if pattern.bandwidth == 1 and pattern.size > 2:
        return Choice(Tridiagonal(), "tridiagonal, 3 colours")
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


def on_host(pattern: Pattern, structure: Structure, *, banded: bool = False) -> Choice | None:
    """SuperLU or a banded LU, unless the pattern needs too many colours."""
    if structure.given == "sparse":
        return given_entries(structure)
    by_rows = structure.reverse_only and structure.given is None
    seeded = scipy.sparse.csr_array(pattern.matrix.T if by_rows else pattern.matrix)
    colours = colour_columns(seeded, max_colours=_MAX_COLOURED_ENTRIES // pattern.size)
    if colours is None:
        return None
    backend: HostBackend = Banded(pattern) if banded else SuperLU(pattern)
    how = "banded LU" if banded else "SuperLU"
    reason = f"{how}, {len(pattern.rows):,} entries, {colours.max() + 1} colours"
    return Choice(HostSparse(backend, pattern.size, pattern, by_rows, colours), reason)


def given_entries(structure: Structure) -> Choice:
    return Choice(HostSparse(SuperLU(), structure.domain.size), "SuperLU, on the entries given")
