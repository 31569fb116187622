"""Factors that an external solver has handed over. They may be stale, or plain wrong."""

import functools
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base.devices import replicate
from implicit_jax._base.host.calls import host_call
from implicit_jax._linear.algebra import Operator, Vector
from implicit_jax._linear.condition import estimate
from implicit_jax._linear.fallback import Fallback, stages
from implicit_jax._linear.host.backend import HostFactors
from implicit_jax._linear.host.batch import sharing
from implicit_jax._linear.host.store import STORE, handle_of
from implicit_jax._linear.host.users import takes_trans
from implicit_jax._linear.iterative.matrix_free import weigh
from implicit_jax._linear.method import Advice, Factors, Goal, Known, Method, Traits
from implicit_jax._linear.solve import refine
from implicit_jax._linear.tolerances import SINGULAR_SHARE, singular_rtol


def after_given_factors(own: Method) -> Method:
    """`own`, for use only where the given factors stall."""
    if own.traits.entrywise or own.traits.pseudo_inverse:
        return own
    # The solver could factor `A`, so drop the shortcuts and prefer a factorisation.
    rest = sorted((m for m in stages(own) if not m.traits.optional), key=lambda m: m.traits.krylov)
    second = rest[0] if rest[0].traits.direct else functools.reduce(Fallback, rest)
    return Fallback(GivenFactors(second.traits.name, second.traits.advice), second)


@dataclass(frozen=True)
class GivenFactors(Method):
    """It declines factors that cannot show `A` to be regular.

    The last solver constant is their handle. `next_name` and `advice` belong to the next method.
    """

    next_name: str
    advice: Advice

    @property
    def traits(self) -> Traits:
        name = f"the solver's factors, then {self.next_name}"
        return Traits(name, advice=self.advice, calls_host=True, optional=True, screening=True)

    def factor(self, operator: Operator) -> Factors:
        """Estimate the condition by checked solves, which thereby test the factors both ways."""
        space, rtol = operator.domain, singular_rtol(operator.domain.nominal_size)
        weights = weigh(operator)._replace(usable=operator.solver_constants[-1].any())
        loose, misses = weights._replace(rtol=jnp.asarray(rtol, space.dtype)), []

        def solve(b: Vector, transpose: bool) -> Vector:
            solved = refine(self, operator, loose, b, transpose)
            misses.append(solved.miss)
            return solved.x

        found, error = estimate(solve, operator, weights)
        regular = jnp.maximum(found.condition * space.eps, error) <= SINGULAR_SHARE
        return weights._replace(
            known=Known(None, found.condition, found.gain, found.inverse_norm),
            usable=regular & (jnp.maximum(*misses) <= 2 * rtol),
        )

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        # The user's matrix acts on complex entries as such, not on their real parts.
        leaves = operator.domain.unpack(list(map(replicate, b)))
        rhs = jnp.concatenate(list(map(jnp.ravel, leaves)))
        solve = _solve_transposed if transpose else _solve
        (x,) = host_call(solve, [rhs], rhs, operator.solver_constants[-1], vectorized=True)
        parts = jax.lax.split(x, [leaf.size for leaf in leaves])
        shaped = [
            (part if jnp.iscomplexobj(leaf) else part.real).reshape(leaf.shape)
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        return operator.domain.adopt(operator.domain.pack(shaped)), 0


def keep_factors(thread: Hashable, call: bytes, number: int, made: Any, size: int) -> np.ndarray:
    """Store the factors that `thread` has made for one member of a call, and give their handle."""
    STORE.keep(thread, call, number, _Given(made, size))
    return handle_of(call, number)


class _Given(HostFactors):
    def __init__(self, made: Any, size: int) -> None:
        self.solve_one, self.takes_trans = getattr(made, "solve", made), takes_trans(made)
        # SuperLU reports its size. Otherwise assume a sparse LU on a mesh, or a small dense one.
        entries = getattr(made, "nnz", None)
        guess = max(2000 * size, min(8 * size**2, 2**24))
        self.size = 12 * int(entries) if isinstance(entries, int | np.integer) else guess

    @property
    def bytes(self) -> int:
        return 2**14 + self.size

    def solve(self, b: np.ndarray, transpose: bool, rtol: float) -> np.ndarray:
        # As a map on real parts, the transpose of a complex matrix is its adjoint.
        x = np.array(b.conj() if transpose else b, order="C")
        options = {"trans": "T" if transpose else "N"} if self.takes_trans else {}
        for row in x:
            if row.any():
                row[:] = np.reshape(self._solve_vector(row, options), len(row))
        return x.conj() if transpose else x

    def _solve_vector(self, b: np.ndarray, options: dict[str, str]) -> Any:
        try:
            return self.solve_one(b, **options)
        except TypeError:  # SuperLU in single precision refuses a double `b`.
            size, single = np.abs(b).max(), np.complex64 if np.iscomplexobj(b) else np.float32
            return size * self.solve_one((b / size).astype(single), **options)


def _solve_batch(transpose: bool, b: np.ndarray, handles: np.ndarray) -> list[np.ndarray]:
    """NaN for factors that raise or have left the store, so that the next method takes over."""

    def solve_member(member: list[np.ndarray], rhs_rows: np.ndarray) -> np.ndarray:
        try:
            x = STORE.use(member[0], lambda factors: factors.solve(rhs_rows, transpose, 0.0))
        except Exception as error:
            x = None
            warnings.warn(
                f"The factors given to with_factors could not solve for a vector of shape "
                f"{rhs_rows.shape[1:]}, like the flattened y, so A is factored again. They raised "
                f"{type(error).__name__}: {error}",
                RuntimeWarning,
                stacklevel=1,
            )
        return np.full(rhs_rows.shape, np.nan) if x is None else x

    return [sharing(solve_member, b, [handles])]


_solve, _solve_transposed = (functools.partial(_solve_batch, flag) for flag in (False, True))
