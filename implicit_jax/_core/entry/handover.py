"""`with_factors`: storing an external solver's factors, and reusing them for derivatives."""

import contextvars
import dataclasses
import itertools
import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from implicit_jax._base.programs.reach import caller_of
from implicit_jax._core import Point, System
from implicit_jax._core.system import Unplanned
from implicit_jax._linear.algebra import Structure
from implicit_jax._linear.host.given import after_given_factors, keep_factors
from implicit_jax._linear.host.store import HANDLE_SHAPE
from implicit_jax._linear.host.worker import Worker, worker_for
from implicit_jax._linear.method import Choice
from implicit_jax._linear.solvers.protocol import BuiltIn

HANDLE = jax.ShapeDtypeStruct(HANDLE_SHAPE, np.uint32)

# When a thread ends, SciPy frees all factors that it made, even any that the user still holds.
_lasting_workers: set[Worker] = set()


@dataclass(frozen=True, eq=False)
class WithFactors:
    """What `with_factors` returns. It is a leaf to JAX."""

    y: Any
    factors: Any


def with_factors(y: Any, factors: Any) -> WithFactors:
    """Return this from an external solver in place of `y`, to hand over its factors of `A`.

    Derivatives then cost a few substitutions. The factors may be stale or of the other sign: each
    solve is refined against the true `A = ∂r/∂y`, which is factored only if that stalls.

    Args:
        y: The root. With `has_aux=True`, return the pair `(with_factors(y, factors), aux)`.
        factors: An object with SciPy's `solve(b, trans)`, or a function `b -> x` for a symmetric
            `A`. Both act on the flattened `y`.

    Example:
        >>> import jax, numpy as np, scipy.sparse, scipy.sparse.linalg, implicit_jax as ij
        >>> K = np.array([[2.0, 1.0], [0.0, 4.0]])
        >>> @ij.implicit_root(lambda y, load: K @ y - load, external=True)
        ... def solve(y0, load):
        ...     lu = scipy.sparse.linalg.splu(scipy.sparse.csc_array(K))
        ...     return ij.with_factors(lu.solve(load), lu)
        >>> print(jax.grad(lambda load: solve(np.zeros(2), load)[0])(np.ones(2)))
        [ 0.5   -0.125]
    """
    if isinstance(factors, type) or not callable(getattr(factors, "solve", factors)):
        raise TypeError(
            "with_factors(y, factors) needs an object with solve(b, trans), as from SciPy's splu, "
            f"or a function b -> x for a symmetric A, not {type(factors).__name__}. Wrap other "
            "factors, as in lambda b: scipy.linalg.cho_solve(factors, b)."
        )
    return WithFactors(y, factors)


def separated(result: Any, has_aux: bool) -> tuple[Any, Any]:
    """A solver's plain result, and its factors or `None`."""
    if isinstance(result, WithFactors):
        return result.y, result.factors
    if has_aux and isinstance(result, tuple | list) and result:
        y, factors = separated(result[0], False)
        if factors is not None:
            return getattr(type(result), "_make", type(result))((y, *result[1:])), factors
    return result, None


def thread_for(solver: Callable[..., Any], others: Sequence[Any]) -> Hashable | None:
    """The thread for a solver that may hand over factors, or `None` if it has no way to.

    Under `jit` the program is built before the solver has run, and one that can take factors is
    larger. So the solver's code is searched for the call, as are its static arguments, `others`.
    """
    return caller_of(with_factors, [solver, *others])


def keeping_factors(
    thread: Hashable, run: Callable[..., tuple[list[np.ndarray], Any]], roots: int
) -> Callable[..., list[np.ndarray]]:
    """Wrap `run` for one batched call, so that it stores its factors and returns a handle last.

    SciPy frees factors only on the thread that made them, so the solver itself runs on `thread`.
    The first `roots` results are `y`.
    """
    worker, call, numbers = worker_for(thread), os.urandom(12), itertools.count()
    _lasting_workers.add(worker)

    def member(*arrays: np.ndarray) -> list[np.ndarray]:
        results, factors = run(*arrays)
        if factors is None:
            return [*results, np.zeros(HANDLE.shape, HANDLE.dtype)]
        size = sum(each.size for each in results[:roots])
        return [*results, keep_factors(thread, call, next(numbers), factors, size)]

    context = contextvars.copy_context()
    return lambda *arrays: worker.run(lambda: context.run(member, *arrays))


def using_factors(system: System, point: Point, handle: jax.Array) -> tuple[System, Point]:
    """The system with the solver's factors as its first method, if they can serve."""
    # A family of roots has a singular `A`. Without both products, stale factors cannot be refined.
    if system.gauge or system.slack is not None or not all(map(system.supports, (False, True))):
        return system, point
    own = system.solver
    solver = (
        Unplanned(_AfterGivenFactors(own.solver), own.digests, own.known)
        if isinstance(own, Unplanned)
        else after_given_factors(own)
    )
    extras = point.extras._replace(solver=[*point.extras.solver, handle])
    return dataclasses.replace(system, solver=solver), point._replace(extras=extras)


@dataclass(frozen=True)
class _AfterGivenFactors(BuiltIn):
    solver: BuiltIn

    def _choose(self, structure: Structure) -> Choice:
        own, reason = self.solver._choose(structure)
        return Choice(after_given_factors(own), reason)
