"""A Jacobian that splits into independent square blocks, however they are interleaved."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from implicit_jax._linear.algebra import Operator, Pattern
from implicit_jax._linear.direct import lu
from implicit_jax._linear.direct.direct import DirectMethod, MatrixFactors
from implicit_jax._linear.method import Traits

_MAX_DISTINCT_SIZES = 8
# Larger blocks are factored as dense matrices only if they are well filled.
_ALWAYS_DENSE_SIZE = 32
_MIN_FILL = 0.25


class _Grouping(NamedTuple):
    """An order of the rows, or of the columns, that lists them block by block.

    `shapes` has the number of blocks and their size, for each size. `order` and its inverse are
    `None` if the blocks are contiguous already.
    """

    shapes: tuple[tuple[int, int], ...]
    order: np.ndarray | None
    inverse: np.ndarray | None

    def split(self, flat: jax.Array) -> list[jax.Array]:
        """Cut the last axis into one `(blocks, size)` pair of axes for each size."""
        flat = flat if self.order is None else flat[..., self.order]
        ends = np.cumsum([count * size for count, size in self.shapes])[:-1]
        pieces = zip(jnp.split(flat, ends, axis=-1), self.shapes, strict=True)
        return [piece.reshape(*flat.shape[:-1], *shape) for piece, shape in pieces]

    def join(self, groups: list[jax.Array]) -> jax.Array:
        flat = jnp.concatenate([group.ravel() for group in groups])
        return flat if self.inverse is None else flat[self.inverse]


@dataclass(frozen=True)
class Blocks(DirectMethod):
    traits = Traits("Sparse")
    pattern: Pattern
    rows: _Grouping = field(compare=False, repr=False)
    columns: _Grouping = field(compare=False, repr=False)

    @property
    def largest(self) -> int:
        return self.rows.shapes[-1][1]

    def decompose(self, operator: Operator, sizes: jax.Array) -> MatrixFactors:
        groups = map(jax.vmap(lu.decompose), self._read(operator), self.columns.split(sizes))
        data, rows, columns, terms, conditions, bounds, _ = map(list, zip(*groups, strict=True))
        found = MatrixFactors(
            data, self.rows.join(rows), self.columns.join(columns), self.rows.join(terms)
        )
        if any(each is None for each in conditions):
            return found
        return found._replace(
            condition=jnp.concatenate(conditions), inverse_bound=jnp.concatenate(bounds)
        )

    def solve_flat(self, data: Any, b: jax.Array, transpose: bool) -> jax.Array:
        given, sought = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        solve: Callable[..., jax.Array] = jax.vmap(lambda one, part: lu.solve(one, part, transpose))
        return sought.join(list(map(solve, data, given.split(b))))

    def _read(self, operator: Operator) -> list[jax.Array]:
        """All blocks, from one product for each position within a block."""
        by_rows = not operator.supports(False)
        seeded, read = (self.rows, self.columns) if by_rows else (self.columns, self.rows)
        positions = seeded.join([jnp.indices(shape, jnp.int32)[1] for shape in seeded.shapes])
        seeds = positions[None] == jnp.arange(self.largest, dtype=jnp.int32)[:, None]
        images = jax.vmap(operator.flat_product(by_rows))(seeds.astype(operator.domain.dtype))
        axes = (1, 0, 2) if by_rows else (1, 2, 0)
        return [group[: group.shape[-1]].transpose(axes) for group in read.split(images)]


def find_blocks(pattern: Pattern) -> Blocks | None:
    """The block method for this pattern, if it has blocks that suit dense factors."""
    n = pattern.size
    # Rows and columns are separate nodes, so the equations may come in any order.
    edges = (np.ones(len(pattern.rows), bool), (pattern.rows, n + pattern.columns))
    count, labels = csgraph.connected_components(
        scipy.sparse.coo_array(edges, (2 * n, 2 * n)), directed=False
    )
    sizes = np.bincount(labels[:n], minlength=count)
    if not np.array_equal(sizes, np.bincount(labels[n:], minlength=count)):
        return None
    distinct, counts = np.unique(sizes, return_counts=True)
    filled = len(pattern.rows) >= _MIN_FILL * n * distinct[-1]
    if len(distinct) > _MAX_DISTINCT_SIZES or not (distinct[-1] <= _ALWAYS_DENSE_SIZE or filled):
        return None
    shapes = tuple(zip(counts.tolist(), distinct.tolist(), strict=True))

    def group(block_of: np.ndarray) -> _Grouping:
        order = np.lexsort((block_of, sizes[block_of])).astype(np.int32)
        if np.array_equal(order, np.arange(n)):
            return _Grouping(shapes, None, None)
        return _Grouping(shapes, order, np.argsort(order).astype(np.int32))

    return Blocks(pattern, group(labels[:n]), group(labels[n:]))
