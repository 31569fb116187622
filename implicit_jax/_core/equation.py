"""An equation `r(y, x) = 0` in two halves: its traced functions, and the arrays of one call."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import merge, select
from implicit_jax._base.batching.by_columns import require_few
from implicit_jax._base.devices import Axes, retype, vary, varying_axes
from implicit_jax._base.programs.precision import HALVES, coarsest_half, run_in
from implicit_jax._base.programs.program import Program, fact
from implicit_jax._core import nested
from implicit_jax._core.failures import Verdict
from implicit_jax._core.linearise import (
    Active,
    forward_order,
    lacks_forward_rule,
    lacks_reverse_rule,
    linear_map,
)
from implicit_jax._core.nested import Scrutiny
from implicit_jax._linear.algebra import (
    LinearMap,
    Operator,
    Space,
    Vector,
    matrix as matrices,
    vectors,
)
from implicit_jax._linear.algebra.operator import Kind
from implicit_jax._linear.direct.columns import all_columns
from implicit_jax._linear.method import Factors

Joint = Callable[[Vector, list[Any]], Vector]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Repeated:
    """Marks a point that the reverse rule is differentiating already."""


class Extras(NamedTuple):
    """Arrays that help to solve with `A` or to check it, and that are never differentiated.

    Attributes:
        jacobian, preconditioner, solver: What each of these functions closes over. A method of
            the library may keep arrays of its own in `solver`.
        checks: The data of each of the system's checks.
        solver_only_inputs: Traced values that the residual does not take. Differentiating one
            still runs the checks.
    """

    jacobian: list[Any]
    preconditioner: list[Any]
    solver: list[Any]
    checks: tuple[Any, ...] = ()
    solver_only_inputs: tuple[Any, ...] = ()
    repeated: Repeated | None = None


class CheckedFactors(NamedTuple):
    """The factors of `A`, and the verdict on the root. `"ignore"` has no verdict.

    For an elementwise root, `broken` marks the entries that are not finite. The verdict is on the
    others, and each broken equation is replaced by `ẏ = 0`. If there is a Newton `step`, the
    derivative is taken at `y + step`.
    """

    factors: Factors
    verdict: Verdict | None
    broken: Vector | None = None
    step: Vector | None = None


class Point(NamedTuple):
    """The arrays of one call. `arguments` are all the arrays that the residual uses."""

    root: list[Any]
    arguments: list[Any]
    extras: Extras
    prepared: CheckedFactors | None = None

    @property
    def broken(self) -> Vector | None:
        return None if self.prepared is None else self.prepared.broken


@dataclass(frozen=True, repr=False)
class Equation:
    """The user's functions, traced.

    Attributes:
        residual: From the arguments and the root's leaves to the residual's leaves.
        state, outputs: The spaces of `y` and of the residual.
        jacobian, given: The user's `jacobian`, and the form of what it returns.
        trusted: Whether the matrix that solvers build is sure to be the residual's Jacobian.
        multipliers: In optimality conditions, the size of the last leaf of the root, `ν`.
        kind: As in `Structure`.
        scrutiny: How solvers inside the residual are checked.
    """

    residual: Program
    state: Space
    outputs: Space
    jacobian: Program | None
    given: Literal["dense", "sparse"] | None
    trusted: bool
    preconditioner: Program | None
    multipliers: int
    kind: Kind | None
    scrutiny: Scrutiny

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
    def evaluate(self) -> Callable[[list[Any], list[Any]], Vector]:
        """From the root and the arguments to the residual, as a vector of the codomain."""

        # `jit` makes JAX trace and linearise it once, however often solvers ask for it.
        @jax.jit
        def residual(root: list[Any], arguments: list[Any]) -> Vector:
            vector = self.outputs.pack(
                nested.run(self.residual, [*arguments, *root], self.scrutiny)
            )
            return [vary(part, self.axes) for part in self.codomain.adopt(vector)]

        return residual

    def corrected(self, point: Point) -> list[Any]:
        """`y + δ`, where derivatives are taken. Its own derivatives are those of `point.root`."""
        if point.prepared is None or point.prepared.step is None:
            return point.root
        return list(map(jnp.add, point.root, self.state.unpack(point.prepared.step)))

    def linearise(self, root: list[Any], arguments: list[Any], transpose: bool) -> LinearMap:
        """`x -> Ax` or `x -> Aᵀx`, differentiable in everything."""
        if transpose and self.forward_only:
            return self._transposed_by_columns(root, arguments)
        vector = self.state.pack(root)
        product = linear_map(
            lambda vector: self.evaluate(self.state.unpack(vector), arguments),
            vector,
            transpose=transpose,
            reverse_only=self.reverse_only,
        )
        if not self.half_eps:
            return product
        # A product that rounds to half precision is not linear, and no iteration would converge.
        like = self.evaluate(root, arguments) if transpose else vector
        wide = dict.fromkeys(HALVES, np.dtype(np.float32))
        return functools.partial(run_in, wide, jax.make_jaxpr(product)(like))

    def _transposed_by_columns(self, root: list[Any], arguments: list[Any]) -> LinearMap:
        source, target = self.state, self.codomain
        require_few(source.size, "unknowns")
        product = self.linearise(root, arguments, False)
        columns = all_columns(
            lambda flat: target.flatten(product(source.unflatten(flat))),
            source.size,
            source.dtype,
            256,
        )
        return lambda u: source.unflatten(
            jnp.matmul(columns, target.flatten(u), precision="highest")
        )

    @cached_property
    def half_eps(self) -> float:
        """The machine epsilon of any half precision that `y` passes through, or zero."""
        return _half_eps(self.residual, len(self.argument_avals))

    @property
    def any_half_eps(self) -> float:
        """Like `half_eps`, but also for the arguments, which the solver may round differently."""
        return _half_eps(self.residual, 0)

    @property
    def eps(self) -> float:
        """How accurately the residual can be evaluated. Products with `A` have `state.eps`."""
        return max(self.state.eps, self.half_eps)

    @property
    def argument_avals(self) -> list[Any]:
        return self.residual.in_avals[: -len(self.state.avals)]

    @cached_property
    def reverse_only(self) -> bool:
        """Whether `y` reaches the residual through a function with only a reverse rule."""
        return lacks_forward_rule(self.residual, (False,) * len(self.argument_avals))

    @cached_property
    def forward_only(self) -> bool:
        """Whether `y` reaches the residual through an operation that JAX cannot reverse."""
        mask = (False,) * len(self.argument_avals) + (True,) * len(self.state.avals)
        return lacks_reverse_rule(self.residual, mask)

    def supports(self, transpose: bool) -> bool:
        """Whether JAX can form `Aᵀx`, or `Ax`, at the cost of one product."""
        return not self.forward_only if transpose else self._has_forward_product

    @cached_property
    def _has_forward_product(self) -> bool:
        def product(root: list[Any], arguments: list[Any], x: Vector) -> Vector:
            return self.linearise(root, arguments, False)(x)

        try:
            if self.reverse_only:
                jax.eval_shape(
                    product, list(self.state.avals), self.argument_avals, self.state.vector_avals
                )
        except (ValueError, NotImplementedError, AssertionError, TypeError):
            return False
        return True

    def operator(self, point: Point) -> Operator:
        """`A` at `point`, for code that runs in `per_device`."""
        (root, arguments), extras = self._typed(point), point.extras

        def true_product(transpose: bool) -> LinearMap:
            flip = bool(self.multipliers) and not self.supports(transpose)
            product = self.linearise(root, arguments, transpose != flip)

            def apply(x: Vector) -> Vector:
                image = retype(product(retype(x, self.axes)), frozenset())
                return vectors.each(jnp.where, point.broken, x, image) if point.broken else image

            return apply

        def given() -> matrices.Matrix:
            assert self.jacobian is not None
            return self.as_matrix(self.jacobian.locally(extras.jacobian, point.root))

        def preconditioner(vector: Vector) -> Vector:
            assert self.preconditioner is not None
            return self.preconditioner.locally(extras.preconditioner, vector)

        return Operator(
            domain=self.state,
            codomain=self.codomain,
            root=vectors.zero_at(point.broken, self.state.pack(point.root)),
            residual=lambda: vectors.zero_at(
                point.broken, retype(self.evaluate(root, arguments), frozenset())
            ),
            true_product=true_product,
            # Optimality conditions are symmetric, so either product serves for both.
            supports=(lambda _: True) if self.multipliers else self.supports,
            at=functools.partial(self.operator_at, point),
            given=None if self.jacobian is None else given,
            preconditioner=None if self.preconditioner is None else preconditioner,
            point=[*point.root, *point.arguments, *extras.jacobian],
            solver_constants=extras.solver,
        )

    def operator_at(self, point: Point, y: Vector) -> Operator:
        """`operator`, with `y` in place of the root."""
        return self.operator(point._replace(root=self.state.unpack(y)))

    def as_function(self, point: Point, active: Active) -> tuple[Joint, list[Any]]:
        """The residual in `y` and the active arguments, and those arguments, for `per_device`."""
        arguments = self._typed(point)[1]
        types = [varying_axes([each]) for each in select(self.argument_avals, active)]

        def residual(y: Vector, varied: list[Any]) -> Vector:
            values = merge(
                active or [False] * len(arguments), list(map(retype, varied, types)), arguments
            )
            image = self.evaluate(self.state.unpack(retype(y, self.axes)), values)
            return vectors.zero_at(point.broken, retype(image, frozenset()))

        return residual, select(point.arguments, active)

    def forward_order(self, active: Active = ()) -> int:
        """How often the residual can be differentiated forwards: twice, once or not at all."""
        return forward_order(self.residual, active or (False,) * len(self.argument_avals))

    def apply_b(self, point: Point, active: Active, dots: list[Any]) -> Vector:
        """`Bẋ` from the tangents of the active arguments, for code that runs in `per_device`."""
        residual, varied = self.as_function(point, active)
        at_root = functools.partial(residual, self.state.pack(point.root))
        reverse_only = lacks_forward_rule(self.residual, active)
        return linear_map(at_root, varied, transpose=False, reverse_only=reverse_only)(dots)

    def _typed(self, point: Point) -> tuple[list[Any], list[Any]]:
        """The root and the arguments, with the `shard_map` types that the residual expects."""
        pairs = zip(point.arguments, self.argument_avals, strict=True)
        return retype(point.root, self.axes), [retype(x, varying_axes([like])) for x, like in pairs]

    def as_matrix(self, outputs: list[jax.Array]) -> matrices.Matrix:
        """The real matrix that the outputs of the `jacobian` program stand for."""
        matrix = matrices.Entries(*outputs) if self.given == "sparse" else outputs[0]
        return matrices.to_real(matrix, self.outputs, self.state)


@fact
def _half_eps(residual: Program, skipped: int) -> float:
    return coarsest_half(residual.jaxpr, [k >= skipped for k in range(len(residual.in_avals))])
