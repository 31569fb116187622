"""The back end of `Auto`: multigrid where factors would fill in, and SuperLU where that stalls.

It chooses on the host, since with traced indices the pattern is known only there.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from implicit_jax._linear.algebra.pattern import PLANAR_SEPARATOR, Pattern
from implicit_jax._linear.host.backend import HostBackend, HostFactors, line_weights
from implicit_jax._linear.host.multigrid import MAX_STEPS, Multilevel, has_pyamg
from implicit_jax._linear.host.superlu import SuperLU

# Multigrid overtakes SuperLU on meshes of about these sizes, in three and in two dimensions.
MULTIGRID_MIN_3D, _MULTIGRID_MIN_2D = 8000, 400_000
# The largest `Pattern.separator_size` that is factored: by choice, and as a last resort.
MAX_SEPARATOR, MAX_SEPARATOR_AS_FALLBACK = 1000, 2500
# A diagonal entry is weak below this fraction of the largest in its row. Multigrid is tried only if
# the fraction of such rows is below the second number.
_WEAK_DIAGONAL, _MAX_WEAK_ROWS = 0.2, 1e-3
# What multigrid spends on one right-hand side, in steps.
_USUAL_STEPS = 15


def can_factor(pattern: Pattern, widest: float = MAX_SEPARATOR) -> bool:
    """Whether sparse LU is affordable. Separators much wider than planar ones make it slow."""
    affordable = max(widest, PLANAR_SEPARATOR * pattern.size**0.5)
    return pattern.bandwidth <= affordable or pattern.separator_size <= affordable


def suits_multigrid(pattern: Pattern) -> bool:
    """Whether this is a large mesh. A network has wider separators, and its levels fill in."""
    size = pattern.size
    if size < MULTIGRID_MIN_3D or pattern.bandwidth <= 64 or not has_pyamg():
        return False
    if np.count_nonzero(pattern.rows == pattern.columns) < size:
        return False
    if size >= _MULTIGRID_MIN_2D and pattern.bandwidth <= PLANAR_SEPARATOR * size**0.5:
        return 4 * pattern.bandwidth >= size**0.5
    width = pattern.separator_size
    narrowest = 0.25 if size >= _MULTIGRID_MIN_2D else PLANAR_SEPARATOR
    return narrowest * size**0.5 <= width <= 6 * size ** (2 / 3)


@dataclass(frozen=True)
class Adaptive(HostBackend):
    """It declines a matrix that does not suit multigrid and has separators over `widest`."""

    direct = False
    widest: float

    @property
    def optional(self) -> bool:
        return self.widest < np.inf

    def name_for(self, pattern: Pattern | None) -> str:
        return "Multigrid" if pattern is not None and suits_multigrid(pattern) else "Sparse"

    def factor(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> HostFactors:
        matrix = matrix.astype(np.float64, copy=False)
        if suits_multigrid(pattern):
            strength = np.abs(matrix.diagonal()) * line_weights(
                pattern.rows, matrix.data, pattern.size
            )
            if np.mean(strength < _WEAK_DIAGONAL) < _MAX_WEAK_ROWS:
                with contextlib.suppress(ValueError, RuntimeError, np.linalg.LinAlgError):
                    return _MultigridFirst(matrix, pattern)
        if can_factor(pattern, self.widest):
            return SuperLU().factor(matrix, pattern)
        return HostFactors(matrix, pattern)


class _MultigridFirst(Multilevel):
    def __init__(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> None:
        self.factorable = can_factor(pattern, MAX_SEPARATOR_AS_FALLBACK)
        # What a factorisation costs, counted in steps of multigrid.
        width = (
            pattern.bandwidth
            if pattern.bandwidth**2 <= 2 * pattern.size
            else pattern.separator_size
        )
        self.factor_steps = width**3 // (3 * matrix.nnz)
        budget = min(max(self.factor_steps, 2 * _USUAL_STEPS), MAX_STEPS)
        super().__init__(matrix, pattern, None, budget if self.factorable else None)
        if self.factorable:
            self.matrix, self.pattern = matrix.copy(), pattern
        self.factors: HostFactors | None = None

    @property
    def bytes(self) -> int:
        return super().bytes + (self.factors.bytes if self.factors else 0)

    def solve(self, b: np.ndarray, transpose: bool, rtol: float) -> np.ndarray:
        if not self.factorable:
            return super().solve(b, transpose, rtol)
        x, done = np.empty(b.shape), 0
        few = _USUAL_STEPS * len(b) <= 2 * max(self.factor_steps, 2 * _USUAL_STEPS)
        for rhs in b.astype(np.float64) if few and self.factors is None else ():
            x[done] = self.solve_one(rhs, transpose, rtol)
            if np.isfinite(rhs).all() and np.isnan(x[done]).any():
                break
            done += 1
        if done < len(b):
            self.factors = self.factors or SuperLU().factor(self.matrix, self.pattern)
            x[done:] = self.factors.solve(b[done:], transpose, rtol)
        return x
