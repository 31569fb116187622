"""A Jacobian on a regular grid: iterated inside XLA if its diagonal dominates, else factored.

An implicit time step usually has such a Jacobian. Dominance is known only at run time, so both
ways are compiled, and any solve that the iteration does not finish goes to the host.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base.devices import on_mesh
from implicit_jax._base.members import any_member, member_count, only_where
from implicit_jax._linear import stencil
from implicit_jax._linear.direct import measured
from implicit_jax._linear.host_store import HANDLE_SHAPE
from implicit_jax._linear.method import SETTLED_SHARE, Factors, Findings, Method, Question
from implicit_jax._linear.operator import Operator
from implicit_jax._linear.pattern import Pattern
from implicit_jax._linear.reductions import peaks_and_sums
from implicit_jax._linear.space import Vector
from implicit_jax._linear.superlu import SuperLU

_MAX_DIAGONALS = 27
# The most numbers in the diagonals, for each entry of the pattern.
_MAX_WASTE = 3
_ROUNDINGS = 8
# Costs, in steps of the iteration: the most to plan for, a factorisation, and a substitution.
_MAX_STEPS, _FACTOR_STEPS, _SUBSTITUTION_STEPS = 256, 500, 50


def is_stencil(pattern: Pattern) -> bool:
    count = len(pattern.offsets)
    compact = count <= _MAX_DIAGONALS and count * pattern.size <= _MAX_WASTE * len(pattern.rows)
    return compact and pattern.matrix.diagonal().all()


class _State(NamedTuple):
    """The last two are the host's state. Its `handle` is zeros if it has no factors yet."""

    splitting: stencil.Splitting
    iterates: jax.Array
    handle: jax.Array
    values: jax.Array


@dataclass(frozen=True)
class IterationFirst(Method):
    name: ClassVar[str] = "Sparse"
    calls_host: ClassVar[bool] = True
    host: SuperLU

    @property
    def pattern(self) -> Pattern:
        assert self.host.pattern is not None
        return self.host.pattern

    @cached_property
    def offsets(self) -> list[int]:
        """Of all diagonals but the main one."""
        return [k for k in self.pattern.offsets.tolist() if k]

    def for_many_solves(self) -> Method:
        return self.host

    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        space, entries = operator.domain, self.host.read(operator)
        diagonals = entries.values.at[self._sources].get(
            mode="fill", fill_value=0, wrap_negative_indices=False
        )
        splitting = stencil.split(diagonals, self.offsets)
        # Only a clear margin shows that `A` is far from singular.
        iterates = 1 - splitting.radius > 2 * space.eps / SETTLED_SHARE
        iterates &= splitting.steps_to(space.eps) <= _MAX_STEPS
        factors, findings = Factors(jnp.zeros(HANDLE_SHAPE, jnp.uint32)), None
        if question is not None:
            residual = operator.residual()
            operator = dataclasses.replace(operator, residual=lambda: residual)
            findings = _bounds(operator, splitting, question)
            iterates &= findings.step <= question.step_limit(findings.root_size)
            iterates &= not question.sharp
            rows = 1 / jnp.abs(splitting.diagonal)
            factors = Factors(factors.state, *map(space.unflatten, (rows, jnp.ones_like(rows))))

        def on_host() -> tuple[Factors, Findings | None]:
            found = self.host.decompose_entries(entries)
            factors, findings = self.host.conclude(operator, found, question)
            return factors._replace(state=factors.state[0]), findings

        factors, findings = lax.cond(
            any_member(~iterates), on_host, lambda: on_mesh((factors, findings))
        )
        state = _State(splitting, iterates, factors.state, entries.values)
        return factors._replace(state=state), findings

    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        space = operator.domain
        (splitting, iterates, *factored), flat = factors.state, space.flatten(b)
        sides = jnp.maximum(member_count(flat) / member_count(splitting.radius), 1)
        x, solved = stencil.relax(
            splitting,
            self.offsets,
            flat,
            transpose,
            tolerance=max(rtol, _ROUNDINGS * space.eps),
            # Only Newton's method gives `rtol`, and `y` cannot hold a smaller correction.
            floor=space.eps / 4 * jnp.abs(space.flatten(operator.root)) if rtol else 0,
            max_steps=jnp.where(iterates, _FACTOR_STEPS / sides + _SUBSTITUTION_STEPS, 0),
        )
        x = only_where(~solved, lambda: self.host.solve_flat(factored, flat, transpose), x)
        return space.unflatten(x)

    @cached_property
    def _sources(self) -> np.ndarray:
        """The entry at each place of each diagonal, the main one first. Gaps point past the end."""
        rows, offsets = self.pattern.rows, [0, *self.offsets]
        sources = np.full((len(offsets), self.pattern.size), len(rows), np.int32)
        for line, offset in zip(sources, offsets, strict=True):
            (entries,) = np.nonzero(self.pattern.columns - rows == offset)
            line[rows[entries]] = entries
        return sources


def _bounds(operator: Operator, splitting: stencil.Splitting, question: Question) -> Findings:
    residual = operator.flat_residual()
    root_size, residual_size, scaled = peaks_and_sums(
        [measured(operator, question, operator.root), residual, residual / splitting.diagonal]
    )
    bound = 1 / (1 - splitting.radius)
    zero = jnp.zeros_like(bound)
    return Findings(root_size, residual_size, bound * scaled, 2 * bound, zero, jnp.bool_(True))
