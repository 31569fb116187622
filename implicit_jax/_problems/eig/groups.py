"""Grouping eigenvalues into clusters. The groups are masks, so this works under `jit`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import compiled, only_where
from implicit_jax._linear.algebra import peaks_and_sums
from implicit_jax._linear.tolerances import SINGULAR_SHARE
from implicit_jax._problems.eig.pencil import Pairs, Pencil, epsilon, invert, matmul, overlaps

# Two eigenvalues are told apart if their gap is this many times the error of a pair.
GAP_MARGIN = 4 / SINGULAR_SHARE
# The residual of a pair from a backward stable solver, in multiples of `eps`.
_STABLE_ULPS = 16
# A vector is left out of its group, for the root check to report, if it is mixed with another by
# this many times `root_tol`. That check allows `root_tol (1 + ‖y‖)`, so it may pass a smaller mix.
_MIX_MARGIN = 4


class Groups(NamedTuple):
    """Four partitions of the pairs, read as `k × k` masks. Each refines the one before it.

    Attributes:
        near: A bordered solve would lose digits to the gap, or the gap would magnify the
            solver's error in a projector. These share one border.
        labels: A row for each of the other three, in which the pairs of a cluster have one number.
        residuals: The norm of each pair's residual, in its units and for a vector of length one.
        errors: The part of the residual that may pass the root check. Gaps are compared with it.
        orthogonal: Whether the pencil is Hermitian, and the vectors `near` this one `B`-orthogonal.
        lengths: The norms of the vectors, in the `B`-norm if the pencil is Hermitian and definite.
        duals: The dual basis of each `near` group: `dᵢᴴvⱼ = δᵢⱼ`, for vectors of unit length.
    """

    near: jax.Array
    labels: jax.Array
    residuals: jax.Array
    errors: jax.Array
    orthogonal: jax.Array
    lengths: jax.Array
    duals: jax.Array

    @property
    def close(self) -> jax.Array:
        """At second order, the rotation of these vectors would swamp the motion of their span."""
        return alike(self.labels[0])

    @property
    def unresolved(self) -> jax.Array:
        """The gap is within the error of the pairs."""
        return alike(self.labels[1])

    @property
    def repeated(self) -> jax.Array:
        """The gap is only rounding error."""
        return alike(self.labels[2])


def alike(labels: jax.Array) -> jax.Array:
    """The mask of a partition."""
    return labels[..., None] == labels[..., None, :]


def in_cluster(mask: jax.Array) -> jax.Array:
    """For each pair, whether its group holds another."""
    return (mask & ~jnp.eye(mask.shape[-1], dtype=bool)).any(axis=-1)


@compiled(static=1)
def find_groups(root_tol: float | None, pencil: Pencil, pairs: Pairs, order: jax.Array) -> Groups:
    """`order` is that of the derivative."""
    rows, units = pairs.rows, pairs.value_units
    images = pencil.times_b(rows)
    mismatch = pencil.times_a(rows) / units[:, None] - pairs.safe_values[:, None] * images
    eps = epsilon(rows, mismatch)
    images, mismatch = images.astype(rows.dtype), mismatch.astype(rows.dtype)
    products = [jnp.abs(rows) ** 2, jnp.abs(mismatch) ** 2, jnp.conj(rows) * mismatch]
    squares, misses, shifts = peaks_and_sums([], products, axis=1)
    lengths = jnp.sqrt(jnp.where(pairs.valid, squares, 1))
    residuals = jnp.where(pairs.valid, jnp.sqrt(misses / squares), jnp.inf)
    # The root check accepts an error in the value that is small beside `A`. It may still be large
    # beside the gap, so it counts here.
    shifts = jnp.abs(shifts) / squares
    shifts = jnp.where(shifts <= 2 * (root_tol or 0), shifts, 0)
    errors = eps + jnp.maximum(jnp.minimum(residuals, eps**0.5), shifts)

    def within(gap: jax.Array) -> jax.Array:
        return jnp.abs(pairs.differences) <= gap * _pairwise_max(units)

    alone = jnp.eye(len(rows), dtype=bool)
    near = within(jnp.maximum(eps**0.25, GAP_MARGIN * _pairwise_max(errors)))
    near &= ~_pairwise_max(~pairs.valid)
    gaps = jnp.abs(pairs.differences) / _pairwise_max(units)

    def magnified(coupling: jax.Array) -> jax.Array:
        """The loss meets the vectors' error with derivatives that grow by `1 / gap` each order."""
        # That error is `coupling / gap` towards the other vector, and the residual elsewhere.
        worst, powers = _pairwise_max(residuals), gaps**2 * jnp.where(order > 1, gaps, 1)
        return (GAP_MARGIN * (coupling + worst * gaps) > powers) & (worst <= 2 * (root_tol or 0))

    never, zeros = jnp.zeros_like(pairs.valid), jnp.zeros_like(rows)
    apart = Groups(alone, _own_labels((3, len(rows))), residuals, errors, never, lengths, zeros)

    def together() -> Groups:
        orthogonal_tol, close_tol = min(eps**0.25, 1e-3), min(16 * eps**0.5, 1e-3)
        weights = jnp.where(pairs.valid, jnp.sum(jnp.conj(rows) * images, axis=1).real / squares, 1)
        hermitian = pencil.is_hermitian(rows[0]) & (weights > 0).all()
        weights = jnp.where(hermitian, weights, 1)
        norms = lengths * jnp.sqrt(weights)
        scale = 1 / norms[:, None]
        metric = scale * jnp.where(hermitian, images, rows)
        coupling = jnp.abs(overlaps(rows, mismatch)) / (lengths[:, None] * lengths)
        inexact = ~alone & (coupling > _MIX_MARGIN * (root_tol or jnp.inf) * gaps)
        mixed = inexact & (coupling > eps**0.5)
        # A wider group must not hide a pair from the root check, or share in its failure.
        failing = jnp.where(near, mixed, inexact).any(axis=0)
        wider = magnified(jnp.maximum(coupling, coupling.T)) & ~_pairwise_max(failing)
        group = alike(_components(near | wider))
        gram = jnp.where(group & ~alone, overlaps(metric, scale * rows), alone)
        inverse = invert(gram + _STABLE_ULPS * eps * alone.astype(gram.dtype))

        # Defective eigenvalues have dependent vectors, and a poor solver mixes them. Such pairs
        # stay ungrouped, so that their own checks report them.
        dependent = alone & ~(jnp.abs(inverse) < eps**-0.5)
        kept = group & ~(group & ((group & mixed) | dependent).any(axis=0)).any(axis=1)
        gram, inverse = (jnp.where(kept, x, alone) for x in (gram, inverse))
        group = kept | alone
        inverse = 2 * inverse - matmul(inverse, matmul(gram, inverse))

        repeated = within(GAP_MARGIN * _pairwise_max(jnp.minimum(errors, _STABLE_ULPS * eps)))
        # A small `vᴴBv` magnifies the error of the eigenvalue.
        unresolved = within(GAP_MARGIN * _pairwise_max(errors / jnp.minimum(weights, 1)))
        # Across a resolved gap, the vectors of a Hermitian pencil are skew only by their error.
        skew = (unresolved & ~alone & (jnp.abs(gram) > orthogonal_tol)).any(axis=1)
        # The scale of a value near zero is its distance to other groups. Capping that at the median
        # keeps a few huge values from making all the rest `close`.
        sizes = jnp.abs(pairs.safe_values) * units
        isolation = jnp.where(group, jnp.inf, jnp.abs(pairs.differences)).min(axis=1)
        ordered = lax.sort(sizes)
        median = (ordered[(len(sizes) - 1) // 2] + ordered[len(sizes) // 2]) / 2
        sizes = _pairwise_max(jnp.maximum(sizes, jnp.minimum(isolation, median)))
        close = unresolved | (jnp.abs(pairs.differences) <= close_tol * sizes)
        return Groups(
            group,
            _components(jnp.stack([close, unresolved, repeated]) & group),
            residuals,
            errors,
            hermitian & ~(group & skew).any(axis=1),
            norms,
            matmul(jnp.conj(inverse), metric),
        )

    possible = near | magnified(_pairwise_max(residuals))
    return only_where(in_cluster(possible).any(), together, apart)


def _pairwise_max(each: jax.Array) -> jax.Array:
    return jnp.maximum(each[:, None], each)


def _components(linked: jax.Array) -> jax.Array:
    """The first pair in each one's connected component of `linked`, by label propagation."""
    count = linked.shape[-1]

    def unsettled(labels: jax.Array) -> jax.Array:
        return (linked & ~alike(labels)).any()

    def spread(labels: jax.Array) -> jax.Array:
        least = jnp.minimum(labels, jnp.where(linked, labels[..., None, :], count).min(axis=-1))
        return jnp.take_along_axis(least, least, -1, mode="promise_in_bounds")

    return lax.while_loop(unsettled, spread, _own_labels(linked.shape[:-1]))


def _own_labels(shape: tuple[int, ...]) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1)
