"""Which eigenvalues lie together. It is decided from their values, so it works under `jit`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import compiled, only_where
from implicit_jax._linear.tolerances import SINGULAR_SHARE
from implicit_jax._problems.eig.pencil import Pairs, Pencil, epsilon, invert, matmul, overlaps

# Two eigenvalues are told apart if their gap is this many times the error of a pair.
MARGIN = 4 / SINGULAR_SHARE
# The residual of a pair from a backward stable solver, in roundings.
_STABLE = 16


class Groups(NamedTuple):
    """Four partitions of the pairs, as `k × k` masks. Each refines the one before it.

    Attributes:
        near: A bordered solve would lose digits to the gap, so these share one border.
        close: At second order, the turning of these vectors would swamp that of their span.
        unresolved: The gap is within the error of the pairs.
        repeated: The gap is rounding.
        residuals: The norm of each pair's residual, in its units and for a vector of length one.
        errors: What of that may pass the root check, and must count against a gap.
        orthogonal: Whether the pencil is Hermitian, and the vectors `near` this one `B`-orthogonal.
        lengths: Those of the vectors, by `B` if the pencil is Hermitian and definite.
        duals: Rows `d` with `dᵢᴴvⱼ = δᵢⱼ` for vectors of unit length that are `near`.
    """

    near: jax.Array
    close: jax.Array
    unresolved: jax.Array
    repeated: jax.Array
    residuals: jax.Array
    errors: jax.Array
    orthogonal: jax.Array
    lengths: jax.Array
    duals: jax.Array


def has_company(mask: jax.Array) -> jax.Array:
    """For each pair, whether its group holds another."""
    return (mask & ~jnp.eye(mask.shape[-1], dtype=bool)).any(axis=-1)


@compiled(static=1)
def find_groups(root_tol: float | None, pencil: Pencil, pairs: Pairs) -> Groups:
    rows, units = pairs.safe_rows, pairs.value_units
    lengths = jnp.where(pairs.sound, jnp.linalg.norm(rows, axis=1), 1)
    rows = rows / lengths[:, None]
    images = pencil.times_b(rows)
    mismatch = pencil.times_a(rows) / units[:, None] - pairs.safe_values[:, None] * images
    eps = epsilon(rows, mismatch)
    images, mismatch = images.astype(rows.dtype), mismatch.astype(rows.dtype)
    residuals = jnp.where(pairs.sound, jnp.linalg.norm(mismatch, axis=1), jnp.inf)
    errors = jnp.minimum(residuals, eps**0.5)
    # The root check accepts an error in the value that is small beside `A`. It may still be large
    # beside the gap, so it counts here.
    shifts = jnp.abs(jnp.sum(jnp.conj(rows) * mismatch, axis=1))
    errors = eps + jnp.maximum(errors, jnp.where(shifts <= 2 * (root_tol or 0), shifts, 0))

    gaps = jnp.abs(pairs.differences) / _either(units)
    alone = jnp.eye(len(rows), dtype=bool)
    near = (gaps <= jnp.maximum(eps**0.25, MARGIN * _either(errors))) & ~_either(~pairs.sound)
    never, zeros = jnp.zeros_like(pairs.sound), jnp.zeros_like(rows)
    apart = Groups(alone, alone, alone, alone, residuals, errors, never, lengths, zeros)

    def together() -> Groups:
        weights = jnp.where(pairs.sound, jnp.sum(jnp.conj(rows) * images, axis=1).real, 1)
        hermitian = pencil.is_hermitian(rows[0]) & (weights > 0).all()
        weights = jnp.where(hermitian, weights, 1)
        scale = lax.rsqrt(weights)[:, None]
        metric = scale * jnp.where(hermitian, images, rows)
        group = _connected(near)
        gram = jnp.where(group & ~alone, overlaps(metric, scale * rows), alone)
        inverse = invert(gram + _STABLE * eps * alone.astype(gram.dtype))

        # Defective eigenvalues have dependent vectors, and a poor solver mixes them. Such pairs
        # are left alone, so that their own checks report them.
        coupling = jnp.where(group & ~alone, jnp.abs(overlaps(rows, mismatch)), 0)
        mixed = (coupling > jnp.maximum(eps**0.5, (root_tol or jnp.inf) * gaps)).any(axis=0)
        dependent = ~(jnp.abs(jnp.diagonal(inverse)) < eps**-0.5)
        group = (group & ~(group & (mixed | dependent)).any(axis=1)) | alone
        gram, inverse = (jnp.where(group & has_company(group), x, alone) for x in (gram, inverse))
        inverse = 2 * inverse - matmul(inverse, matmul(gram, inverse))
        skew = (jnp.abs(jnp.where(alone, 0, gram)) > min(eps**0.25, 1e-3)).any(axis=1)

        repeated = gaps <= MARGIN * _either(jnp.minimum(errors, _STABLE * eps))
        # A mode that is light in `B` magnifies its error.
        unresolved = gaps <= MARGIN * _either(errors / jnp.minimum(weights, 1))
        # A value near zero is measured by its distance to other groups. The median keeps a few
        # huge values from making all the rest close.
        sizes = jnp.abs(pairs.safe_values) * units
        isolation = jnp.where(group, jnp.inf, jnp.abs(pairs.differences)).min(axis=1)
        sizes = _either(jnp.maximum(sizes, jnp.minimum(isolation, jnp.median(sizes))))
        close = unresolved | (jnp.abs(pairs.differences) <= min(16 * eps**0.5, 1e-3) * sizes)
        links = jnp.stack([close, unresolved, repeated]) & group
        close, unresolved, repeated = jax.vmap(_connected)(links)
        return Groups(
            group,
            close,
            unresolved,
            repeated,
            residuals,
            errors,
            hermitian & ~(group & skew).any(axis=1),
            lengths / scale[:, 0],
            matmul(jnp.conj(inverse), metric),
        )

    return only_where(has_company(near).any(), together, apart)


def _either(each: jax.Array) -> jax.Array:
    """The larger figure, for every two pairs."""
    return jnp.maximum(each[:, None], each)


def _connected(linked: jax.Array) -> jax.Array:
    """Whether a chain of links joins two pairs. Each takes the least label in its reach."""
    count = len(linked)

    def spread(labels: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        least = jnp.minimum(labels[0], jnp.where(linked, labels[0], count).min(axis=1))
        return least[least], labels[0]

    start = jnp.arange(count)
    labels = lax.while_loop(lambda both: (both[0] != both[1]).any(), spread, (start, start - 1))[0]
    return labels[:, None] == labels
