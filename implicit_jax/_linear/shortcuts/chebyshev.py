"""A matrix of a few diagonals, and an iteration that solves with it if the main one dominates.

Write `A = D(I - J)`. If each row of `|J|` sums to at most `ρ < 1`, then `A` is regular and
`‖(I - J)⁻¹‖∞ ≤ 1 / (1 - ρ)` (Varah, 1975). Jacobi's iteration `x ← Jx + b` converges, and Chebyshev
acceleration (Golub and Varga, 1961), here with its limiting weight, speeds it up with no inner
products: a step is one pass over the diagonals.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base.batching.members import across_members, while_any
from implicit_jax._linear.algebra import peaks_and_sums, vectors

# Convergence tests begin after this fraction of the predicted steps, which is an overestimate.
_FIRST_TEST = 0.8


class Splitting(NamedTuple):
    """`A = D(I - J)`, and how to iterate with it.

    Attributes:
        diagonals: Row 0 is `D`, and row `1 + k` holds `A[i, i + offsets[k]]`.
        radius: `ρ`, or one if the diagonal does not dominate or `A` is not finite.
        weight: The iteration is `x ← weight (Jx + b) + (1 - weight) previous`.
        rate: The factor by which a step should shrink the error.
    """

    diagonals: jax.Array
    radius: jax.Array
    weight: jax.Array
    rate: jax.Array

    def steps_to(self, tolerance: float) -> jax.Array:
        """How many steps shrink the error by the factor `tolerance`, if the diagonal dominates."""
        return math.log(tolerance) / jnp.log(self.rate)


def split(diagonals: jax.Array, offsets: Sequence[int]) -> Splitting:
    diagonal, couplings = _parts(diagonals)
    # On a uniform grid the spectrum of `J` fills an ellipse, whose foci these products give.
    opposite = {-k: each for k, each in zip(offsets, _mirrored(couplings, offsets), strict=True)}
    loops = [
        each * opposite[k] for k, each in zip(offsets, couplings, strict=True) if k in opposite
    ]
    zeros = 0 * diagonal  # But NaN if that is infinite.
    radius, real, imaginary = peaks_and_sums(
        [
            sum(map(jnp.abs, couplings), jnp.where(diagonals[0] == 0, 1, zeros)),
            sum((jnp.sqrt(jnp.maximum(each, 0)) for each in loops), zeros),
            sum((jnp.sqrt(jnp.maximum(-each, 0)) for each in loops), zeros),
        ]
    )
    radius = jnp.minimum(radius, 1)
    focus_squared = jnp.minimum(real, radius) ** 2 - imaginary**2
    weight = 2 / (1 + jnp.sqrt(1 - focus_squared))
    rate = weight / 2 * (radius + jnp.sqrt(jnp.clip(radius**2 - focus_squared, 0, radius**2)))
    return Splitting(diagonals, radius, weight, rate)


def relax(
    splitting: Splitting,
    offsets: Sequence[int],
    b: jax.Array,
    transpose: bool,
    *,
    tolerance: float,
    max_steps: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Solve `Ax = b` or `Aᵀx = b`, and say whether that succeeded.

    Success is a componentwise backward error of at most `tolerance`, in the system with `I - J`.
    So small entries of `x` are as accurate as large ones, as after a factorisation.
    """
    (diagonal, couplings), weight = _parts(splitting.diagonals), splitting.weight
    if transpose:
        couplings, offsets = jnp.stack(_mirrored(couplings, offsets)), [-k for k in offsets]
    else:
        b = b / diagonal
    # Iterates carry a margin of zeros, so that each neighbour is a plain slice.
    size, margin = len(b), max(map(abs, offsets))

    def inner(x: jax.Array, offset: int = 0) -> jax.Array:
        return lax.slice(x, (margin + offset,), (margin + offset + size,))

    def terms(x: jax.Array) -> list[jax.Array]:
        return [b, *(each * inner(x, k) for each, k in zip(couplings, offsets, strict=True))]

    def three_steps(now: _Progress) -> _Progress:
        # After three, each iterate is back in its own buffer, so the loop copies none.
        x, previous, spare = now.x, now.previous, now.spare
        for _ in range(3):
            new = inner(previous) + weight * (sum(terms(x)) - inner(previous))
            x, previous, spare = lax.dynamic_update_slice(spare, new, (margin,)), x, previous
        return _Progress(x, previous, spare, now.steps + 3, now.pending)

    def unsolved(x: jax.Array) -> jax.Array:
        parts = [*terms(x), -inner(x)]
        excess = jnp.abs(sum(parts)) - tolerance * sum(map(jnp.abs, parts))
        return ~vectors.is_zero([jnp.maximum(excess, 0)])

    needed = splitting.steps_to(tolerance)
    wanted = (max_steps > 0) & (needed <= max_steps)

    def run_round(now: _Progress) -> _Progress:
        until = jnp.where(now.pending, jnp.maximum(_FIRST_TEST * needed, now.steps + 1), 0)
        until = across_members(until, functools.partial(jnp.max, initial=0))
        now = lax.while_loop(lambda now: now.steps < until, three_steps, now)
        # A converged member of a batch keeps iterating with the others, so it is tested again.
        return now._replace(pending=wanted & unsolved(now.x))

    zeros = jnp.zeros(size + 2 * margin, b.dtype)
    start = _Progress(zeros, zeros, zeros, jnp.zeros((), b.dtype), wanted)
    end = while_any(lambda now: now.pending & (now.steps < max_steps), run_round, start)
    x = inner(end.x)
    return x / diagonal if transpose else x, wanted & ~end.pending


class _Progress(NamedTuple):
    """The next iterate goes to `spare`. XLA does not vectorise an update that reads its target."""

    x: jax.Array
    previous: jax.Array
    spare: jax.Array
    steps: jax.Array
    pending: jax.Array


def _parts(diagonals: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`D`, with ones for any zeros, and the diagonals of `J`."""
    diagonal = jnp.where(diagonals[0] == 0, 1, diagonals[0])
    return diagonal, -diagonals[1:] / diagonal[None]


def _mirrored(couplings: jax.Array, offsets: Sequence[int]) -> list[jax.Array]:
    """The diagonals of `Jᵀ`, at the opposite offsets."""
    size, margin = couplings.shape[1], max(map(abs, offsets))
    padded = jnp.pad(couplings, [(0, 0), (margin, margin)])
    return [padded[row, margin - k : margin - k + size] for row, k in enumerate(offsets)]
