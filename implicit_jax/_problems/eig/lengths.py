"""Keeping the length and the phase that the solver gave each vector."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import is_tracer, stopped
from implicit_jax._base.programs.order import derivative_order
from implicit_jax._core import Cause, Policy, Verdict
from implicit_jax._core.failures import Reporter
from implicit_jax._problems.eig.pencil import Pairs, Pencil, change_in, epsilon

# A vector whose squared length is further than this from one was not normalised in that norm.
_UNIT_TOL = 1e-2
_AMBIGUOUS = (
    "both ‖v‖₂ and vᴴBv are one, and B is differentiated, so the vectors do not show which of them "
    'the solver keeps. The derivative keeps ‖v‖₂. Pass normalize="B" or normalize="euclidean".'
)


class Norm(NamedTuple):
    """`by_b` says whether `vᴴBv` is kept. It is `None` if `‖v‖₂` is known to be kept."""

    pencil: Pencil
    by_b: Any

    def duals(self, rows: jax.Array) -> jax.Array:
        """The `w` for which `wᴴv` is the squared length that is kept."""
        if self.by_b is None:
            return rows
        both = self.pencil.times_b(rows) + self.pencil.times_b(rows, adjoint=True)
        return jnp.where(self.by_b, both / 2, rows)


def choose_norm(name: str, policy: Policy, normalize: str, pencil: Pencil, pairs: Pairs) -> Norm:
    if pencil.B is None or normalize == "euclidean":
        return Norm(pencil, None)
    if normalize == "B":
        return Norm(pencil, True)
    by_b, ambiguous = _read_norm(stopped(pencil), pairs)
    entries = jax.tree.leaves(pencil.B)[0]
    # Under these policies the checks make no host call.
    no_host = policy in ("nan", "skip") and is_tracer(by_b)
    if is_tracer(entries) and policy != "ignore" and not no_host:
        ambiguous &= derivative_order(entries) > 0
        verdict = Verdict.of(ambiguous, Cause.AMBIGUOUS_NORM, jnp.zeros(()))
        reporter = Reporter("warn", name, (), ((Cause.AMBIGUOUS_NORM, _AMBIGUOUS),))
        by_b = reporter.enforce(verdict, [by_b.astype(jnp.float32)])[0] > 0
    return Norm(pencil, by_b)


@jax.jit
def _read_norm(pencil: Pencil, pairs: Pairs) -> tuple[jax.Array, jax.Array]:
    """Whether `vᴴBv` alone is one, and whether both norms are."""
    rows = pairs.rows * pairs.vector_units[:, None]

    def deviation(images: jax.Array) -> jax.Array:
        squares = jnp.sum(jnp.conj(rows) * images, axis=1).real
        return jnp.where(pairs.valid, jnp.abs(squares - 1), 0).max()

    plain, weighted = deviation(rows), deviation(pencil.times_b(rows) * pencil.b_size)

    def fits(own: jax.Array, other: jax.Array) -> jax.Array:
        return (own <= _UNIT_TOL) & (own <= 8 * other + 16 * epsilon(rows))

    is_plain, is_weighted = fits(plain, weighted), fits(weighted, plain)
    return is_weighted & ~is_plain, is_weighted & is_plain & pairs.valid.any()


@jax.jit
def normalised(
    norm: Norm, pairs: Pairs, rows: jax.Array, rigid: jax.Array | None = None
) -> jax.Array:
    """`rows`, with the lengths and the phases of the vectors of `pairs`.

    With `rigid`, they differ from those only in their derivatives. It is `1 / vᴴBv` for a row that
    already turns so as to keep `vᴴBv`, and else zero. Any change in that is from the solver's
    error. It is not undone, since a projector would see it divided by the gap.
    """
    # A pair that has failed must not turn a zero cotangent into NaN.
    valid = pairs.valid[:, None]
    safe, start = jnp.where(valid, rows, 0), stopped(norm.duals(pairs.rows))

    def product(duals: jax.Array, rows: jax.Array) -> jax.Array:
        return jnp.where(valid, jnp.sum(jnp.conj(duals) * rows, axis=1, keepdims=True), 1)

    square = product(start, pairs.rows).real

    def relative(value: jax.Array) -> jax.Array:
        return value / square if rigid is None else 1 + change_in(value / square)

    stretch = relative(product(norm.duals(safe), safe).real)
    if rigid is not None:
        stretch /= 1 + change_in(rigid * product(norm.pencil.times_b(safe), safe).real)
    scale = lax.rsqrt(stretch)
    if jnp.iscomplexobj(rows):
        overlap = relative(product(start, safe))
        scale = scale * jnp.sqrt(jnp.conj(overlap) / overlap)
    return jnp.where(valid, scale * safe, rows).astype(rows.dtype)
