"""The implicit function theorem, as a rule on an identity function of the root.

Differentiating `r(y, x) = 0` gives `Aẏ + Bẋ = 0`. So forward, `ẏ = -A⁻¹Bẋ`; and in reverse,
`Aᵀu = ȳ` and `x̄ = -Bᵀu`. Each rule first passes `y` through the identity again, now with the
factors of `A`. That makes the rule itself differentiable, to any order, on one factorisation.
`A` and `B` are taken one Newton step beyond `y`, which squares the error from an inexact root.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from implicit_jax._base import own_settings, select, stopped
from implicit_jax._base.batching.members import Levels, jvp_over_levels, record_levels
from implicit_jax._base.programs.deferred import LinearRule, deferred
from implicit_jax._base.programs.fingerprint import SELF_DESCRIBING
from implicit_jax._base.programs.jaxprs import lower_by
from implicit_jax._base.programs.order import is_differentiated
from implicit_jax._base.programs.program import has_value, is_tracer, merge, recomputed
from implicit_jax._core import Cause, Point, System
from implicit_jax._core.derivative.factor import factored
from implicit_jax._core.derivative.finite_b import watch, watched_push
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.derivative.solve import InParts, solve
from implicit_jax._core.equation import Repeated
from implicit_jax._core.failures import replaces_result
from implicit_jax._core.linearise import (
    Active,
    forward_push,
    lacks_forward_rule,
    lacks_reverse_rule,
    mask_failed,
    of_active,
)
from implicit_jax._linear.algebra import Vector, vectors
from implicit_jax._linear.fallback import for_many_solves


class _Context(NamedTuple):
    """A system, its differentiated arguments, and whether this is a second or higher derivative."""

    system: System
    active: Active
    higher: bool = False


def attach(system: System, point: Point) -> list[jax.Array]:
    """Return `point.root`, with the derivatives that the theorem gives it."""
    leaves, tree = jax.tree.flatten(point)
    if system.rule == "jvp" and all(map(has_value, leaves)):
        # Outside `jit`, skip `custom_jvp`: the primitive has the same rule, and less overhead.
        return _identity(system, tree, *leaves)
    return (_with_jvp if system.rule == "jvp" else _with_vjp)(
        system, tree, *map(_copy_if_numpy, leaves)
    )


def require_forward_rule(system: System, active: Active) -> None:
    if lacks_forward_rule(system.residual, active):
        raise TypeError(
            f"{system.name}: the residual calls a jax.custom_vjp function, which has no forward "
            'derivative. Pass rule="vjp" and differentiate in reverse mode, or give that function '
            "a jax.custom_jvp rule instead."
        )


def _copy_if_numpy(leaf: Any) -> Any:
    """Under `jit`, JAX 0.12 cannot pass a custom rule a NumPy array that `vmap` has wrapped."""
    inner = leaf
    while is_tracer(inner):
        inner = getattr(inner, "val", None)
    return jnp.copy(leaf) if inner is not leaf and type(inner) is np.ndarray else leaf


def _identity(system: System, tree: Any, *leaves: Any) -> list[jax.Array]:
    # JAX may drop a custom rule and inline this body. A plain identity would then give wrong
    # numbers silently, so the body is a primitive with the same rule.
    return root_p.bind(*leaves, system=system, tree=tree, count=len(system.state.avals), levels=())


@own_settings()
def _forward(
    system: System, tree: Any, leaves: Sequence[Any], tangents: Sequence[Any]
) -> tuple[list[jax.Array], list[jax.Array]]:
    """The root and `ẏ = -A⁻¹Bẋ`. A zero tangent is `None`."""
    point, point_dot = _without_solver_only_inputs(tree.unflatten(leaves)), tree.unflatten(tangents)
    dots = point_dot.arguments
    active = tuple(dot is not None for dot in dots)
    if not any(active):
        return _only_check(system, point, jax.tree.leaves(point_dot.extras.solver_only_inputs))
    if system.rule == "jvp":
        require_forward_rule(system, active)
    system = _for_order(planned(system), point)
    context, moved = _Context(system, active, point.prepared is not None), select(dots, active)
    traced = any(map(is_tracer, leaves))
    # Outside `jit`, carrying cheap factors to the backward pass costs more than making them there.
    if traced or not system.method.traits.cheap:
        point = factored(system, point, active)
    if traced:
        point = point._replace(root=attach(system, point))
        return point.root, _push(context, point, moved)
    # The rule may run after the user has changed a NumPy array.
    point = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, point)
    rule = LinearRule(_push, _pull, context, system.state.avals)
    return point.root, deferred(rule, point, moved)


def _for_order(system: System, point: Point) -> System:
    """A higher derivative makes many solves, so choose a method that shares one LU among them."""
    traits = system.method.traits
    screens = traits.screening and not traits.direct and point.prepared is None
    if screens and any(map(is_differentiated, point.arguments)):
        return planned(dataclasses.replace(system, solver=for_many_solves(system.method)))
    return system


def _only_check(system: System, point: Point, dots: list[Any]) -> tuple[Vector, Vector]:
    """The root and `ẏ = 0`. If solver-only inputs have the tangents `dots`, the root is checked."""
    if not dots or system.on_failure == "ignore":
        root = attach(system, point)
        return root, list(map(jnp.zeros_like, root))
    system = planned(system)
    point = factored(system, point)
    # Pass the tangents through a solve, which reports a failure in both forward and reverse mode.
    zero = _times_zero_p.bind(sum(jnp.sum(dot).real.astype(system.state.dtype) for dot in dots))
    zeros = system.evaluate(stopped(point.root), stopped(point.arguments))
    b = [jnp.zeros_like(part) + zero for part in zeros]
    dot = solve(system, stopped(point), b, transpose=False, role="tangent")
    return attach(system, point), system.state.unpack(dot)


def _without_solver_only_inputs(point: Point) -> Point:
    return point._replace(extras=point.extras._replace(solver_only_inputs=(), repeated=None))


@own_settings()
def _push(context: _Context, point: Point, dots: list[Any]) -> list[jax.Array]:
    """`ẏ = -A⁻¹Bẋ`, from the tangents of the active arguments."""
    system, active, higher = context
    point = point if point.prepared else factored(system, point, active)
    b = watched_push(
        system,
        functools.partial(_apply_b, system, active, False, *_inputs_of_b(system, point)),
        dots,
    )
    return system.state.unpack(
        solve(system, point, b, transpose=False, role="tangent", higher=higher)
    )


@own_settings()
def _pull(context: _Context, point: Point, bars: list[Any]) -> list[jax.Array]:
    """`x̄ = -Bᵀu` for the active arguments, where `Aᵀu = ȳ`."""
    system, active, higher = context
    point = point if point.prepared else factored(system, point, active)
    u = _adjoint(system, point, bars, higher)
    return watch(system, u, _apply_b(system, active, True, *_inputs_of_b(system, point), u))


def _adjoint(system: System, point: Point, bars: list[Any], higher: bool = False) -> Vector:
    # JAX's cotangent of a complex number is the conjugate of its real parts' cotangents.
    b = system.state.pack([jnp.conj(bar) if jnp.iscomplexobj(bar) else bar for bar in bars])
    return solve(system, point, b, transpose=True, role="cotangent", higher=higher)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Active:
    arguments: Active
    higher: bool


@own_settings()
def _save(system: System, tree: Any, *primals: Any) -> tuple[list[jax.Array], Any]:
    point: Point = tree.unflatten([primal.value for primal in primals])
    marks = tree.unflatten([primal.perturbed for primal in primals])
    higher = point.extras.repeated is not None
    active = _Active(tuple(marks.arguments), higher)
    if any(active.arguments) or not any(marks.extras.solver_only_inputs):
        point = _without_solver_only_inputs(point)
    if any(active.arguments) and isinstance(planned(system).method, InParts):
        # The rest of the forward pass needs the corrected root, which comes with the factors.
        point = factored(planned(system), point, active.arguments)
    root = attach(system, point._replace(extras=point.extras._replace(repeated=Repeated())))
    return root, (point._replace(root=root), active)


@own_settings()
def _backward(system: System, tree: Any, saved: Any, cotangents: Sequence[Any]) -> tuple[Any, ...]:
    """`A` is factored here, so the forward pass need not keep its factors."""
    point, active = saved
    inputs, point = point.extras.solver_only_inputs, _without_solver_only_inputs(point)
    results = tree.unflatten([None] * tree.num_leaves)
    pairs = zip(cotangents, point.root, strict=True)
    dense = [jnp.zeros_like(y) if isinstance(c, SymbolicZero) else c for c, y in pairs]
    if any(active.arguments):
        system = _for_order(planned(system), point)
        point = factored(system, point, active.arguments)
        pulled = _pull(_Context(system, active.arguments, active.higher), point, dense)
        results = results._replace(arguments=merge(active.arguments, pulled, results.arguments))
    elif inputs and system.on_failure != "ignore":
        system = planned(system)
        zero = 0 * vectors.total(_adjoint(system, factored(system, point), dense))
        zeros = tuple(jnp.zeros_like(each) + zero.astype(each.dtype) for each in inputs)
        results = results._replace(extras=results.extras._replace(solver_only_inputs=zeros))
    return tuple(tree.flatten_up_to(results))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _apply_b(
    system: System,
    active: Active,
    transpose: bool,
    root: list[Any],
    arguments: list[Any],
    cause: jax.Array | None,
    broken: Vector | None,
    vector: list[Any],
) -> list[jax.Array]:
    """`-Bẋ` or `-Bᵀu`, over the active arguments."""
    # The solve gives a failed member NaN, or zero for a zero cotangent, so its `B` can be masked.
    healthy, skip = None, system.on_failure == "skip"
    if cause is not None:
        # `INCONSISTENT` is about some tangents only, so the solve itself decides.
        healthy = ~replaces_result(cause, system.on_failure) | (cause == Cause.INCONSISTENT)

    def masked(tree: Any) -> Any:
        return tree if healthy is None else mask_failed(tree, healthy, broken, skip=skip)

    if lacks_reverse_rule(system.residual, active + (False,) * len(root)):
        root, arguments = masked(root), masked(arguments) if skip else arguments
        fn, primals = of_active(functools.partial(system.evaluate, root), arguments, active)
        push = functools.partial(forward_push, fn, primals)
        image = jax.linear_transpose(push, primals)(vector)[0] if transpose else push(vector)
        return vectors.scale(-1, image)

    def apply(root: list[Any], arguments: list[Any], vector: list[Any]) -> list[jax.Array]:
        if skip:
            # A second derivative goes through the coefficients of `B`, back to these.
            root, arguments = masked((root, arguments))
        fn, primals = of_active(functools.partial(system.evaluate, root), arguments, active)
        if transpose:
            return masked(jax.vjp(fn, primals)[1])(vectors.scale(-1, vector))[0]
        return vectors.scale(-1, masked(jax.linearize(fn, primals)[1])(vector))

    # Without this, a `scan` would store the masked copy of each shared argument at every step.
    if healthy is not None and not transpose:
        return recomputed(apply, root, arguments, vector)
    return apply(root, arguments, vector)


def _inputs_of_b(system: System, point: Point) -> tuple[Any, ...]:
    """What `_apply_b` needs of a point."""
    assert point.prepared is not None
    verdict = point.prepared.verdict
    cause = None if verdict is None else verdict.cause
    return system.corrected(point), point.arguments, cause, point.broken


_with_jvp = jax.custom_jvp(_identity, nondiff_argnums=(0, 1))
_with_jvp.defjvp(
    lambda system, tree, primals, tangents: _forward(
        system, tree, primals, [None if isinstance(t, SymbolicZero) else t for t in tangents]
    ),
    symbolic_zeros=True,
)
_with_vjp = jax.custom_vjp(_identity, nondiff_argnums=(0, 1))
_with_vjp.defvjp(_save, _backward, symbolic_zeros=True)


def _root_jvp(
    primals: Sequence[Any],
    tangents: Sequence[Any],
    *,
    system: System,
    tree: Any,
    count: int,
    levels: Levels,
) -> Any:
    return jvp_over_levels(functools.partial(_forward, system, tree), primals, tangents, levels)


# Zero times a tangent, even an infinite one. A NaN cotangent, which marks a failure, gets through.
_times_zero_p = core.Primitive("times_zero")
_times_zero_p.def_impl(jnp.zeros_like)
_times_zero_p.def_abstract_eval(lambda value: value)
lower_by(_times_zero_p, jnp.zeros_like)
batching.defvectorized(_times_zero_p)
ad.deflinear2(_times_zero_p, lambda cotangent, _: [0 * cotangent])

root_p = core.Primitive("implicit_root")
root_p.multiple_results = True
root_p.def_impl(lambda *operands, count, **_: list(operands[:count]))
root_p.def_abstract_eval(lambda *avals, count, **_: list(avals[:count]))
mlir.register_lowering(root_p, lambda context, *operands, count, **_: list(operands[:count]))
record_levels(root_p)
ad.primitive_jvps[root_p] = _root_jvp
SELF_DESCRIBING.add(root_p)
