"""A factorisation that the user brings, such as PARDISO or CHOLMOD."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from implicit_jax._base.keys import Static
from implicit_jax._linear.algebra import Pattern
from implicit_jax._linear.host.backend import HostBackend, HostFactors, Kind, is_symmetric


@dataclass(frozen=True)
class UsersFactorisation(HostBackend):
    factorize: Static

    def factor(self, matrix: scipy.sparse.csc_array, pattern: Pattern) -> HostFactors:
        pattern.require_full_rank()
        return _UsersFactors(self.factorize.value, matrix.astype(np.float64), pattern)


class _UsersFactors(HostFactors):
    kind = Kind.FACTORS

    def __init__(
        self, factorize: Callable[[Any], Any], matrix: scipy.sparse.csc_array, pattern: Pattern
    ) -> None:
        super().__init__(matrix, pattern)
        self.factorize, self.matrix = factorize, matrix
        self.made = self._make(matrix)
        # Their size cannot be known, so take that of a sparse LU on a mesh.
        self.bytes += 250 * matrix.nnz

    def solve(self, b: np.ndarray, transpose: bool, rtol: float) -> np.ndarray:
        solve = self._for_transpose if transpose else self._for_matrix
        return np.array([np.reshape(solve(side), len(side)) for side in b.astype(np.float64)])

    def _make(self, matrix: Any) -> Any:
        # The user's code may change its matrix, and some libraries test for this very class.
        made = self.factorize(scipy.sparse.csc_matrix(matrix, copy=True))
        if not callable(getattr(made, "solve", made)):
            raise TypeError(
                "factorize must return an object with solve(b, trans), or a function b -> x, not "
                f"{type(made).__name__}"
            )
        return made

    @cached_property
    def _for_matrix(self) -> Callable[[np.ndarray], Any]:
        if _takes_trans(self.made):
            return partial(self.made.solve, trans="N")
        return getattr(self.made, "solve", self.made)

    @cached_property
    def _for_transpose(self) -> Callable[[np.ndarray], Any]:
        if _takes_trans(self.made):
            return partial(self.made.solve, trans="T")
        made = self.made if is_symmetric(self.matrix) else self._make(self.matrix.T)
        return getattr(made, "solve", made)


def _takes_trans(made: Any) -> bool:
    if not hasattr(made, "solve"):
        return False
    try:
        return "trans" in inspect.signature(made.solve).parameters
    except (TypeError, ValueError):  # SciPy's own has no signature.
        return "trans" in (made.solve.__doc__ or "")
