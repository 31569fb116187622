"""A linear solver fitted to a problem. It factors `A`, applies an inverse and checks nothing."""

import abc
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from implicit_jax._linear.algebra import Operator, Pattern, Vector
from implicit_jax._linear.tolerances import iterative_rtol


class Known(NamedTuple):
    """What a method learns in closed form while it factors. The examination estimates the rest.

    Attributes:
        terms: `|A||y|`, the size of the terms in each equation.
        condition: A condition number that does not depend on the scale of rows or columns.
        inverse_bound: A bound on `‖(RA)⁻¹‖∞` for the row weights `R`; infinite if there is none.
        inverse_norm: The Euclidean norm of `A⁻¹`.
        finite: Whether the entries of `A` are finite, if the weights do not tell.
    """

    terms: Vector | None = None
    condition: jax.Array | None = None
    inverse_bound: jax.Array | None = None
    inverse_norm: jax.Array | None = None
    finite: jax.Array | None = None


class Factors(NamedTuple):
    """All that solves with one `A` share.

    Attributes:
        data: Whatever the method needs to solve, such as LU factors.
        row_weights, column_weights: They equilibrate the rows, and then the columns, of `A`, so
            that an equation in small units counts as much as any other. A row that is not finite
            has weight zero.
        rtol: Replaces the method's target residual, if that is known only at run time. Zero marks
            a factorisation.
        usable: Whether an `optional` method accepts this matrix; `None` if it declined while
            tracing. For a `stable` method, whether it is stable on this matrix.
        shortcut: An optional method's own data, if `data` is for the method that follows it.
    """

    data: Any
    row_weights: Vector
    column_weights: Vector
    known: Known = Known()
    rtol: jax.Array | None = None
    usable: jax.Array | None = None
    shortcut: Any = None

    def weights(self, transpose: bool) -> Vector:
        return self.column_weights if transpose else self.row_weights

    def for_solves(self) -> "Factors":
        """Without what only the examination reads."""
        return self._replace(known=Known())


class Advice(NamedTuple):
    """What a method adds to the messages on a failed solve, and on a singular `A`."""

    not_converged: Hashable = (
        "Check that jacobian= or the pattern matches the residual, or leave them out."
    )
    singular: Hashable = ""


@dataclass(frozen=True)
class Traits:
    """What the checked solve and the examination may assume of a method.

    Attributes:
        name: What messages call it. `name_for` gives that from a pattern that comes at run time.
        direct: It is a factorisation, so it aims for rounding error and can detect a singular `A`.
        matrix_free: It works from products with the operator that `apply` is given.
        krylov: It chooses the length of its own steps, and its factors are only the weights.
        opaque: It is the user's code.
        entrywise: `A` is diagonal, so each of several entries is a problem of its own.
        cheap: Factoring takes a few operations for each unknown, with no library call.
        own_jacobian: Its factors are those of the residual's own Jacobian, so corrections need
            relaxing only if `A` has moved since.
        stable: `A` is the residual's own Jacobian, and its pivots cannot grow much. So a solve
            is refined only if `A` has moved since factoring, or entries differ widely in size.
        normwise: Its solves are accurate only in norm, so small entries are not refined.
        inverts: It solves for every `b`, as long as `A` is regular and square.
        pseudo_inverse: It applies the pseudo-inverse of `A`.
        shifted: It has factored a matrix near `A`, since `A` may be singular.
        smooth_error: Its error can be large where the residual is only rounding. So refinement
            also continues while its corrections shrink.
        optional: It declines some matrices, so it stands first in a `Fallback`.
        screening: It takes only a matrix that it has found to be regular. Any other is examined
            by the method that follows it.
        truncated: It stops at a fixed cost, so its solves are neither refined nor checked.
        progress: Refinement continues while each round shrinks the residual by this factor.
        rtol: The relative residual that an iteration aims for, if not the default.
        tolerance: A residual up to this passes, even if it is over twice `rtol`.
        plain_tolerance: A further limit, on the residual without weights.
    """

    name: str
    name_for: Callable[[Pattern | None], str] | None = None
    advice: Advice = Advice()  # noqa: RUF009
    direct: bool = True
    matrix_free: bool = False
    krylov: bool = False
    opaque: bool = False
    calls_host: bool = False
    entrywise: bool = False
    cheap: bool = False
    own_jacobian: bool = False
    stable: bool = False
    normwise: bool = False
    inverts: bool = True
    pseudo_inverse: bool = False
    shifted: bool = False
    smooth_error: bool = False
    optional: bool = False
    screening: bool = False
    truncated: bool = False
    progress: float = 0.5
    rtol: float | None = None
    tolerance: float = 0.0
    plain_tolerance: float | None = None

    def is_diagonal(self, size: int) -> bool:
        """Whether the residual's own Jacobian is sure to be diagonal."""
        return self.stable and not self.normwise and (self.entrywise or size == 1)

    def aim(self, eps: float) -> float:
        return 0.0 if self.direct else self.rtol or iterative_rtol(eps)

    def allowed(self, eps: float) -> float:
        """The relative residual allowed in a solve. A factorisation may lose half its digits."""
        return max(2 * self.aim(eps), self.tolerance, 0 if self.matrix_free else eps**0.5)


class Goal(NamedTuple):
    """What is asked of the checked solve, and of each round of its iterative refinement.

    Attributes:
        rtol: The residual allowed, relative to this `b`.
        spent: The steps that earlier rounds have taken.
        rough: Whether the stages of a `Fallback` that are rarely needed may be left out. They
            take long to compile.
        refining: Whether further rounds may follow.
        moved: Whether `A` is taken at another point than its factors.
        terms: Whether `Solved.terms` is wanted.
    """

    rtol: Any = 0.0
    spent: Any = 0
    rough: bool = False
    refining: Any = True
    moved: bool = False
    terms: bool = True


class Method(abc.ABC):
    """Subclasses are frozen dataclasses: equal methods share compiled code."""

    @property
    @abc.abstractmethod
    def traits(self) -> Traits: ...

    @abc.abstractmethod
    def factor(self, operator: Operator) -> Factors:
        """Do the work that all solves share."""

    @abc.abstractmethod
    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, Any]:
        """About `A⁻¹b` or `A⁻ᵀb`, and the number of steps that an iteration took for it."""


class Choice(NamedTuple):
    """A method, and the reason for it in words."""

    method: Method
    reason: str
