"""The derivative of a pseudo-inverse, after Golub and Pereyra (1973)."""

from collections.abc import Callable

from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.direct.svd import NullSpaces


def turning_terms(
    inverse: Callable[..., Vector],
    product: Callable[..., Vector],
    product_dot: Callable[..., Vector],
    null: NullSpaces,
    x: Vector,
    b: Vector,
    transpose: bool,
) -> Vector:
    """What the turning of the null spaces of `M` adds to the tangent of `x = M⁺b`.

    The functions give `M⁺v`, `Mv` and `Ṁv`, and with `flip=True` those of `Mᵀ`.
    `M` is `A`, or `Aᵀ` if `transpose`. A term is left out where its null space is empty, since in
    odd units its rounding error would swamp the rest.
    """

    def weigh(vector: Vector, apply: Callable[..., Vector], wanted: bool) -> Vector:
        return apply(apply(vector, null.weights), null.weights) if wanted else vector

    turned = product_dot(inverse(weigh(x, vectors.divide, transpose), flip=True), flip=True)
    turned = weigh(turned, vectors.multiply, transpose)
    turned = vectors.subtract(turned, inverse(product(turned)))
    unmatched = weigh(vectors.subtract(b, product(x)), vectors.multiply, not transpose)
    tilted = inverse(product_dot(unmatched, flip=True), flip=True)
    tilted = inverse(weigh(tilted, vectors.divide, not transpose))
    first, second = (tilted, turned) if transpose else (turned, tilted)
    return vectors.add_scaled(
        vectors.fill(~null.of_matrix, 0, first), 1, vectors.fill(~null.of_transpose, 0, second)
    )
