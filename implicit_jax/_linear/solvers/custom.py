"""The user's own linear solver, traced when the decorated function is called.

Derivative rules may run after the caller's trace has ended. Tracing first turns whatever the
solver closes over into plain operands.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from implicit_jax._base.devices import varying_axes
from implicit_jax._base.programs.program import Program, trace
from implicit_jax._linear.algebra import Operator, Structure, Vector
from implicit_jax._linear.iterative.matrix_free import ADVICE, weigh
from implicit_jax._linear.method import Factors, Goal, Method, Traits
from implicit_jax._linear.solvers.protocol import LinearOperator, LinearSolver

# The unweighted relative residual that the user's solver must reach, as `LinearSolver` documents.
_TOLERANCE = 1e-4


class CallableSolver:
    """A function `(matvec, b) -> x`, as a `LinearSolver` with nothing to factor."""

    def __init__(self, fn: Callable[[Any, Any], Any]) -> None:
        self.fn = fn

    def factor(self, operator: LinearOperator) -> None:
        return None

    def solve(self, operator: LinearOperator, factors: None, b: Any, *, transpose: bool) -> Any:
        return self.fn(operator.rmatvec if transpose else operator.matvec, b)


class _Stage(NamedTuple):
    """A traced method, and which of the solver's constants are its own."""

    program: Program
    start: int
    stop: int

    def run(self, operator: Operator, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        constants = operator.solver_constants[self.start : self.stop]
        return self.program.locally(constants, [*operator.point, *inputs])


@dataclass(frozen=True)
class _TraceFailure:
    """A direction that could not be traced. Equal errors compare equal, to keep compiled code."""

    words: str
    error: Exception = field(compare=False)


@dataclass(frozen=True)
class CustomMethod(Method):
    # The user's solver does not know the weights, so the weighted limit is loose. It only catches
    # small equations that the solver left unsolved.
    traits = Traits(
        "the user's solver",
        advice=ADVICE,
        direct=False,
        matrix_free=True,
        opaque=True,
        tolerance=100 * _TOLERANCE,
        plain_tolerance=_TOLERANCE,
    )
    factoring: _Stage
    # For `A` and `Aᵀ`. One that could not be traced is an error only if it is needed.
    solving: tuple[_Stage | _TraceFailure, _Stage | _TraceFailure]

    def factor(self, operator: Operator) -> Factors:
        return weigh(operator)._replace(data=self.factoring.run(operator, []))

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        stage = self.solving[transpose]
        if isinstance(stage, _TraceFailure):
            raise stage.error
        return stage.run(operator, [*factors.data, *b]), 0


def trace_solver(
    solver: LinearSolver,
    structure: Structure,
    operator_at: Callable[[Sequence[jax.Array]], Operator],
    point: Sequence[Any],
) -> tuple[CustomMethod, list[Any]]:
    """Trace `solver` on the operator at arrays like `point`. Also return what it closes over."""
    space = structure.domain
    constants: list[Any] = []
    point = [_unvarying(aval) for aval in point]

    def stage(fn: Callable[..., Any], avals: Sequence[Any]) -> tuple[_Stage, Any]:
        def on_operator(*inputs: jax.Array) -> Any:
            operator = LinearOperator(operator_at(inputs[: len(point)]), structure)
            return fn(operator, inputs[len(point) :])

        traced = trace(on_operator, [*point, *avals])
        start = len(constants)
        constants.extend(traced.constants)
        return _Stage(traced.program, start, len(constants)), traced.rebuild

    factoring, rebuild = stage(lambda operator, _: solver.factor(operator), [])
    factor_avals = factoring.program.out_avals
    b_avals = [_unvarying(aval) for aval in space.vector_avals]

    def solving(transpose: bool) -> _Stage | _TraceFailure:
        def solve(operator: LinearOperator, inputs: Sequence[jax.Array]) -> Vector:
            factors, b = rebuild(inputs[: len(factor_avals)]), list(inputs[len(factor_avals) :])
            x = solver.solve(operator, factors, space.to_tree(b), transpose=transpose)
            return space.from_tree(x, "The linear solver")

        try:
            return stage(solve, [*factor_avals, *b_avals])[0]
        except Exception as error:
            error.add_note(
                "linear_solver is traced by JAX, and called as linear_solver(matvec, b) or as "
                "linear_solver.solve(operator, factors, b, transpose=...)."
            )
            return _TraceFailure(f"{type(error).__name__}: {error}".splitlines()[0], error)

    stages = (solving(False), solving(True))
    if isinstance(stages[0], _TraceFailure) and isinstance(stages[1], _TraceFailure):
        raise stages[0].error
    return CustomMethod(factoring, stages), constants


def _unvarying(aval: Any) -> Any:
    if not varying_axes([aval]):
        return aval
    return aval.update(manual_axis_type=jax.sharding.ManualAxisType())
