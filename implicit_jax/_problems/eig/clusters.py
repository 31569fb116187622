"""From a basis of each group's subspace to its eigenpairs.

Projected on its invariant subspace, the problem is a small one, `HZ = GZΛ`, with `Z = I` at this
point. Its derivative divides by the gaps directly, so `Z` stays unitary to rounding if `H` is
Hermitian. Where `Λ` keeps a full block, its gaps drop out, and its vectors only follow their span.

The equations are in changes, which are zero here but have derivatives. `turn` is `Z - I`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from implicit_jax._base.programs.order import derivative_order
from implicit_jax._core import Policy
from implicit_jax._core.derivative.rules import attach
from implicit_jax._core.entry import Options
from implicit_jax._core.entry.describe import describe
from implicit_jax._linear.algebra import vectors
from implicit_jax._problems.eig.basis import Clusters, require_invariance
from implicit_jax._problems.eig.groups import Groups, in_cluster
from implicit_jax._problems.eig.lengths import Norm, normalised
from implicit_jax._problems.eig.pencil import Pairs, change_in, diagonal, matmul, overlaps

_Arrays = tuple[jax.Array, jax.Array]
_Product = Callable[[jax.Array, jax.Array], jax.Array]


def resolve(
    name: str,
    policy: Policy,
    norm: Norm,
    pairs: Pairs,
    groups: Groups,
    state: _Arrays,
    simple: _Arrays,
) -> _Arrays:
    """The `simple` values and normalised vectors, with those of each group from its `state`."""
    clusters = Clusters(
        groups.labels,
        groups.orthogonal,
        groups.lengths,
        groups.duals,
        pairs.values,
        pairs.value_units,
        derivative_order(state[0]),
    )
    values, exact, span_only = _changes(norm, pairs, groups, state, simple)
    values, rows = require_invariance(
        name, policy, values, pairs.rows + exact, pairs.rows + span_only, clusters
    )
    return values, rows


# Without the checkpoint, a call with no clusters would store zeros for all these intermediates.
@jax.jit
@functools.partial(jax.checkpoint, prevent_cse=False)
def _changes(
    norm: Norm, pairs: Pairs, groups: Groups, state: _Arrays, simple: _Arrays
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """In the values, the vectors, and vectors that only follow a close cluster's span."""
    (rows, couplings), units, lengths = state, pairs.value_units, groups.lengths[:, None]
    grouped, order = in_cluster(groups.near)[:, None], derivative_order(rows)
    product = functools.partial(_product, order > 1)
    # A pair that is alone stays out of the products, where the NaN of a failed one would spread.
    basis, start = (jnp.where(grouped, x, 0) * (1 / lengths) for x in (rows, pairs.rows))
    small = jnp.where(grouped, couplings, 0).T * units * (lengths / lengths.T)

    def projected(images: jax.Array) -> jax.Array:
        return overlaps(basis, images).astype(basis.dtype)

    # A Rayleigh-Ritz projection keeps the small pencil Hermitian, even for an inaccurate solver.
    hermitian = groups.near & groups.orthogonal
    H = jnp.where(
        hermitian, projected(norm.pencil.times_a(basis)), jnp.where(groups.near, small, 0)
    )
    G = jnp.where(hermitian, projected(norm.pencil.times_b(basis)), 0)
    H, G, onto = map(change_in, (H, G, overlaps(groups.duals, basis).astype(basis.dtype)))
    rigid = jnp.where(groups.orthogonal[:, None], (1 / lengths) ** 2, 0)

    def solve(blocks: jax.Array) -> _Arrays:
        turn, moved = _diagonalise(pairs, groups.near, blocks, H, G, product)
        within = _transport(groups, blocks, turn, G, onto, product)
        turn += within + product(turn, within)
        # The loss sees the solver's vectors, so those turn, and not the corrected `basis`. Else a
        # projector would be left with the solver's error over a power of the gap.
        change = change_in(basis + matmul(turn.T, start)) + product(turn.T, change_in(basis))
        new = normalised(norm, pairs, pairs.rows + change * lengths, rigid)
        return moved, change_in(jnp.where(grouped, new, simple[1]))

    moved, changes = jax.vmap(solve)(jnp.stack([groups.repeated, groups.close]))
    exact, span_only = jnp.unstack(changes)
    # A slice, since under a sharded `vmap` JAX cannot transpose `unstack` with a result unused.
    values = jnp.where(grouped[:, 0], _split_trace(moved[0]) / units, simple[0])
    return change_in(values), jnp.where(order > 1, span_only, exact), span_only


