"""What a linear solver is told about `A`: its structure while tracing, and its action."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import scipy.sparse

from implicit_jax._linear.algebra import matrix as matrices, vectors
from implicit_jax._linear.algebra.reductions import computed_once, computed_together
from implicit_jax._linear.algebra.space import Space, Vector

LinearMap = Callable[[Vector], Vector]

# The problems that come from a user's own iteration. They may take a budget.
Kind = Literal["root", "fixed point", "minimum"]

# Up to this size, a dense method factors the whole matrix and eliminates no constraints.
_MAX_UNREDUCED = 32


@dataclass(frozen=True)
class Structure:
    """What is known of `A` before it has values.

    Attributes:
        domain: The space of `y`.
        outputs: The space of the residual, in the residual's own layout.
        given: The form in which the user gives `A`, if at all.
        trusted: Whether `A` as built is sure to be the Jacobian of the residual.
        reverse_only: Whether the residual has only reverse rules.
        largest_array: The number of entries in the largest argument of the residual.
        largest_value: The same for the values that it computes from `y`.
        mixes: Whether the residual has an operation that usually couples entries.
        multipliers: If `A` is symmetric and its last block diagonal, as in optimality conditions,
            the size of that block.
        kind: The problem, if `A` is its Jacobian with no border or shift.
        singular: Whether `A` is a singular matrix with a tiny shift.
        can_cut: Whether `A` can be read as in `host/pieces.py`, given whether it is known sparse.
        detect: Returns the pattern of `A`, or `None` if it has more entries than the given limit.
    """

    domain: Space
    outputs: Space
    given: Literal["dense", "sparse"] | None
    trusted: bool
    reverse_only: bool
    largest_array: int
    largest_value: int
    mixes: bool
    multipliers: int
    kind: Kind | None
    singular: bool
    can_cut: Callable[[bool], bool]
    detect: Callable[[int], scipy.sparse.csr_array | None]

    @property
    def core_size(self) -> int:
        """The size of the matrix that a dense method has to factor."""
        size = self.domain.size
        reduced = 2 * (size - self.multipliers)
        return reduced if size > max(reduced, _MAX_UNREDUCED) else size


@dataclass(frozen=True)
class Operator:
    """`A` at one point, as a map between real `Vector`s.

    Attributes:
        domain, codomain: The spaces of `x` and `Ax`. They are one space when `A` is square.
        root: The point.
        residual: Evaluates the residual there.
        true_product: Given `transpose`, returns `x -> Ax` or `x -> Aᵀx`, by differentiating the
            residual. Answers are checked against it. Call it outside loops: it linearises.
        supports: Given `transpose`, whether that product can be formed.
        at: The operator at another `y`.
        given: Builds the matrix that the user gave, which solvers then use in place of AD.
        preconditioner: The user's approximation of `A⁻¹`.
        point: The arrays that all of these are built from.
        solver_constants: The method's own arrays, or those that the user's solver closes over.
    """

    domain: Space
    codomain: Space
    root: Vector
    residual: Callable[[], Vector]
    true_product: Callable[[bool], LinearMap]
    supports: Callable[[bool], bool]
    at: Callable[[Vector], "Operator"]
    given: Callable[[], matrices.Matrix] | None = None
    preconditioner: LinearMap | None = None
    point: Sequence[jax.Array] = ()
    solver_constants: Sequence[jax.Array] = ()

    def spaces(self, transpose: bool) -> tuple[Space, Space]:
        """The spaces of `x` and `b`, in `Ax = b` or in `Aᵀx = b`."""
        return (self.codomain, self.domain) if transpose else (self.domain, self.codomain)

    def product(self, transpose: bool) -> LinearMap:
        """The product that solvers work with."""
        if self.given is None:
            return self.true_product(transpose)
        source, target = self.spaces(transpose)
        matrix = self.given()
        return lambda vector: target.unflatten(
            matrices.multiply(matrix, source.flatten(vector), target.size, transpose=transpose)
        )

    def linearised(self, diagonal: bool = False) -> "Operator":
        """This operator, with the residual and the product with `A` worked out once, now.

        If `A` is sure to be `diagonal`, that is all there is to keep.
        """
        forward = self.true_product(False) if self.supports(False) else None
        if diagonal and forward:
            # They share work, such as a sine and its cosine.
            pairs = zip(self.residual(), forward(list(map(jnp.ones_like, self.root))), strict=True)
            residual, slopes = map(list, zip(*map(computed_together, pairs), strict=True))
            forward = functools.partial(vectors.multiply, slopes)
        else:
            residual = list(map(computed_once, self.residual()))
        return dataclasses.replace(
            self,
            residual=lambda: residual,
            true_product=lambda flip: self.true_product(flip) if flip or not forward else forward,
        )

    def joining(self, wanted: bool) -> tuple[LinearMap, LinearMap]:
        """Functions that join the parts of a vector into one, if `wanted`, and split them again.

        XLA compiles a loop's work part by part. A factorisation joins the parts anyway.
        """
        space = self.domain
        unsharded = all(aval.sharding.mesh.empty for aval in space.avals)
        if not (wanted and unsharded and len(space.parts) > 1 and space is self.codomain):
            return list, list
        return lambda vector: [space.flatten(vector)], lambda joined: space.unflatten(joined[0])

    def flat_product(self, transpose: bool) -> Callable[[jax.Array], jax.Array]:
        source, target = self.spaces(transpose)
        product = self.product(transpose)
        return lambda flat: target.flatten(product(source.unflatten(flat)))
