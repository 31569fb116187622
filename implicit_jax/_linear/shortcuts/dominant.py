"""A Jacobian on a regular grid: iterated inside XLA if its diagonal dominates, else factored.

An implicit time step usually has such a Jacobian. Dominance is known only at run time, so both
ways are compiled, and any solve that the iteration does not finish goes to the host.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base import on_mesh
from implicit_jax._base.members import any_member, member_count, only_where
from implicit_jax._linear.algebra import Operator, Pattern, Vector, peaks_and_sums
from implicit_jax._linear.direct.direct import measured
from implicit_jax._linear.host.host_sparse import HostSparse, OnPattern, Stored
from implicit_jax._linear.host.store import HANDLE_SHAPE
from implicit_jax._linear.method import SETTLED_SHARE, Factors, Findings, Method, Question
from implicit_jax._linear.shortcuts import chebyshev

_MAX_DIAGONALS = 27
# The diagonals may store this many numbers for each entry of the pattern.
_MAX_WASTE = 3
_ROUNDINGS = 8
# A matrix that is predicted to need more steps than this is factored at once.
_MAX_STEPS = 256
# What a factorisation and a substitution on the host cost, counted in steps of the iteration.
_FACTOR_STEPS, _SUBSTITUTION_STEPS = 500, 50


def is_stencil(pattern: Pattern) -> bool:
    count = len(pattern.offsets)
    compact = count <= _MAX_DIAGONALS and count * pattern.size <= _MAX_WASTE * len(pattern.rows)
    return compact and pattern.matrix.diagonal().all()


class _State(NamedTuple):
    """`handle` names the host's factors. It is zeros if there are none yet."""

    splitting: chebyshev.Splitting
    iterates: jax.Array
    handle: jax.Array


@dataclass(frozen=True)
class IterationFirst(Method):
    name = "Sparse"
    calls_host = True
    host: HostSparse

    @property
    def pattern(self) -> Pattern:
        assert self.host.pattern is not None
        return self.host.pattern

    @cached_property
    def offsets(self) -> list[int]:
        """The offsets of all diagonals but the main one."""
        return [k for k in self.pattern.offsets.tolist() if k]

    def for_many_solves(self) -> Method:
        return self.host

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        space, splitting = operator.domain, chebyshev.split(self._read(operator), self.offsets)
        # Only a clear margin shows that `A` is far from singular.
        iterates = 1 - splitting.radius > 2 * space.eps / SETTLED_SHARE
        iterates &= splitting.steps_to(space.eps) <= _MAX_STEPS
        factors, findings = Factors(jnp.zeros(HANDLE_SHAPE, jnp.uint32)), None
        if question is not None:
            residual = operator.residual()
            operator = dataclasses.replace(operator, residual=lambda: residual)
            findings = _bounds(operator, splitting, question)
            iterates &= findings.step <= question.step_limit(findings.root_size)
            iterates &= not question.thorough
            rows = 1 / jnp.abs(splitting.diagonals[0])
            factors = Factors(factors.data, *map(space.unflatten, (rows, jnp.ones_like(rows))))

        def on_host() -> tuple[Factors, Findings | None]:
            found = self.host.decompose_arrays(
                operator, OnPattern(self.pattern), [self._values(splitting)]
            )
            factors, findings = self.host.conclude(operator, found, question)
            return factors._replace(data=factors.data.handle), findings

        factors, findings = lax.cond(
            any_member(~iterates), on_host, lambda: on_mesh((factors, findings))
        )
        data = _State(splitting, iterates, factors.data)
        return factors._replace(data=data), findings

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        return self._iterate(self.host.solve, operator, factors, b, transpose, rtol)

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        return self._iterate(self.host.estimate, operator, factors, b, transpose, rtol)

    def _iterate(
        self,
        fallback: Callable[..., Vector],
        operator: Operator,
        factors: Factors,
        b: Vector,
        transpose: bool,
        rtol: float,
    ) -> Vector:
        space = operator.domain
        (splitting, iterates, handle), flat = factors.data, space.flatten(b)
        sides = jnp.maximum(member_count(flat) / member_count(splitting.radius), 1)
        x, solved = chebyshev.relax(
            splitting,
            self.offsets,
            flat,
            transpose,
            tolerance=max(rtol, _ROUNDINGS * space.eps),
            # Only a Newton step is asked for with `rtol`, and `y` cannot hold a smaller one.
            floor=space.eps / 4 * jnp.abs(space.flatten(operator.root)) if rtol else 0,
            max_steps=jnp.where(iterates, _FACTOR_STEPS / sides + _SUBSTITUTION_STEPS, 0),
        )

        def on_host() -> Vector:
            stored = Factors(
                Stored(handle, None, OnPattern(self.pattern), [self._values(splitting)])
            )
            return fallback(operator, stored, b, transpose)

        return only_where(~solved, on_host, space.unflatten(x))

    def _read(self, operator: Operator) -> jax.Array:
        rows = np.arange(self.pattern.size)
        stored = np.zeros((1 + len(self.offsets), len(rows)), bool)
        stored[self._places] = True
        columns = rows + np.where(stored, np.array([0, *self.offsets])[:, None], 0)
        values = self.host.read_at(operator, np.tile(rows, len(stored)), columns.ravel())
        return jnp.where(stored, values.reshape(stored.shape), 0)

    def _values(self, splitting: chebyshev.Splitting) -> jax.Array:
        places = np.ravel_multi_index(self._places, splitting.diagonals.shape).astype(np.int32)
        held = splitting.diagonals.ravel().at[places]
        return held.get(mode="promise_in_bounds", wrap_negative_indices=False)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Where among the diagonals each entry of the pattern lies."""
        rows, offsets = self.pattern.rows, self.pattern.columns - self.pattern.rows
        return np.where(offsets, 1 + np.searchsorted(self.offsets, offsets), 0), rows


def _bounds(operator: Operator, splitting: chebyshev.Splitting, question: Question) -> Findings:
    residual = operator.flat_residual()
    root_size, residual_size, scaled = peaks_and_sums(
        [measured(operator, question, operator.root), residual, residual / splitting.diagonals[0]]
    )
    bound = 1 / (1 - splitting.radius)
    zero = jnp.zeros_like(bound)
    return Findings(root_size, residual_size, bound * scaled, 2 * bound, zero, jnp.bool_(True))
