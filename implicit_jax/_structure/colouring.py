"""Group the columns of a sparse Jacobian so that one product gives a whole group."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from implicit_jax._structure.dependence import index_dtype
from implicit_jax._structure.first_fit import complete_colouring, recolour

# Formulas are tried on this many entries before one is applied to the whole pattern.
_SAMPLE_ENTRIES = 2048
# Products on more entries than this, in all, are taken in turn to save memory.
_CHUNK_ENTRIES = 2**21


def colour_columns(pattern: Any, *, max_colours: int | None = None) -> np.ndarray | None:
    """Colours `0..k-1` such that columns of one colour share no row; None if `k > max_colours`.

    Bands, blocks and grids are coloured by a periodic formula, mended where it clashes (at the
    seam of a periodic grid, say). Anything else is coloured greedily.
    """
    pattern = _canonical(pattern)
    width = pattern.shape[1]
    fewest = max(int(np.diff(pattern.indptr).max(initial=0)), min(width, 1))
    limit = width if max_colours is None else max_colours
    if fewest > limit:
        return None
    if fewest <= 1:
        return np.zeros(width, np.int32)
    if fewest == width:
        return np.arange(width, dtype=np.int32)

    found = []
    for start in _starting_points(pattern, fewest):
        colours = complete_colouring(pattern, start, 2 * limit)
        if colours is None:
            continue
        if colours.max() >= fewest:
            colours = recolour(pattern, colours, fewest)
        found.append((np.cumsum(np.bincount(colours) > 0, dtype=np.int32) - 1)[colours])
        # Greedy colouring seldom comes this close to the lower bound, so do not try it.
        if found[-1].max() < min(limit, 1.8 * fewest):
            break
    best = min(found, key=np.max, default=None)
    return None if best is None or best.max() >= limit else best


def coloured_entries(
    matvec: Callable[[jax.Array], jax.Array],
    rows: np.ndarray,
    columns: np.ndarray,
    colours: np.ndarray,
    dtype: Any,
) -> jax.Array:
    """The entries `A[rows, columns]` of the matrix behind `matvec`.

    Row i of `A` meets each colour at most once, so `A[i, j]` is entry i of the product of `A`
    with the indicator of j's colour.
    """
    products = coloured_products(matvec, colours, dtype)
    places: Any = (colours[columns].astype(np.int32), np.asarray(rows, np.int32))
    if index_dtype(products.size) is np.int32:
        places, products = places[0] * products.shape[1] + places[1], products.ravel()
    return products.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def coloured_products(
    matvec: Callable[[jax.Array], jax.Array], colours: np.ndarray, dtype: Any
) -> jax.Array:
    """The product with the indicator of each colour, on the first axis."""
    count = int(colours.max(initial=0)) + 1
    small = colours.astype(np.min_scalar_type(count))
    # The barrier keeps XLA from folding the seeds into a large constant, which is slow to compile.
    labels = jax.lax.optimization_barrier(jnp.asarray(small))

    def product(colour: jax.Array) -> jax.Array:
        return matvec((labels == colour).astype(dtype))

    each = jnp.arange(count, dtype=small.dtype)
    if count * len(colours) <= _CHUNK_ENTRIES:
        return jax.vmap(product)(each)
    return jax.lax.map(product, each)


def _canonical(pattern: Any) -> sparse.csr_array:
    pattern = sparse.csr_array(pattern)
    if not pattern.has_canonical_format:
        pattern = pattern.copy()
        pattern.sum_duplicates()
    return pattern


def _starting_points(pattern: sparse.csr_array, fewest: int) -> Iterator[np.ndarray]:
    """Valid partial colourings, with -1 for no colour yet, the most promising first."""
    formula = _periodic_formula(pattern, fewest)
    if formula is not None:
        colours = _periodic(np.arange(pattern.shape[1]), *formula).astype(np.int32)
        colours[_clashing_columns(pattern, colours[pattern.indices], formula[0])[1]] = -1
        yield colours
    yield np.full(pattern.shape[1], -1, np.int32)


def _periodic(columns: np.ndarray, count: int, stride: int, shift: int) -> np.ndarray:
    """Colours that cycle along the columns, and jump by `shift` after every `stride` of them."""
    return (columns + shift * (columns // stride) if shift else columns) % count


def _periodic_formula(pattern: sparse.csr_array, fewest: int) -> tuple[int, int, int] | None:
    """The arguments of `_periodic` with the fewest colours that suit nearly all rows."""
    busy = np.flatnonzero(np.diff(pattern.indptr) > 1)
    wanted = min(busy.size, max(_SAMPLE_ENTRIES // fewest, 8))
    sample = pattern[np.random.default_rng(0).choice(busy, wanted, replace=False)]
    # Seen from the middle of a typical row, the other columns lie a grid's strides away.
    longest = np.flatnonzero(np.diff(sample.indptr) == np.diff(sample.indptr).max())
    row_columns = sample[longest].indices.reshape(longest.size, -1).astype(np.int64)
    offsets = np.sort(abs(row_columns - row_columns[:, [row_columns.shape[1] // 2]]), axis=0)
    strides = [int(stride) for stride in np.unique(offsets[longest.size // 2]) if stride > 2][:3]

    columns = sample.indices.astype(np.int64)
    for count in range(fewest, fewest + min(fewest, 12) + 1):
        shifts = [(stride, shift) for stride in strides for shift in range(1, min(count, 16))]
        formulas = [(count, stride, shift) for stride, shift in [(1, 0), *shifts]]
        clashes = []
        for formula in formulas:
            rows, _ = _clashing_columns(sample, _periodic(columns, *formula), count)
            if not rows.size:
                return formula
            clashes.append(rows.size)
        if min(clashes) <= wanted / 8:
            return formulas[int(np.argmin(clashes))]
    return None


def _clashing_columns(
    pattern: sparse.csr_array, entry_colours: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of every entry whose colour an earlier one in its row already has."""
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    keys = rows * count + entry_colours
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    repeats = order[1:][ordered[1:] == ordered[:-1]]
    return rows[repeats], pattern.indices[repeats]
