"""`x = A⁻¹b` as a primitive: checked, linear in `b`, and differentiable in the point.

It does for the rules what `lax.custom_linear_solve` would. As a primitive of our own it can also
raise a Python exception outside `jit`, even in a backward pass; it knows whether `b` is a tangent
or a cotangent; and only the direction that is used gets traced and compiled.
"""

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad

from implicit_jax._base import compiled, is_tracer, own_settings, select, shape_of, stopped
from implicit_jax._base.batching.members import Levels, jvp_over_levels, over_levels, record_levels
from implicit_jax._base.devices import on_mesh, per_device, vary
from implicit_jax._base.programs.jaxprs import new_primitive
from implicit_jax._core import Cause, Point, System, Verdict
from implicit_jax._core.checks import SINGULAR_ADVICE
from implicit_jax._core.derivative import consistency, pseudo_inverse
from implicit_jax._core.failures import replaces_result
from implicit_jax._core.linearise import forward_push, lacks_reverse_rule, mask_failed, of_active
from implicit_jax._core.nested import Scrutiny
from implicit_jax._linear.algebra import Operator, Vector, computed_together, vectors
from implicit_jax._linear.direct.svd import null_spaces
from implicit_jax._linear.fallback import is_plain
from implicit_jax._linear.method import Factors, Goal, Method, Traits
from implicit_jax._linear.refinement import WILD_SPREAD, spread
from implicit_jax._linear.singular.redundant import may_be_redundant
from implicit_jax._linear.solve import checked_solve
from implicit_jax._linear.tolerances import singular_rtol
from implicit_jax._structure import primitives as patterns
from implicit_jax._structure.dependence import dependent

# What `b` is. If the point has failed its checks, a tangent always fails, and a cotangent only if
# it is not zero. A primal is the `b` of the user's own linear system, which must also be finite.
Role = Literal["primal", "tangent", "cotangent", "unchecked"]

MESSAGES = {
    **consistency.MESSAGES,
    Cause.DIVERGED: (
        "the linear solve by {solver} is not finite. Either the Jacobian holds a NaN or an "
        "infinity, or the iteration has diverged: lower budget=, damp the step, or pass "
        "linear_solver=ij.GMRES()."
    ),
    Cause.SINGULAR_BY_PROBE: (
        "the Jacobian A = ∂r/∂y is singular, or too hard for {solver}: a test solve did not "
        "converge, and left {miss:.3g} of its right-hand side. " + SINGULAR_ADVICE + " If A is "
        "regular, add a preconditioner or use a direct linear solver."
    ),
    Cause.NOT_CONVERGED: (
        "the linear solve by {solver} did not converge. Its true residual ‖Ax - b‖ is {miss:.3g} "
        "of ‖b‖, and {tolerance:.3g} is allowed. {solver_advice.not_converged}"
    ),
}


