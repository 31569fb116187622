"""Reading `A` in pieces on the device, and joining them on the host once the indices are known.

The product with `A` is cut at its gathers and scatters. The pieces between have fixed patterns.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from implicit_jax._base.programs.program import cached, trace
from implicit_jax._linear.algebra import Operator
from implicit_jax._structure import colour_columns
from implicit_jax._structure.colouring import coloured_products
from implicit_jax._structure.cuts import Cut, CutMap, cut_map

MAX_ENTRIES = 50_000_000
# Elements overlap, so the pieces of a mesh hold several times the entries of its matrix.
_ENTRIES_PER_UNKNOWN = 400
_MAX_COLOURS = 96
# The limit on colours times rows, which is the size of the products that read `A`.
MAX_PRODUCT_ENTRIES = 250_000_000


def is_local(operator: Operator, is_sparse: bool) -> bool:
    """Whether the pieces are sparse. Unless `A` itself `is_sparse`, some cut must be indexed."""
    pieces = _cut(operator)[0]
    if not any(cut.indexed or is_sparse for cut in pieces.cuts):
        return False
    pattern = pieces.pattern(min(_ENTRIES_PER_UNKNOWN * operator.domain.size, MAX_PRODUCT_ENTRIES))
    if pattern is None:
        return False
    colours = int(np.diff(pattern.indptr).max())
    return colours <= _MAX_COLOURS and colours * pattern.shape[0] <= MAX_PRODUCT_ENTRIES


def read_pieces(operator: Operator) -> tuple["Joiner", list[jax.Array]]:
    """The function that builds the matrix on the host, and its arguments."""
    pieces, constants = _cut(operator)
    joiner = _joiner(pieces)
    products = coloured_products(
        lambda joined: pieces.pieces(constants, joined), joiner.colours, operator.domain.dtype
    )
    return joiner, [products.ravel(), *pieces.routes(constants)]


def _cut(operator: Operator) -> tuple[CutMap, list[Any]]:
    space = operator.domain
    traced = trace(operator.flat_product(False), [jax.core.ShapedArray((space.size,), space.dtype)])
    return cut_map(traced.program), traced.constants


class _Piece(NamedTuple):
    """How one output depends on the input `source`. `places` points into the products."""

    source: int
    places: scipy.sparse.csr_array


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Joiner:
    """`pieces` lists those of the result, and then those that go into each cut."""

    colours: np.ndarray
    cuts: list[Cut]
    pieces: list[list[_Piece]]
    size: int

    def __call__(self, products: np.ndarray, *routes: np.ndarray) -> scipy.sparse.csc_array:
        # Each matrix gives an input of the pieces in terms of the unknowns.
        inputs: list[Any] = [None]

        def output(pieces: list[_Piece], height: int) -> scipy.sparse.csr_array:
            terms = []
            for source, places in pieces:
                values = products.take(places.data).astype(np.float64, copy=False)
                piece = scipy.sparse.csr_array(
                    (values, places.indices, places.indptr), places.shape
                )
                terms.append(_times(piece, inputs[source]) if source else piece)
            return (
                sum(terms[1:], terms[0]) if terms else scipy.sparse.csr_array((height, self.size))
            )

        for cut, pieces, route in zip(self.cuts, self.pieces[1:], routes, strict=True):
            inputs.append(_times(_routing(cut, route), output(pieces, cut.given)))
        matrix = output(self.pieces[0], self.size).tocsc()
        matrix.sum_duplicates()
        return matrix


@cached(8)
def _joiner(cut: CutMap) -> Joiner:
    pattern = cut.pattern()
    colours = colour_columns(pattern)
    assert pattern is not None and colours is not None
    height = pattern.shape[0]
    rows = np.repeat(np.arange(height), np.diff(pattern.indptr))
    data = colours[pattern.indices].astype(np.int64) * height + rows
    places = scipy.sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)
    outputs, inputs = map(_ranges, (cut.output_sizes, cut.input_sizes))
    pieces = [
        [_Piece(k, block) for k, columns in enumerate(inputs) if (block := band[:, columns]).nnz]
        for band in (places[lines] for lines in outputs)
    ]
    return Joiner(colours, cut.cuts, pieces, cut.input_sizes[0])


def _ranges(sizes: list[int]) -> list[slice]:
    return list(
        itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0)))
    )


def _routing(cut: Cut, route: np.ndarray) -> scipy.sparse.csr_array:
    """The matrix of ones from what goes into a cut to what comes out."""
    used = route >= 0
    starts = np.zeros(len(route) + 1, np.int32)
    np.cumsum(used, out=starts[1:])
    kind: Callable[..., Any] = scipy.sparse.csc_array if cut.adds else scipy.sparse.csr_array
    return kind((np.ones(starts[-1]), route[used], starts), (cut.taken, cut.given)).tocsr()


def _times(left: scipy.sparse.csr_array, right: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    lengths, allowed = np.diff(right.indptr), max(MAX_ENTRIES, 4 * (left.nnz + right.nnz))
    if left.nnz * int(lengths.max(initial=0)) > allowed and lengths[left.indices].sum() > allowed:
        raise MemoryError(f"these indices give the Jacobian over {allowed:,} entries")
    return left @ right
