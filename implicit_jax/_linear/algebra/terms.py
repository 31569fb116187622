"""Estimates of `|A||x|`, the size of the terms in each equation, from a few products with `A`.

Pseudo-random signs stop the terms of a product from cancelling.
"""

import functools
from collections.abc import Callable

import jax
from jax import lax

from implicit_jax._base import on_mesh
from implicit_jax._base.batching.members import zeros_like_result
from implicit_jax._base.programs.jaxprs import largest_value
from implicit_jax._base.programs.program import stage
from implicit_jax._linear.algebra import vectors
from implicit_jax._linear.algebra.operator import LinearMap
from implicit_jax._linear.algebra.reductions import written_out
from implicit_jax._linear.algebra.space import Vector

# A batch of products repeats each intermediate value. With a larger one, they are taken in turn.
MAX_BATCHED = 10_000


def term_sizes(product: LinearMap, x: Vector, probes: int = 2) -> Vector:
    """The sum of that many estimates."""
    return image_and_terms(product, x, probes, and_itself=False)[1]


def image_and_terms(
    product: LinearMap, x: Vector, probes: int = 2, *, and_itself: bool = True
) -> tuple[Vector, Vector]:
    """The image of the first of `signed_copies`, and the sum of the magnitudes of all images."""
    product, batches = _traced(product, x)
    if batches:
        images = jax.vmap(product)(vectors.signed_copies(x, probes, and_itself=and_itself))
        return [part[0] for part in images], [written_out(lax.add, abs(part)) for part in images]

    def add_next(k: jax.Array, so_far: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        image = product(vectors.signed(x, probes - k))
        return image, vectors.each(lambda terms, part: terms + abs(part), so_far[1], image)

    zeros = zeros_like_result(lambda: product(x))
    return lax.fori_loop(0, probes + and_itself, add_next, (zeros, zeros))


def images_of(product: Callable[[jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
    """The product with each row, for a square map of flat arrays."""
    traced, batches = _traced(lambda x: [product(*x)], [rows[0]])
    if batches:
        return jax.vmap(traced)([rows])[0]
    # In place, since XLA would allocate the result of `lax.map` while the matrix is factored.
    return lax.fori_loop(0, len(rows), lambda k, x: x.at[k].set(*traced([x[k]])), on_mesh(rows))


def _traced(product: LinearMap, like: Vector) -> tuple[LinearMap, bool]:
    """`product`, traced once, and whether its values are small enough to batch."""
    if vectors.count(like) > MAX_BATCHED:
        return product, False
    closed = stage(lambda *x: product(list(x)), list(map(jax.typeof, like)))[0]
    run = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
    return lambda x: run(*x), largest_value(closed.jaxpr) <= MAX_BATCHED
