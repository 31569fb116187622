"""The derivative of a pseudo-inverse, after Golub and Pereyra (1973)."""

from collections.abc import Callable

from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.direct.svd import NullSpaces


def null_space_terms(
    inverse: Callable[..., Vector],
    product: Callable[..., Vector],
    product_dot: Callable[..., Vector],
    null: NullSpaces,
    x: Vector,
    b: Vector,
    transpose: bool,
) -> Vector:
    """The terms in the tangent of `x = M⁺b` that come from the rotation of `M`'s null spaces.

    The functions give `M⁺v`, `Mv` and `Ṁv`, and with `flip=True` those of `Mᵀ`.
    `M` is `A`, or `Aᵀ` if `transpose`. A term is left out where its null space is empty, since its
    rounding error would swamp the rest if `M` is badly scaled.
    """

    def weigh(vector: Vector, apply: Callable[..., Vector], wanted: bool) -> Vector:
        return apply(apply(vector, null.weights), null.weights) if wanted else vector

    null_term = product_dot(inverse(weigh(x, vectors.divide, transpose), flip=True), flip=True)
    null_term = weigh(null_term, vectors.multiply, transpose)
    null_term = vectors.subtract(null_term, inverse(product(null_term)))
    residual = weigh(vectors.subtract(b, product(x)), vectors.multiply, not transpose)
    residual_term = inverse(product_dot(residual, flip=True), flip=True)
    residual_term = inverse(weigh(residual_term, vectors.divide, not transpose))
    first, second = (residual_term, null_term) if transpose else (null_term, residual_term)
    return vectors.add_scaled(
        vectors.fill(~null.of_matrix, 0, first), 1, vectors.fill(~null.of_transpose, 0, second)
    )
