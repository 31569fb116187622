"""A Krylov iteration on the host, preconditioned by algebraic multigrid."""

import functools
import importlib.util
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from implicit_jax._base.programs.keys import Snapshot
from implicit_jax._linear.algebra import Pattern
from implicit_jax._linear.host.backend import (
    HostBackend,
    HostFactors,
    Kind,
    asymmetry,
    is_symmetric,
)
from implicit_jax._linear.host.hierarchy import Hierarchy

MAX_STEPS = 1000
# Give up after this many steps plus twice the step at which the residual last fell tenfold.
_STAGNATION_STEPS = 40
# A larger residual is no longer put down to rounding: a singular matrix leaves one.
_MAX_ROUNDING_RESIDUAL = 1e-4
# SciPy's own stopping test is set out of reach, since a callback tests the true residual.
_UNREACHABLE_RTOL = 1e-17


def has_pyamg() -> bool:
    try:
        return importlib.util.find_spec("pyamg") is not None
    except (ImportError, ValueError):
        return False


@dataclass(frozen=True)
class AlgebraicMultigrid(HostBackend):
    direct = False
    near_nullspace: Snapshot | None = None
    rtol: float | None = None
    max_steps: int | None = None

    def name_for(self, pattern: Pattern | None) -> str:
        return "Multigrid"

    def factor(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> HostFactors:
        modes = None if self.near_nullspace is None else np.array(self.near_nullspace.array)
        return Multilevel(matrix.astype(np.float64, copy=False), pattern, modes, self.max_steps)


class Multilevel(HostFactors):
    """`SA = core + coupling`, where the `scales` `S` make the diagonal positive, and at most one.

    A boundary condition is a row with one entry. `coupling` holds the rest of those columns, which
    would make a symmetric matrix look unsymmetric.
    """

    kind = Kind.ITERATION

    def __init__(
        self,
        matrix: scipy.sparse.csc_array,
        pattern: Pattern,
        near_nullspace: np.ndarray | None,
        max_steps: int | None,
    ) -> None:
        super().__init__(matrix, pattern)
        self.max_steps = max_steps or MAX_STEPS
        # The set-up needs the most memory, so the arrays of these two steps are freed before it.
        self._split(matrix, pattern)
        self.symmetric = is_symmetric(self.core)
        if not self.symmetric:
            self._equalise_units()
        self.diagonal = self.core.diagonal()
        self.hierarchy = Hierarchy(self.core, self.symmetric, near_nullspace)

    def _split(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> None:
        diagonal = matrix.diagonal()
        if not diagonal.all():
            raise ValueError(
                f"multigrid needs a diagonal with no zeros, and {np.sum(diagonal == 0):,} are. "
                "Constraints give such zeros, and ij.Sparse() takes them"
            )
        # PyAMG's set-up has absolute thresholds. Scaling by a power of two is exact.
        self.scales = np.ldexp(np.sign(diagonal), -np.frexp(np.abs(diagonal).max())[1])
        rows, columns = pattern.rows, pattern.columns
        values = matrix.data * self.scales[rows]
        alone = np.bincount(rows[values != 0], minlength=pattern.size) == 1
        apart = alone[columns] & (rows != columns)
        self.coupling = scipy.sparse.coo_array(
            (values[apart], (rows[apart], columns[apart])), matrix.shape
        )
        kept = np.where(apart, 0, values), pattern.rows, matrix.indptr.astype(np.int32)
        self.core = scipy.sparse.csc_array(kept, matrix.shape).tocsr()
        self.core.eliminate_zeros()

    def _equalise_units(self) -> None:
        """Coarse levels add equations together, so those should be in the same units."""
        units = scipy.sparse.diags_array(1 / self.core.diagonal())
        if asymmetry(rescaled := units @ self.core).mean() < asymmetry(self.core).mean() / 2:
            self.core, self.coupling = rescaled.sorted_indices(), units @ self.coupling
            self.scales *= units.diagonal()

    @property
    def bytes(self) -> int:
        return super().bytes + self.hierarchy.bytes

    def solve(self, b: np.ndarray, transpose: bool, rtol: float) -> np.ndarray:
        return np.array([self.solve_one(rhs, transpose, rtol) for rhs in b.astype(np.float64)])

    def solve_one(self, b: np.ndarray, transpose: bool, rtol: float) -> np.ndarray:
        """NaN if the iteration stalls."""
        if transpose:
            weights = self.column_weights
        else:
            weights, b = self.row_weights / np.abs(self.scales), self.scales * b
        size = np.abs(weights * b).max()
        if size == 0 or not np.isfinite(size):
            return b * size
        b = b / size
        aim = rtol * np.linalg.norm(weights * b)
        if transpose:
            x = self._iterate(b, True, weights, aim, rtol)
            return size * self.scales * (x - self.coupling.T @ x / self.diagonal)
        return size * self._iterate(
            b - self.coupling @ (b / self.diagonal), False, weights, aim, rtol
        )

    def _iterate(
        self, b: np.ndarray, transpose: bool, weights: np.ndarray, aim: float, rtol: float
    ) -> np.ndarray:
        """Conjugate gradients if the matrix is symmetric, and BiCGStab if not or if they fail."""
        matrix = self.core.T if transpose and not self.symmetric else self.core
        cycle = functools.partial(self.hierarchy.cycle, transpose=transpose)
        as_operator = functools.partial(
            scipy.sparse.linalg.LinearOperator, matrix.shape, dtype=float
        )
        max_rounding = max(_MAX_ROUNDING_RESIDUAL, rtol) * aim / rtol
        # The least residual with its iterate, and the last tenfold gain with its step.
        best: tuple[Any, np.ndarray] = np.inf, np.zeros_like(b)
        last_gain: tuple[Any, int] = np.inf, 0
        steps = 0

        def monitor(x: np.ndarray) -> None:
            nonlocal best, steps, last_gain
            left, steps = np.linalg.norm(weights * (b - matrix @ x)), steps + 1
            rounding = 8 * np.finfo(float).eps * np.linalg.norm(weights * self.diagonal * x)
            if left <= max(aim, min(rounding, max_rounding)):
                raise _Stop(x)
            if left < best[0]:
                best = left, x.copy()
            if left < last_gain[0] / 10:
                last_gain = left, steps
            if (
                steps >= self.max_steps
                or steps > _STAGNATION_STEPS + 2 * last_gain[1]
                or not np.isfinite(left)
            ):
                raise _Stop(None)

        cg = functools.partial(scipy.sparse.linalg.cg, matrix, b, M=as_operator(cycle))
        # SciPy tests for a breakdown in absolute terms, so BiCGStab gets the weighted equations.
        bicgstab = functools.partial(
            scipy.sparse.linalg.bicgstab,
            as_operator(lambda x: weights * (matrix @ x)),
            weights * b,
            M=as_operator(lambda left: cycle(left / weights)),
        )
        # The recurrences drift from the true residual, so BiCGStab is restarted once.
        for method in [cg] * self.symmetric + [bicgstab] * 2:
            before, last_gain = best[0], (np.inf, steps // 2)
            try:
                monitor(method(best[1].copy(), rtol=_UNREACHABLE_RTOL, callback=monitor)[0])
            except _Stop as stop:
                if stop.solution is not None:
                    return stop.solution
            if steps >= self.max_steps or not best[0] < min(before, aim / rtol) / 10:
                break
        return np.full_like(b, np.nan)


class _Stop(Exception):
    def __init__(self, solution: np.ndarray | None) -> None:
        self.solution = solution
