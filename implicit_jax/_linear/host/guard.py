"""Running a back end so that its errors become our failures: NaN, and words for the message."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from implicit_jax._base.programs.program import cached
from implicit_jax._linear.algebra import Pattern
from implicit_jax._linear.host.backend import HostBackend, HostFactors, Kind

# Messages are fixed while tracing, so a run-time error is kept here, under its method's key.
_last_errors: OrderedDict[int, str] = OrderedDict()
_MAX_ERRORS = 256


@dataclass(frozen=True)
class LastError:
    """Formats as `words`, and then what the method with this `key` last raised."""

    key: int
    words: str = ""

    def __str__(self) -> str:
        error = _last_errors.get(self.key)
        return self.words + (f" The factorisation's last error was {error}." if error else "")


@dataclass(frozen=True)
class Maker:
    """Assembles and factors one member's matrix. `pattern` is `None` if it varies at run time."""

    backend: HostBackend
    assemble: Callable[..., scipy.sparse.csc_array]
    pattern: Pattern | None
    size: int
    error_key: int

    def __call__(self, *arrays: np.ndarray) -> HostFactors:
        matrix = None
        try:
            matrix = self.assemble(*arrays)
            pattern = self.pattern or _remembered(Pattern.of(matrix))
            if np.isfinite(matrix.data).all():
                return self.backend.factor(matrix, pattern)
        except Exception as error:
            self._note(error)
        failed = scipy.sparse.eye_array(self.size, format="csc") if matrix is None else matrix
        factors = HostFactors(failed, Pattern.of(failed))
        # Only a matrix that could not be built may yet be solved another way.
        factors.kind = Kind.NOTHING if matrix is None else Kind.FACTORS
        return factors

    def solve(
        self, factors: HostFactors, b: np.ndarray, transpose: bool, rtol: float
    ) -> np.ndarray:
        try:
            return factors.solve(b, transpose, rtol)
        except Exception as error:
            self._note(error)
            return np.full(b.shape, np.nan)

    def forget_errors(self) -> None:
        _last_errors.pop(self.error_key, None)

    def _note(self, error: Exception) -> None:
        _last_errors[self.error_key] = f"{type(error).__name__}: {str(error).strip():.300}"
        if len(_last_errors) > _MAX_ERRORS:
            _last_errors.popitem(last=False)


@cached(4)
def _remembered(pattern: Pattern) -> Pattern:
    """The first of all equal patterns, which holds what has been worked out about them."""
    return pattern
