"""A Jacobian on a regular grid: iterated inside XLA if its diagonal dominates, else factored.

An implicit time step usually has such a Jacobian. Dominance is known only at run time, so both
ways are compiled, as a `Fallback` from this method to the host.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from implicit_jax._base import on_mesh
from implicit_jax._base.batching.members import any_member, member_count
from implicit_jax._linear.algebra import Operator, Pattern, Vector
from implicit_jax._linear.host.host_sparse import HostSparse, OnPattern, Stored
from implicit_jax._linear.host.store import HANDLE_SHAPE
from implicit_jax._linear.method import Factors, Goal, Known, Method, Traits
from implicit_jax._linear.shortcuts import chebyshev
from implicit_jax._linear.tolerances import SAFELY_REGULAR

_MAX_DIAGONALS = 27
# The diagonals may store this many numbers for each entry of the pattern.
_MAX_WASTE = 3
# The iteration stops at a componentwise backward error of this many `eps`.
_TARGET_ROUNDINGS = 8
# A matrix that is predicted to need more steps than this is factored at once.
_MAX_STEPS = 256
# What a factorisation and a substitution on the host cost, counted in steps of the iteration.
_FACTOR_STEPS, _SUBSTITUTION_STEPS = 500, 50


def is_stencil(pattern: Pattern) -> bool:
    count = len(pattern.offsets)
    compact = count <= _MAX_DIAGONALS and count * pattern.size <= _MAX_WASTE * len(pattern.rows)
    return compact and pattern.matrix.diagonal().all()


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Diagonals:
    """How a pattern is stored by diagonals, the main one first. Called, it builds the matrix."""

    pattern: Pattern

    @cached_property
    def offsets(self) -> list[int]:
        """The offsets of all diagonals but the main one."""
        return [k for k in self.pattern.offsets.tolist() if k]

    @cached_property
    def places(self) -> np.ndarray:
        """Where among the flattened diagonals each entry of the pattern lies."""
        rows, offsets = self.pattern.rows, self.pattern.columns - self.pattern.rows
        lines = np.where(offsets, 1 + np.searchsorted(self.offsets, offsets), 0)
        return lines * self.pattern.size + rows

    def __call__(self, diagonals: np.ndarray) -> scipy.sparse.csc_array:
        return OnPattern(self.pattern)(diagonals.take(self.places))


@dataclass(frozen=True)
class IfDominant(Method):
    """It shares the factors of `host`, which are postponed if the diagonal dominates."""

    traits = Traits("Sparse", optional=True)
    host: HostSparse

    @cached_property
    def _layout(self) -> _Diagonals:
        assert self.host.pattern is not None
        return _Diagonals(self.host.pattern)

    def factor(self, operator: Operator) -> Factors:
        space, layout = operator.domain, self._layout
        splitting = chebyshev.split(self._read(operator), layout.offsets)
        # Only a clear margin shows that `A` is far from singular.
        iterates = 1 - splitting.radius > 2 * space.eps / SAFELY_REGULAR
        iterates &= splitting.steps_to(space.eps) <= _MAX_STEPS
        arrays, rows = [splitting.diagonals.ravel()], 1 / jnp.abs(splitting.diagonals[0])

        def on_host() -> tuple[jax.Array, Vector, Vector]:
            made = self.host.factor_arrays(operator, layout, arrays)
            return made.data.handle, made.row_weights, made.column_weights

        later = jnp.zeros(HANDLE_SHAPE, jnp.uint32), *map(space.unflatten, (rows, 0 * rows + 1))
        handle, *weights = lax.cond(any_member(~iterates), on_host, lambda: on_mesh(later))
        return Factors(
            Stored(handle, layout, arrays),
            weights[0],
            weights[1],
            Known(inverse_bound=jnp.where(iterates, 2 / (1 - splitting.radius), jnp.inf)),
            usable=iterates,
            shortcut=splitting[1:],
        )

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        space, offsets = operator.domain, self._layout.offsets
        diagonals, flat = factors.data.arrays[0].reshape(-1, space.size), space.flatten(b)
        splitting = chebyshev.Splitting(diagonals, *factors.shortcut)
        rhs_count = jnp.maximum(member_count(flat) / member_count(splitting.radius), 1)
        assert factors.usable is not None
        x, solved = chebyshev.relax(
            splitting,
            offsets,
            flat,
            transpose,
            tolerance=max(goal.rtol, _TARGET_ROUNDINGS * space.eps),
            max_steps=factors.usable * (_FACTOR_STEPS / rhs_count + _SUBSTITUTION_STEPS),
        )
        return space.unflatten(jnp.where(solved, x, jnp.nan)), 0

    def _read(self, operator: Operator) -> jax.Array:
        layout, rows = self._layout, np.arange(operator.domain.size)
        stored = np.zeros((1 + len(layout.offsets), len(rows)), bool)
        stored.flat[layout.places] = True
        columns = rows + np.where(stored, np.array([0, *layout.offsets])[:, None], 0)
        values = self.host.read_at(operator, np.tile(rows, len(stored)), columns.ravel())
        return jnp.where(stored, values.reshape(stored.shape), 0)
