"""Verifying, in reverse mode, that a loss does not depend on the basis within a cluster.

Mixing the vectors by `V ← V(I + Ω)` changes the loss by `⟨VᵀV̄, Ω⟩`. That must vanish for every
skew `Ω` if the basis is orthogonal, and for every `Ω` if not. The cotangents of the values must be
equal, since only their sum is smooth.

Three identity primitives carry the test to the backward pass. `pairs_p` acts on the pairs. Its
derivative applies `_tangents_p`, whose transpose applies `_cotangents_p`, which reports a failure.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching

from implicit_jax._base import per_device, stopped
from implicit_jax._base.programs.jaxprs import new_primitive
from implicit_jax._base.programs.order import derivative_order
from implicit_jax._base.programs.program import recomputed
from implicit_jax._core import Cause, Policy, Verdict
from implicit_jax._core.derivative.levels import VERIFIED_IN_REVERSE
from implicit_jax._core.failures import Reporter
from implicit_jax._linear.algebra import vectors
from implicit_jax._problems.eig.groups import alike, in_cluster
from implicit_jax._problems.eig.pencil import diagonal, epsilon, matmul, overlaps

_MESSAGE = (
    "the eigenvalue is repeated, or nearly so, and the loss depends on the basis within its "
    "cluster, by {miss:.3g} of its own size. That derivative is singular. Use the pairs of a "
    "cluster alike: through the sum of their values, or the projector on their vectors."
)
_ROUNDING_ULPS = 16  # The rounding error in `V̄ᵀV`, in `eps` times the size of its terms.
_MAX_IMBALANCE = 5e-3  # The most by which a gap can excuse unequal cotangents of the values.


class Clusters(NamedTuple):
    """As in `Groups` and `Pairs`. `order` is that of the derivative."""

    labels: jax.Array
    orthogonal: jax.Array
    lengths: jax.Array
    duals: jax.Array
    values: jax.Array
    units: jax.Array
    order: jax.Array

    @property
    def close(self) -> jax.Array:
        return alike(self.labels[..., 0, :])

    @property
    def unresolved(self) -> jax.Array:
        return alike(self.labels[..., 1, :])


def require_invariance(
    name: str,
    policy: Policy,
    values: jax.Array,
    rows: jax.Array,
    span_only: jax.Array,
    clusters: Clusters,
) -> list[jax.Array]:
    """Returns `values` and `rows`. An invariant loss is differentiated through `span_only`.

    Those are the same vectors, but their derivative has no rotation within a close cluster. For
    such a loss that term would be only rounding error divided by the gap.
    """
    reporter = Reporter(policy, name, (), ((Cause.BASIS_DEPENDENT, _MESSAGE),))
    return pairs_p.bind(values, rows, span_only, *clusters, reporter=reporter)


def _pairs_jvp(primals: Sequence[Any], tangents: Sequence[Any], *, reporter: Reporter) -> Any:
    rows, clusters = primals[1], Clusters(*primals[3:])
    results = pairs_p.bind(*primals, reporter=reporter)
    dots = map(ad.instantiate_zeros, tangents[:3])
    value_dots, row_dots = _tangents_p.bind(*dots, rows, *clusters, reporter=reporter)
    return results, [value_dots, *recomputed(_in_basis, results[1], rows, row_dots, clusters)]


@jax.jit
def _in_basis(new: jax.Array, old: jax.Array, dots: jax.Array, clusters: Clusters) -> list[Any]:
    """Returns `dots` unchanged. Its derivative adds the rotation from `old` to `new` in a cluster.

    A second backward pass checks `new`, and must see that the tangents rotate with the basis.
    """
    mask = clusters.close & in_cluster(clusters.close)[..., None]
    inside = mask.any(axis=-1, keepdims=True) & (derivative_order(new) > 0)
    duals = clusters.duals / clusters.lengths[..., None]
    mixing, gram = (
        jnp.where(mask, overlaps(duals, jnp.where(inside, x, 0)), 0) for x in (new - old, old)
    )
    mixing = 2 * mixing - matmul(gram, mixing)
    return [dots + jnp.where(inside, matmul(mixing.mT, jnp.where(inside, dots, 0)), 0)]


def _tangents_jvp(primals: Sequence[Any], tangents: Sequence[Any], *, reporter: Reporter) -> Any:
    rows, clusters = primals[3], Clusters(*primals[4:])
    # Past second order, the cotangent of a tangent is not that of any loss on the pairs.
    known, alone = (
        (clusters.order <= 2)[..., None, None],
        jnp.arange(rows.shape[-2], dtype=jnp.int32),
    )
    clusters = clusters._replace(labels=jnp.where(known, clusters.labels, alone))
    dots = map(ad.instantiate_zeros, tangents[:3])
    return (
        _tangents_p.bind(*primals, reporter=reporter),
        _tangents_p.bind(*dots, rows, *clusters, reporter=reporter),
    )


def _tangents_transpose(bars: Sequence[Any], *operands: Any, reporter: Reporter) -> list[Any]:
    rows, clusters = operands[3], Clusters(*operands[4:])
    uses_values, uses_rows = (not isinstance(bar, ad.Zero) for bar in bars)
    bars = list(map(ad.instantiate_zeros, bars))
    measured = (*bars, *_measure(bars[1], rows, clusters.lengths), stopped(rows), *clusters)
    invariant = _judge(uses_values, *stopped(measured))[0][..., None]
    if reporter.policy != "ignore":
        bars = _cotangents_p.bind(*measured, reporter=reporter, uses_values=uses_values)
    results = [bars[0], jnp.where(invariant, 0, bars[1]), jnp.where(invariant, bars[1], 0)]
    wanted = zip(results, operands, (True, uses_rows, uses_rows), strict=False)
    own = [bar if used and ad.is_undefined_primal(x) else None for bar, x, used in wanted]
    return own + [None] * (len(operands) - 3)


@jax.jit
def _measure(
    row_bars: jax.Array, rows: jax.Array, lengths: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`V̄ᵀV`, and the same with random signs, whose derivatives show the size of the terms."""
    signs = vectors.probe([jnp.zeros(rows.shape[-2:], rows.real.dtype)])[0]
    ratios = _length_ratios(lengths)
    return ratios * matmul(row_bars, rows.mT), ratios * matmul(row_bars, (signs * rows).mT)


