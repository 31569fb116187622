"""A factorisation that the user brings, such as PARDISO or CHOLMOD."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from implicit_jax._base.programs.keys import Static
from implicit_jax._linear.algebra import Pattern
from implicit_jax._linear.host.backend import HostBackend, HostFactors, Kind, is_symmetric


@dataclass(frozen=True)
class UsersFactorisation(HostBackend):
    """`eps` is the precision that the entries were computed in."""

    factorize: Static
    eps: float

    @property
    def thread(self) -> Hashable:
        """A thread of its own, so that it may itself solve with any other back end."""
        return self.factorize

    def factor(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> HostFactors:
        pattern.require_full_rank()
        return _UsersFactors(self, matrix.astype(np.float64), pattern)


class _UsersFactors(HostFactors):
    kind = Kind.FACTORS

    def __init__(
        self, backend: UsersFactorisation, matrix: scipy.sparse.csc_array, pattern: Pattern
    ) -> None:
        super().__init__(matrix, pattern)
        self.backend, self.matrix, self.count = backend, matrix, 0
        self.made = self._make(matrix)

    @property
    def bytes(self) -> int:
        # Their size cannot be known, so take that of a sparse LU on a mesh.
        return super().bytes + 250 * self.count * self.matrix.nnz

    def solve(self, b: np.ndarray, transpose: bool, rtol: float) -> np.ndarray:
        solve = self._for_transpose if transpose else self._for_matrix
        x = np.array(b, np.float64, order="C")
        for row in x:
            # Copied at once, since the result may be a buffer that the next solve overwrites.
            row[:] = np.reshape(solve(row), len(row))
        return x

    def _make(self, matrix: Any) -> Any:
        # The user's code may change its matrix, and some libraries test for this very class.
        made = self.backend.factorize.value(scipy.sparse.csc_matrix(matrix, copy=True))
        if not callable(getattr(made, "solve", made)):
            raise TypeError(
                "factorize must return an object with solve(b, trans), or a function b -> x, not "
                f"{type(made).__name__}"
            )
        self.count += 1
        return made

    @cached_property
    def _for_matrix(self) -> Callable[[np.ndarray], Any]:
        if takes_trans(self.made):
            return partial(self.made.solve, trans="N")
        return getattr(self.made, "solve", self.made)

    @cached_property
    def _for_transpose(self) -> Callable[[np.ndarray], Any]:
        if takes_trans(self.made):
            return partial(self.made.solve, trans="T")
        symmetric = is_symmetric(self.matrix, self.backend.eps)
        made = self.made if symmetric else self._make(self.matrix.T)
        return getattr(made, "solve", made)


def takes_trans(made: Any) -> bool:
    if not hasattr(made, "solve"):
        return False
    try:
        return "trans" in inspect.signature(made.solve).parameters
    except (TypeError, ValueError):  # SciPy's own has no signature.
        return "trans" in (made.solve.__doc__ or "")