class Task(NamedTuple):
    """The fixed part of a solve. `tree` is the structure of its `Point`.

    `higher` says that the solve is part of a second or higher derivative.
    """

    system: System
    tree: Any
    transpose: bool
    role: Role
    higher: bool

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of arrays in `b`."""
        return len((self.system.state if self.transpose else self.system.codomain).parts)

    def under(self, scrutiny: Scrutiny) -> "Task":
        return self._replace(system=self.system.under(scrutiny))

    def split(self, operands: Sequence[Any]) -> tuple[Vector, Point]:
        return list(operands[: self.count]), self.tree.unflatten(operands[self.count :])


@dataclass(frozen=True)
class InParts(Method):
    """For an `A` that splits into independent systems like `part`, each with its own verdict."""

    traits = Traits("its parts")
    part: System

    @abc.abstractmethod
    def solve_parts(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, role: Role
    ) -> tuple[Vector, Verdict | None]:
        """`solve_member`, mapped over the parts."""

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, int]:
        return self.solve_parts(operator, factors, b, transpose, "unchecked")[0], 0


def solve(
    system: System, point: Point, b: Vector, *, transpose: bool, role: Role, higher: bool = False
) -> Vector:
    """Solve `Ax = b` or `Aᵀx = b` with the factors in `point`, under the failure policy."""
    leaves, tree = jax.tree.flatten(point)
    b = [vary(part, system.axes) for part in on_mesh(b)]
    task = Task(system, tree, transpose, role, higher)
    return solve_p.bind(*b, *leaves, task=task, count=len(b), levels=())


def solve_member(task: Task, b: Vector, point: Point) -> tuple[Vector, Verdict | None]:
    """Solve for one batch member. The verdict covers both the point and this solve."""
    system, transpose = task.system, task.transpose
    method, operator, traits = (
        system.method,
        system.with_inner("repeat").operator(point),
        system.method.traits,
    )
    assert point.prepared is not None
    factors, verdict, broken, step = point.prepared
    if isinstance(method, InParts):
        return method.solve_parts(operator, factors, b, transpose, task.role)
    given, b = b, vectors.zero_at(broken, b)
    if verdict is None and (
        traits.opaque or traits.entrywise or (system.role == "trial" and is_plain(method))
    ):
        # Skip refinement. Without checks the user's solver runs just once, a division has nothing
        # to refine, and a trial point does not need the accuracy.
        return method.apply(operator, factors, b, transpose, Goal())[0], None
    x, miss = checked_solve(method, operator, factors, b, transpose, step=step)
    if verdict is None:
        return x, None
    if step is not None:
        operator = operator.at(vectors.add_scaled(operator.root, 1, step))
    if task.role == "unchecked":
        verdict = Verdict.passed()
    elif traits.truncated:
        verdict = verdict.fail_if((miss > 0) & (verdict.cause == Cause.NONE), Cause.DIVERGED, miss)
    elif system.gauge:
        own = consistency.judge_gauge(system, operator, factors, x, b, transpose, task.higher, step)
        verdict = verdict.or_worse(own)
    elif not (traits.stable and factors.usable is None):
        if traits.pseudo_inverse and transpose:
            # If `A` has a null space, `Aᵀx = b` may have no solution, and `x` is still right. But
            # if `A` is very badly scaled, the null space may be an artefact of that scaling.
            deficient = null_spaces(system.state, system.codomain, factors).of_matrix
            miss = jnp.where(deficient & (spread(factors) < WILD_SPREAD), 0, miss)
        if (redundant := may_be_redundant(method, operator)) is not None:
            verdict = verdict.or_worse(
                consistency.judge_redundant(operator, b, miss, task.higher).only_if(redundant)
            )
            miss = jnp.where(redundant, 0, miss)
        verdict = verdict.fail_if(miss > 0, Cause.NOT_CONVERGED, miss)
    forward = task.role in ("primal", "tangent")
    if task.role == "primal":
        verdict = verdict.fail_if(jnp.isinf(vectors.largest(given)), Cause.NOT_FINITE, jnp.ones(()))
    if system.slack and task.role == "tangent" and not transpose:
        verdict = verdict.or_worse(consistency.judge_slack(system, operator, x, b))
    if needs_probe(system) and (forward or system.thorough):
        verdict = verdict.or_worse(probe_for_singular(method, operator, factors))
    if forward:
        # `INCONSISTENT` means that some tangent has no solution. This one was just checked, so
        # ignore that cause.
        verdict = verdict.only_if(verdict.cause != Cause.INCONSISTENT)
    else:
        zero = vectors.is_zero(b)
        verdict, x = verdict.only_if(~zero), vectors.fill(zero, 0, x)
    # The cause and the miss would else each compile the whole chain of checks.
    verdict = Verdict(*computed_together(verdict))
    # Under "skip" a derivative becomes zero, and the value of a linear system is left alone.
    skips, fill_value = system.on_failure == "skip", jnp.nan
    if skips and task.role != "primal":
        fill_value = 0
    if not (skips and task.role == "primal"):
        x = vectors.fill(replaces_result(verdict.cause, system.on_failure), fill_value, x)
    if broken is None or task.role == "unchecked":
        return x, verdict
    # A broken entry of an elementwise root fails alone, as a member of a `vmap` does.
    used = vectors.each(lambda at, rhs: at & (forward | (rhs != 0)), broken, given)
    x = vectors.each(lambda at, part: jnp.where(at, fill_value, part), used, x)
    return x, verdict.fail_if(vectors.some(used), Cause.NOT_FINITE, jnp.ones(()))


def needs_probe(system: System) -> bool:
    """Whether `A` must be nonsingular, and `examine` cannot tell whether it is."""
    traits = system.method.traits
    return not (traits.direct or traits.screening or traits.truncated or system.gauge)


def probe_for_singular(method: Method, operator: Operator, factors: Factors) -> Verdict:
    """Test for a singular `A` with a random right-hand side. The real one may lie in its range."""
    transpose = not operator.supports(False)
    b = vectors.divide(vectors.probe(operator.root, 3), factors.weights(transpose))
    if may_be_redundant(method, operator) is not None:
        b[-1] = jnp.zeros_like(b[-1])
    rtol = singular_rtol(operator.domain.nominal_size)
    miss = checked_solve(method, operator, factors, b, transpose, rtol)[1]
    return Verdict.of(miss > 0, Cause.SINGULAR_BY_PROBE, miss)


@compiled(static=2)
def _solve_all(task: Task, levels: Levels, *operands: Any) -> tuple[Vector, Verdict | None]:
    def one(*operands: Any) -> tuple[Vector, Verdict | None]:
        return solve_member(task, *task.split(operands))

    return over_levels(one, levels)(*operands)


@own_settings()
def _run(*operands: Any, task: Task, count: int, levels: Levels) -> Vector:
    # A constant `b`, as from the loss `sum(y)`, would have XLA fold the checks while it compiles.
    b = (
        jax.lax.optimization_barrier(operands[:count])
        if is_tracer(operands[0])
        else operands[:count]
    )
    x, verdict = _solve_all(task, levels, *b, *operands[count:])
    if verdict is None:
        return x
    method = task.system.method
    checked_system = method.part if isinstance(method, InParts) else task.system
    reporter = checked_system.reporter.under(task.system.role)
    return per_device(reporter.knowing(MESSAGES).enforce)(verdict, x)


def _abstract_eval(*avals: Any, task: Task, count: int, levels: Levels) -> list[Any]:
    system = task.system
    if system.codomain is system.state:
        return [aval.update(weak_type=False) for aval in avals[:count]]
    batch = avals[0].shape[: len(levels)]
    return [
        jax.core.ShapedArray(batch + aval.shape, aval.dtype, manual_axis_type=aval.manual_axis_type)
        for aval in (system.codomain if task.transpose else system.state).vector_avals
    ]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, task: Task, count: int, levels: Levels
) -> list[Any]:
    role: Role = "unchecked" if task.role == "unchecked" else "cotangent"
    flipped = task._replace(transpose=not task.transpose, role=role)
    results = solve_p.bind(
        *map(ad.instantiate_zeros, cotangents),
        *operands[count:],
        task=flipped,
        count=flipped.count,
        levels=tuple((True,) * flipped.count + level[count:] for level in levels),
    )
    pairs = zip(operands[:count], results, strict=True)
    wanted = [result if ad.is_undefined_primal(operand) else None for operand, result in pairs]
    return wanted + [None] * (len(operands) - count)


@own_settings()
def _tangent(task: Task, b: Vector, point: Point, tangents: Sequence[Any]) -> tuple[Vector, Vector]:
    """Differentiating `Mx = b`, for `M = A` or `Aᵀ`, gives `ẋ = M⁻¹(ḃ - Ṁx)`."""
    system, transpose = task.system, task.transpose
    inputs, roots = [*system.corrected(point), *point.arguments], len(point.root)
    input_dots = tangents[task.count : task.count + len(inputs)]
    active = [dot is not None for dot in input_dots]

    def inverse(vector: Vector, flip: bool = False, role: Role = "unchecked") -> Vector:
        higher = task.higher or vector is not b
        return solve(system, point, vector, transpose=transpose != flip, role=role, higher=higher)

    def product(values: list[Any], vector: Vector, flip: bool = False) -> Vector:
        return system.linearise(values[:roots], values[roots:], transpose != flip)(vector)

    def product_dot(vector: Vector, flip: bool = False) -> Vector:
        fn, primals = of_active(lambda values: product(values, vector, flip), inputs, active)
        dots = select(input_dots, active)
        if lacks_reverse_rule(system.residual, (*active[roots:], *[True] * roots)):
            return forward_push(fn, primals, dots)
        if healthy is not None:
            return mask_failed(jax.linearize(fn, primals)[1], healthy, point.broken, skip=True)(
                dots
            )
        return jax.jvp(fn, (primals,), (dots,))[1]

    x, healthy = inverse(b, role=task.role), None
    if system.on_failure == "skip" and point.prepared and point.prepared.verdict is not None:
        healthy = point.prepared.verdict.cause == Cause.NONE
        if task.role == "primal":
            healthy &= _is_solved(task, *stopped((b, point)))
        inputs = mask_failed(inputs, healthy, point.broken, skip=True)
    role: Role = "tangent" if task.role == "primal" else task.role
    b_dot = [jnp.zeros_like(p) if dot is None else dot for p, dot in zip(b, tangents, strict=False)]
    if not any(active):
        return x, _unless_skipped(healthy, inverse(b_dot, role=role))
    known = x
    if healthy is not None:
        known = mask_failed(x, healthy, point.broken, skip=True)
    elif role == "tangent" and point.prepared and point.prepared.verdict is not None:
        finite = jnp.isfinite(vectors.largest(stopped(x)))
        known = mask_failed(x, finite | (point.prepared.verdict.cause == Cause.NONE))
    x_dot = _unless_skipped(
        healthy, inverse(vectors.subtract(b_dot, product_dot(known)), role=role)
    )
    if not system.method.traits.pseudo_inverse:
        return x, x_dot

    assert point.prepared is not None
    null = null_spaces(system.state, system.codomain, point.prepared.factors)
    rotation = pseudo_inverse.null_space_terms(
        inverse, functools.partial(product, inputs), product_dot, null, known, b, transpose
    )
    return x, vectors.add_scaled(x_dot, 1, rotation)


def _is_solved(task: Task, b: Vector, point: Point) -> jax.Array:
    """Whether the user's linear system was solved. Under "skip", a failed solve gives zero."""
    x = solve(task.system, point, b, transpose=task.transpose, role="tangent")
    return jnp.isfinite(vectors.largest(x)) & (vectors.is_zero(b) | ~vectors.is_zero(x))


def _unless_skipped(healthy: jax.Array | None, dots: Vector) -> Vector:
    return dots if healthy is None else vectors.fill(~healthy, 0, dots)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, task: Task, count: int, levels: Levels
) -> tuple[Vector, Vector]:
    return jvp_over_levels(
        lambda values, dots: _tangent(task, *task.split(values), dots), primals, tangents, levels
    )


def _pattern(equation: core.JaxprEqn, *operands: Any) -> list[Any]:
    """The sparsity pattern: batch members are uncoupled, as are an elementwise root's entries."""
    count, method = equation.params["count"], equation.params["task"].system.method
    if dependent(operands[count:]):
        return patterns.dense(equation, *operands)
    shapes = [list(map(shape_of, each)) for each in (equation.invars[:count], equation.outvars)]
    if method.traits.entrywise and shapes[0] == shapes[1]:
        return list(operands[:count])
    return patterns.in_groups(equation, operands, len(equation.params["levels"]))


solve_p = new_primitive("implicit_solve", _run, _abstract_eval)
record_levels(solve_p)
ad.primitive_jvps[solve_p] = _jvp
ad.primitive_transposes[solve_p] = _transpose
patterns.declare(solve_p, _pattern)