def _length_ratios(lengths: jax.Array) -> jax.Array:
    """Turns `V̄ᵀV` into that for vectors of unit length."""
    return lengths[..., None] / lengths[..., None, :]


@functools.partial(jax.jit, static_argnums=0)
def _judge(uses_values: bool, *operands: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each pair: whether the loss is invariant on its cluster, and the size of any failure."""
    value_bars, row_bars, mixing, randomised, rows = operands[:5]
    clusters, eps = Clusters(*operands[5:]), epsilon(rows)
    links = clusters.close & ~jnp.eye(rows.shape[-2], dtype=bool)
    unresolved = links & clusters.unresolved

    def pair_sums(each: jax.Array) -> jax.Array:
        return each[..., None] + each[..., None, :]

    def pair_gaps(each: jax.Array) -> jax.Array:
        return jnp.abs(each[..., None] - each[..., None, :])

    peaks = jnp.abs(row_bars).max(axis=-1, keepdims=True)
    squares = jnp.abs(row_bars / jnp.where(peaks > 0, peaks, 1)) ** 2
    terms = peaks * jnp.sqrt(matmul(squares, jnp.abs(rows.mT) ** 2))
    terms = terms * _length_ratios(clusters.lengths) + jnp.abs(mixing) + jnp.abs(randomised)
    size = terms + terms.mT + pair_sums(diagonal(terms))
    significant = eps**0.4  # Relative to `size`, a smaller dependence on the basis is no failure.
    rounding, coupled = _ROUNDING_ULPS * eps * size, jnp.abs(mixing) + jnp.abs(mixing.mT)
    rotation = jnp.where(
        clusters.orthogonal[..., None], jnp.abs(mixing - mixing.conj().mT), coupled
    )
    rotates = rotation > significant * size

    # A smooth function of the values has cotangents that differ with the gap.
    # They can be compared only in one unit for each cluster.
    common = jnp.where(clusters.close, clusters.units[..., None, :], 0).max(axis=-1)
    value_bars, values = value_bars * (common / clusters.units), clusters.values * clusters.units
    weights, imbalance = pair_sums(jnp.abs(value_bars)), pair_gaps(value_bars)
    sizes = jnp.abs(values)[..., None, :]
    spreads = pair_gaps(values) / jnp.where(sizes > 0, sizes, 1)
    allowed = (eps ** (1 / 3) + jnp.minimum(10 * spreads, _MAX_IMBALANCE)) * weights
    floor = significant * size + 64 * eps * weights.max(axis=(-2, -1), keepdims=True)
    unequal = imbalance > allowed + floor
    if uses_values:
        # `V f(Λ) Vᵀ` cannot be differentiated here. Unequal cotangents of the values usually show
        # that, but in a basis that weighs both vectors alike it would pass for a projector.
        hidden = (pair_gaps(diagonal(mixing)) <= rounding) & (coupled > significant * size)
        rotation = jnp.where(hidden & unresolved, coupled, rotation)
        rotates |= hidden & unresolved

    varies = links & (unequal | jnp.where(unresolved, rotates, rotation > rounding))
    # Past first order, the vectors of a close cluster only follow their span.
    spanned = links & (clusters.order > 1)[..., None, None] & (size > 0)
    fails = (unresolved | spanned) & (rotates | unequal)
    misses = jnp.where(rotates, rotation / size, imbalance / weights)
    # Both results come from one reduction, which is negative where the loss does not vary at all.
    worst = jnp.where(fails, misses, jnp.where(varies, 0, -1)).max(axis=-1)
    return ~(clusters.close & (worst >= 0)[..., None, :]).any(axis=-1), jnp.maximum(worst, 0)


def _enforce(*operands: Any, reporter: Reporter, uses_values: bool) -> list[jax.Array]:
    def run(*operands: Any) -> list[jax.Array]:
        misses, (values, rows) = _judge(uses_values, *operands)[1], operands[:2]
        worst = misses.max(axis=-1)
        if reporter.policy != "warn":
            failed, marker = (
                (worst[..., None], 0) if reporter.policy == "skip" else (misses, jnp.nan)
            )
            values = jnp.where(failed > 0, marker, values)
            rows = jnp.where(failed[..., None] > 0, marker, rows)
        return reporter.enforce(Verdict.of(worst > 0, Cause.BASIS_DEPENDENT, worst), [values, rows])

    return per_device(run)(*operands)


def _cotangents_jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    """The loss must stay invariant as the pairs move, so the tangents pass the same test."""
    dots = map(ad.instantiate_zeros, tangents[:4])
    return (
        _cotangents_p.bind(*primals, **params),
        _cotangents_p.bind(*dots, *primals[4:], **{**params, "uses_values": False}),
    )


def _cotangents_transpose(bars: Sequence[Any], *operands: Any, **_: Any) -> list[Any]:
    own = [
        bar if ad.is_undefined_primal(x) else None for bar, x in zip(bars, operands, strict=False)
    ]
    return own + [None] * (len(operands) - 2)


def _identity(name: str, jvp: Any, run: Callable[..., Any] | None = None) -> core.Primitive:
    """A primitive that returns its first two operands. All operands share any leading axes."""

    def batch(axis_data: Any, operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
        if all(axis is None for axis in axes):
            return primitive.bind(*operands, **params), [None, None]
        moved = [
            batching.bdim_at_front(x, axis, axis_data.size, axis_data.explicit_mesh_axis)
            for x, axis in zip(operands, axes, strict=True)
        ]
        return primitive.bind(*moved, **params), [0, 0]

    def first_two(*operands: Any, **_: Any) -> list[Any]:
        return list(operands[:2])

    primitive = new_primitive(name, run or first_two, first_two)
    batching.fancy_primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = jvp
    return primitive


pairs_p = _identity("cluster_pairs", _pairs_jvp)
_tangents_p = _identity("cluster_tangents", _tangents_jvp)
_cotangents_p = _identity("cluster_cotangents", _cotangents_jvp, _enforce)
ad.primitive_transposes[_tangents_p] = _tangents_transpose
ad.primitive_transposes[_cotangents_p] = _cotangents_transpose
VERIFIED_IN_REVERSE.add(pairs_p.name)
