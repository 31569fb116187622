"""What the rule needs besides `A⁺` when `A` has null spaces: one more check, and two terms."""

from collections.abc import Callable
from typing import Any, ClassVar

from implicit_jax._base import select
from implicit_jax._core import Cause, Check, Evidence, Messages, Outcome, Verdict
from implicit_jax._core.linearise import scattered_change
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.direct.svd import NullSpaces
from implicit_jax._linear.solve import checked_solve


class IsConsistent(Check):
    """Whether `Bẋ` lies in the range of `A`, for a scattered `ẋ`.

    Reverse mode never forms `Bẋ`, so its solve cannot notice this by itself.
    """

    directional = True

    messages: ClassVar[Messages] = {
        Cause.INCONSISTENT: (
            "the linear solve by {solver} did not converge, because the equations are "
            "inconsistent: {miss:.3g} of a change in the arguments cannot be balanced by any "
            "change in y. Remove the conflicting equations, or use implicit_minimum for a "
            "least-squares fit."
        ),
    }

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        system, point, active, operator, factors, *_ = evidence
        if not (system.method.traits.pseudo_inverse and any(active)):
            return Verdict.passed(), {}
        dots = scattered_change(select(point.arguments, active))
        b = system.apply_b(point, active, dots)
        x = checked_solve(system.method, operator, factors, b, False)[0]
        left = vectors.subtract(operator.true_product(False)(x), b)
        size, unmatched = (
            vectors.largest(vectors.multiply(factors.weights(False), each)) for each in (b, left)
        )
        miss = unmatched * vectors.reciprocal(size)
        return Verdict.of(miss > system.state.eps**0.5, Cause.INCONSISTENT, miss), {}


def turning_terms(
    inverse: Callable[..., Vector],
    product: Callable[..., Vector],
    product_dot: Callable[..., Vector],
    null: NullSpaces,
    x: Vector,
    b: Vector,
    transpose: bool,
) -> Vector:
    """What the turning of the null spaces of `M` adds to the tangent of `x = M⁺b` (Golub, Pereyra).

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