def _diagonalise(
    pairs: Pairs, near: jax.Array, blocks: jax.Array, H: jax.Array, G: jax.Array, product: _Product
) -> _Arrays:
    """The changes in `Z`, and in `Λ`, which is full on `blocks`. `H` and `G` are changes too."""
    values = pairs.safe_values * pairs.value_units
    pivots = jnp.where(near & ~blocks, -pairs.differences, 1)

    def split(unknown: jax.Array) -> _Arrays:
        return jnp.where(blocks, 0, unknown), jnp.where(blocks, unknown, 0)

    def step(unknown: jax.Array) -> jax.Array:
        turn, moved = split(unknown)
        both = product(turn, moved)
        rest = product(H, turn) - both - product(G, turn * values + moved + both)
        return jnp.where(near, H - G * values + rest, 0) / pivots

    return split(_fixed_at_zero(step, H))


def _transport(
    groups: Groups,
    blocks: jax.Array,
    between: jax.Array,
    G: jax.Array,
    onto: jax.Array,
    product: _Product,
) -> jax.Array:
    """The turn that keeps each block's basis nearest to the solver's, and as orthonormal.

    It follows the turn `between` the blocks. `onto` is the change in the basis's coordinates.
    """

    def stretched(gram: jax.Array, turn: jax.Array) -> jax.Array:
        """The change in `ZᴴGZ`, less `turn` and its adjoint."""
        stretch = gram + product(gram, turn)
        return stretch + product(turn.conj().T, turn + stretch)

    gram = jnp.where(blocks, stretched(G, between), 0)
    onto = jnp.where(blocks, onto + product(onto, between), 0)

    def step(turn: jax.Array) -> jax.Array:
        stretch, drift = stretched(gram, turn), onto + product(onto, turn)
        rigid = (stretch + stretch.conj().T) / 4 + (drift - drift.conj().T) / 2
        return -jnp.where(blocks, jnp.where(groups.orthogonal, rigid, drift), 0)

    return _fixed_at_zero(step, gram)


def _product(higher: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """A product of two changes has no first derivative, so XLA may drop it unless `higher`."""
    return jnp.where(higher, matmul(jnp.where(higher, left, 0), jnp.where(higher, right, 0)), 0)


def _split_trace(moved: jax.Array) -> jax.Array:
    """Values that add up to the trace of each block, and stay equal only if it does not split.

    The diagonal alone can hide a split, so random multiples of the other entries are mixed in.
    Otherwise the second derivative of `Σλ²`, which depends on the split, would pass as invariant.
    """
    real = jnp.real(moved)
    mixed = vectors.probe([real])[0] * real + vectors.probe([real], 1)[0] * jnp.imag(moved)
    mixed = jnp.where(jnp.eye(len(moved), dtype=bool), 0, mixed)
    return diagonal(moved) + (mixed.sum(axis=1) - mixed.sum(axis=0)) / 4


def _fixed_at_zero(step: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """Zeros, as the fixed point of a `step` whose Jacobian vanishes there."""
    options = Options(linear_solver=_identity, on_failure="ignore", root_tol=None)
    zeros = jnp.zeros_like(like)
    return attach(*describe("implicit_eig", options, zeros, lambda x: x - step(x)))[0]


def _identity(matvec: Callable[[jax.Array], jax.Array], b: jax.Array) -> jax.Array:
    return b
