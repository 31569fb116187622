"""A linear solver once it is fitted to a problem, and what it can tell of `A`."""

import abc
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax

from implicit_jax._linear.algebra import Operator, Pattern, Space, Vector

# `A` is singular to working precision when rounding alone may change a solution by this share.
SINGULAR_SHARE = 0.1
# An upper bound on that share makes an estimate needless only if it is this small.
SETTLED_SHARE = SINGULAR_SHARE / 1000


class Factors(NamedTuple):
    """All that is kept between solves.

    The weights make the rows, and then the columns, of `A` about one in size. Residuals are
    measured with them, so that an equation in small units counts as much as any other.
    """

    data: Any
    row_weights: Vector | None = None
    column_weights: Vector | None = None

    def weights(self, transpose: bool) -> Vector:
        weights = self.column_weights if transpose else self.row_weights
        assert weights is not None
        return weights


class Question(NamedTuple):
    """What `Method.factor` is asked to find out.

    Attributes:
        root_tol: The tolerance of the root check, or `None` if the Newton step is not wanted.
        measured: How many leading arrays of the root and of the step count.
        thorough: Whether estimates are needed even where a bound shows that all is well.
    """

    root_tol: float | None
    measured: int
    thorough: bool

    def step_limit(self, root_size: jax.Array) -> jax.Array:
        return (math.inf if self.root_tol is None else self.root_tol) * (1 + root_size)


class Findings(NamedTuple):
    """Estimates, or upper bounds. A method that cannot know one gives zero.

    Attributes:
        root_size, residual_size, step: The maximum norms of `y`, `r` and the Newton step `A⁻¹r`.
        condition: A condition number that does not depend on the scale of rows or columns.
        inverse_norm: The Euclidean norm of `A⁻¹`.
        finite: Whether the entries of `A` are finite.
        correction: `A⁻¹r` itself, from a method for which finding it again would be costly.
        terms: `|A||y|`, from a method that has the entries at hand.
    """

    root_size: jax.Array
    residual_size: jax.Array
    step: jax.Array
    condition: jax.Array
    inverse_norm: jax.Array
    finite: jax.Array
    correction: Vector | None = None
    terms: Vector | None = None


class NullSpaces(NamedTuple):
    """Whether `A` and `Aᵀ` have one, and the row weights under which the residual is least."""

    of_matrix: jax.Array
    of_transpose: jax.Array
    weights: Vector


class Advice(NamedTuple):
    """What a method adds to the messages on a failed solve, and on a singular `A`."""

    not_converged: Hashable
    singular: Hashable = ""


class Method(abc.ABC):
    """Subclasses are frozen dataclasses: equal methods share compiled code."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What messages call it. A subclass may set this, and the flags below, as attributes."""

    def name_for(self, pattern: Pattern | None) -> str:
        """`name`, from a method that learns its pattern only at run time."""
        return self.name

    @property
    def calls_host(self) -> bool:
        return False

    @property
    def direct(self) -> bool:
        """Whether `factor` sees the entries of `A`, and so can tell that it is singular."""
        return True

    @property
    def entrywise(self) -> bool:
        """Whether `A` is diagonal, so that each of several entries is a problem of its own."""
        return False

    @property
    def inverts(self) -> bool:
        """Whether `solve` matches every `b`, as long as `A` is regular and square."""
        return not self.pseudo_inverse

    @property
    def pseudo_inverse(self) -> bool:
        """Whether `solve` applies a pseudo-inverse. Such a method also has `null_spaces`."""
        return False

    @abc.abstractmethod
    def factor(
        self, operator: Operator, question: Question | None
    ) -> tuple[Factors, Findings | None]:
        """Do the work that all solves share, and answer `question` if there is one."""

    @abc.abstractmethod
    def solve(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        """Solve `Ax = b` or `Aᵀx = b`. An iteration may stop at `rtol`, if that is sooner."""

    def estimate(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, rtol: float = 0.0
    ) -> Vector:
        """`solve` without its rarely needed stages, which take long to compile."""
        return self.solve(operator, factors, b, transpose, rtol)

    def tolerance(self, eps: float) -> float | None:
        """The relative residual that a solve is held to; `None` if it needs no check."""
        return eps**0.5

    def is_cheap(self, size: int) -> bool:
        """Whether factoring is a few operations for each unknown, written in line."""
        return False

    def assembled(self, operator: Operator) -> Operator:
        """`operator`, holding the matrix that `factor` would build, for further use of it."""
        return operator

    def for_many_solves(self) -> "Method":
        """This method, or one that spends more on the factors to make each solve quicker.

        Only `shortcuts/dominant.py` has another to offer.
        """
        return self

    def plain_tolerance(self) -> float | None:
        """A further limit, on the residual without weights."""
        return None

    def solved_on_host(self, factors: Factors) -> jax.Array | bool:
        return False

    def may_be_redundant(self, operator: Operator) -> jax.Array | None:
        """Whether the equations of the last array may be dependent. `None` if they must not be."""
        return None

    def null_spaces(self, domain: Space, codomain: Space, factors: Factors) -> NullSpaces:
        raise NotImplementedError(f"{self.name} is no pseudo-inverse.")

    @property
    def advice(self) -> Advice:
        return Advice(
            "Check that jacobian= or the pattern matches the residual, or leave them out."
        )


class Choice(NamedTuple):
    """A method, and the reason for it in words."""

    method: Method
    reason: str
