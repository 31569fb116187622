"""An equation `r(y, x) = 0` in two halves: its fixed description, and the arrays of one call."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax

from implicit_jax._base.devices import Axes, retype, vary, varying_axes
from implicit_jax._base.fingerprint import Snapshot
from implicit_jax._base.program import Program
from implicit_jax._core.failures import Policy, Reporter, Verdict
from implicit_jax._core.linearise import lacks_forward_rule, linear_map
from implicit_jax._core.options import Rule
from implicit_jax._linear import matrix as matrices
from implicit_jax._linear.method import SINGULAR_SHARE, Factors, Method
from implicit_jax._linear.operator import LinearMap, Operator
from implicit_jax._linear.protocol import BuiltIn
from implicit_jax._linear.space import Space, Vector


class Extras(NamedTuple):
    """Arrays that help to solve with `A`, and that are never differentiated.

    Attributes:
        jacobian, preconditioner, solver: What each of these functions closes over.
        verdict: The outcome of a problem type's own checks.
        uncertainty: The error in `A`, in the Euclidean norm, if it is more than rounding.
    """

    jacobian: list[Any]
    preconditioner: list[Any]
    solver: list[Any]
    verdict: Verdict | None = None
    uncertainty: jax.Array | None = None


class Prepared(NamedTuple):
    """The factors of `A`, and the verdict on the root. `"ignore"` has no verdict."""

    factors: Factors
    verdict: Verdict | None


class Point(NamedTuple):
    """The arrays of one call. `arguments` are all the arrays that the residual uses."""

    root: list[Any]
    arguments: list[Any]
    extras: Extras
    prepared: Prepared | None = None


class Unplanned(NamedTuple):
    """A built-in solver, and the integer arrays that it may read to find the pattern."""

    solver: BuiltIn
    integers: tuple[Snapshot | None, ...]


@dataclass(frozen=True, repr=False)
class System:
    """All that is fixed while tracing. Equal systems share compiled code.

    Attributes:
        name: What failure messages call the solver.
        residual: From the arguments and the root's leaves to the residual's leaves.
        state, outputs: The spaces of `y` and of the residual.
        solver: Becomes a `Method` only once a derivative is asked for.
        jacobian, given: The user's `jacobian`, and the form of what it returns.
        trusted: Whether the matrix that solvers build is sure to be the residual's Jacobian.
        measured: How many leading leaves of `y` the root check looks at.
        advice: What a problem type adds to the message on a point that is not a root.
    """

    name: str
    residual: Program
    state: Space
    outputs: Space
    solver: Unplanned | Method
    jacobian: Program | None
    given: Literal["dense", "sparse"] | None
    trusted: bool
    preconditioner: Program | None
    rule: Rule
    on_failure: Policy
    root_tol: float | None
    measured: int
    advice: str = ""

    def __hash__(self) -> int:
        return hash((self.residual, self.jacobian, self.name, self.on_failure))

    def __repr__(self) -> str:
        return f"System({self.name})"

    @property
    def method(self) -> Method:
        assert isinstance(self.solver, Method)
        return self.solver

    @cached_property
    def codomain(self) -> Space:
        """The space of `Ax`: that of `y` itself when `A` is square."""
        if self.outputs.size == self.state.size:
            return self.state
        return Space.of(self.outputs.treedef, self.outputs.vector_avals, self.state.dtype)

    @cached_property
    def axes(self) -> Axes:
        return varying_axes(self.state.avals)

    @cached_property
    def reporter(self) -> Reporter:
        method, eps = self.method, self.state.eps
        return Reporter(
            self.on_failure,
            self.name,
            self.root_tol,
            method.name,
            method.direct,
            method.plain_tolerance() or method.tolerance(eps) or 0.0,
            SINGULAR_SHARE / eps,
            "float32" if eps > 1e-10 else "float64",
            self.advice,
        )

    @cached_property
    def evaluate(self) -> Callable[[list[Any], list[Any]], Vector]:
        """From the root and the arguments to the residual, as a vector of the codomain."""

        # `jit` makes JAX trace and linearise it once, however often solvers ask for it.
        @jax.jit
        def residual(root: list[Any], arguments: list[Any]) -> Vector:
            vector = self.outputs.pack(self.residual(arguments, root))
            return [vary(part, self.axes) for part in self.codomain.adopt(vector)]

        return residual

    def linearise(self, root: list[Any], arguments: list[Any], transpose: bool) -> LinearMap:
        """`x -> Ax` or `x -> Aᵀx`, differentiable in everything."""
        return linear_map(
            lambda vector: self.evaluate(self.state.unpack(vector), arguments),
            self.state.pack(root),
            transpose=transpose,
            reverse_only=self.reverse_only,
        )

    @property
    def argument_avals(self) -> list[Any]:
        return self.residual.in_avals[: -len(self.state.avals)]

    @cached_property
    def reverse_only(self) -> bool:
        """Whether `y` reaches the residual through a function with only a reverse rule."""
        return lacks_forward_rule(self.residual, (False,) * len(self.argument_avals))

    def supports(self, transpose: bool) -> bool:
        """Whether JAX can form `Aᵀx`, or `Ax`."""
        return self._transposable or transpose == self.reverse_only

    @cached_property
    def _transposable(self) -> bool:
        if not self.reverse_only and "while" not in self.residual.primitive_names:
            return True
        source = self.state if self.reverse_only else self.codomain
        try:
            jax.eval_shape(
                lambda root, arguments, x: self.linearise(root, arguments, not self.reverse_only)(
                    x
                ),
                list(self.state.avals),
                self.argument_avals,
                source.vector_avals,
            )
        except (ValueError, NotImplementedError, AssertionError, TypeError):
            return False
        return True

    def operator(self, point: Point) -> Operator:
        """`A` at `point`, for code that runs in `per_device`."""
        root, extras = retype(point.root, self.axes), point.extras
        arguments = [
            retype(value, varying_axes([aval]))
            for value, aval in zip(point.arguments, self.argument_avals, strict=True)
        ]

        def true_product(transpose: bool) -> LinearMap:
            product = self.linearise(root, arguments, transpose)
            return lambda x: retype(product(retype(x, self.axes)), frozenset())

        def given() -> matrices.Matrix:
            assert self.jacobian is not None
            return self.as_matrix(self.jacobian.locally(extras.jacobian, point.root))

        def preconditioner(vector: Vector) -> Vector:
            assert self.preconditioner is not None
            return self.preconditioner.locally(extras.preconditioner, vector)

        return Operator(
            domain=self.state,
            codomain=self.codomain,
            root=self.state.pack(point.root),
            residual=lambda: retype(self.evaluate(root, arguments), frozenset()),
            true_product=true_product,
            supports=self.supports,
            given=None if self.jacobian is None else given,
            preconditioner=None if self.preconditioner is None else preconditioner,
            point=[*point.root, *point.arguments, *extras.jacobian],
            solver_constants=extras.solver,
        )

    def as_matrix(self, outputs: list[jax.Array]) -> matrices.Matrix:
        """The real matrix that the outputs of the `jacobian` program stand for."""
        matrix = matrices.Entries(*outputs) if self.given == "sparse" else outputs[0]
        return matrices.to_real(matrix, self.outputs, self.state)
