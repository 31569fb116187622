"""The implicit function theorem, as a rule on an identity function of the root.

Differentiating `r(y, x) = 0` gives `Aẏ + Bẋ = 0`. So forward, `ẏ = -A⁻¹Bẋ`; and in reverse,
`Aᵀu = ȳ` and `x̄ = -Bᵀu`. Each rule first passes `y` through the identity again, now with the
factors of `A`. That makes the rule itself differentiable, to any order, on one factorisation.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, mlir

from implicit_jax._base.deferred import LinearRule, deferred
from implicit_jax._base.fingerprint import SELF_DESCRIBING
from implicit_jax._base.members import Levels, record_levels
from implicit_jax._base.program import has_value, is_tracer, merge
from implicit_jax._core.factor import stopped, with_factors
from implicit_jax._core.failures import Cause
from implicit_jax._core.linearise import disarm, lacks_forward_rule, linear_map, of_active
from implicit_jax._core.planning import planned
from implicit_jax._core.solve import jvp_over_levels, solve
from implicit_jax._core.system import Point, System
from implicit_jax._linear import vectors
from implicit_jax._linear.space import Vector

# A system, and which of its arguments are differentiated.
_Along = tuple[System, tuple[bool, ...]]


def attach(system: System, point: Point) -> list[jax.Array]:
    """Return `point.root`, with the derivatives that the theorem gives it."""
    leaves, tree = jax.tree.flatten(point)
    if system.rule == "jvp" and all(map(has_value, leaves)):
        # Nothing is being compiled, and the primitive's own rule is the quicker to reach.
        return _identity(system, tree, *leaves)
    return (_with_jvp if system.rule == "jvp" else _with_vjp)(system, tree, *map(_own, leaves))


def require_forward_rule(system: System, active: tuple[bool, ...]) -> None:
    if lacks_forward_rule(system.residual, active):
        raise TypeError(
            f"{system.name}: the residual calls a jax.custom_vjp function, which has no forward "
            'derivative. Pass rule="vjp" and differentiate in reverse mode, or give that function '
            "a jax.custom_jvp rule instead."
        )


def _own(leaf: Any) -> Any:
    """Under `jit`, JAX 0.12 cannot pass a custom rule a NumPy array that `vmap` has wrapped."""
    inner = leaf
    while is_tracer(inner):
        inner = getattr(inner, "val", None)
    return jnp.copy(leaf) if inner is not leaf and type(inner) is np.ndarray else leaf


def _identity(system: System, tree: Any, *leaves: Any) -> list[jax.Array]:
    # JAX may drop a custom rule and inline this body. A plain identity would then give wrong
    # numbers in silence, so the body is a primitive with the same rule.
    return root_p.bind(*leaves, system=system, tree=tree, count=len(system.state.avals), levels=())


def _forward(
    system: System, tree: Any, leaves: Sequence[Any], tangents: Sequence[Any]
) -> tuple[list[jax.Array], list[jax.Array]]:
    """The root and `ẏ = -A⁻¹Bẋ`. A zero tangent is `None`."""
    point: Point = tree.unflatten(leaves)
    dots = tangents[len(point.root) :][: len(point.arguments)]
    active = tuple(dot is not None for dot in dots)
    if not any(active):
        root = attach(system, point)
        return root, list(map(jnp.zeros_like, root))
    if system.rule == "jvp":
        require_forward_rule(system, active)
    system = planned(system)
    moved = list(itertools.compress(dots, active))
    traced = any(map(is_tracer, leaves))
    # Outside `jit`, recording cheap factors takes longer than making them where they are used.
    if traced or not system.method.is_cheap(system.state.size):
        point = _ready(system, point, active)
    if traced:
        point = point._replace(root=attach(system, point))
        return point.root, _push((system, active), point, moved)
    # The rule may run after the user has changed a NumPy array.
    point = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, point)
    rule = LinearRule(_push, _pull, (system, active), system.state.avals)
    return point.root, deferred(rule, point, moved)


def _push(along: _Along, point: Point, dots: list[Any]) -> list[jax.Array]:
    """`ẏ = -A⁻¹Bẋ`, from the tangents of the active arguments."""
    system, active = along
    point = with_factors(system, point)
    b = _apply_b(system, active, False, point.root, point.arguments, _cause(point), dots)
    return system.state.unpack(solve(system, point, b, transpose=False, role="tangent"))


def _pull(along: _Along, point: Point, bars: list[Any]) -> list[jax.Array]:
    """`x̄ = -Bᵀu` for the active arguments, where `Aᵀu = ȳ`."""
    system, active = along
    point = with_factors(system, point)
    # JAX's cotangent of a complex number is the conjugate of its real parts' cotangents.
    b = system.state.pack([jnp.conj(bar) if jnp.iscomplexobj(bar) else bar for bar in bars])
    u = solve(system, point, b, transpose=True, role="cotangent")
    return _apply_b(system, active, True, point.root, point.arguments, _cause(point), u)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Active:
    arguments: tuple[bool, ...]


def _save(system: System, tree: Any, *primals: Any) -> tuple[list[jax.Array], Any]:
    point: Point = tree.unflatten([primal.value for primal in primals])
    perturbed = primals[len(point.root) :][: len(point.arguments)]
    root = attach(system, point)
    return root, (point._replace(root=root), _Active(tuple(each.perturbed for each in perturbed)))


def _backward(system: System, tree: Any, saved: Any, cotangents: Sequence[Any]) -> tuple[Any, ...]:
    """Only here is `A` factored, so the forward pass keeps none."""
    point, active = saved[0], saved[1].arguments
    results: list[Any] = [None] * len(active)
    if any(active):
        system = planned(system)
        point = _ready(system, point, active)
        pairs = zip(cotangents, point.root, strict=True)
        dense = [jnp.zeros_like(y) if isinstance(c, SymbolicZero) else c for c, y in pairs]
        results = merge(active, _pull((system, active), point, dense), results)
    before = [None] * len(point.root)
    return (*before, *results, *[None] * (tree.num_leaves - len(before) - len(results)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _apply_b(
    system: System,
    active: tuple[bool, ...],
    transpose: bool,
    root: list[Any],
    arguments: list[Any],
    cause: jax.Array | None,
    vector: list[Any],
) -> list[jax.Array]:
    """`-Bẋ` or `-Bᵀu`, over the active arguments."""
    # For a member that has failed, the solve gives NaN, or zero if it is masked out.
    spoiled = Cause.NOT_FINITE if system.on_failure == "warn" else Cause.INCONSISTENT + 1
    sound = None if cause is None else cause < spoiled

    def apply(root: list[Any], arguments: list[Any], vector: list[Any]) -> list[jax.Array]:
        fn, primals = of_active(functools.partial(system.evaluate, root), arguments, active)
        if transpose:
            pull = jax.vjp(fn, primals)[1]
            return (pull if sound is None else disarm(pull, sound))(vectors.scale(-1, vector))[0]
        push = jax.linearize(fn, primals)[1]
        return vectors.scale(-1, (push if sound is None else disarm(push, sound))(vector))

    # Without this, a `scan` would store the disarmed copy of each shared argument at every step.
    recompute = sound is not None and not transpose
    return (jax.checkpoint(apply, prevent_cse=False) if recompute else apply)(
        root, arguments, vector
    )


def _cause(point: Point) -> jax.Array | None:
    assert point.prepared is not None
    return None if point.prepared.verdict is None else point.prepared.verdict.cause


def _ready(system: System, point: Point, active: tuple[bool, ...]) -> Point:
    point = with_factors(system, point)
    assert point.prepared is not None
    verdict = point.prepared.verdict
    if not system.method.generalised or verdict is None:
        return point
    miss = _imbalance(system, active, stopped(point))
    verdict = verdict.unless(miss > system.state.eps**0.5, Cause.INCONSISTENT, miss)
    return point._replace(prepared=point.prepared._replace(verdict=verdict))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _imbalance(system: System, active: tuple[bool, ...], point: Point) -> jax.Array:
    """The share of `Bẋ` outside the range of `A`, for a scattered `ẋ`.

    A pseudo-inverse in reverse mode never sees `Bẋ`, so it cannot notice this by itself.
    """
    fn, primals = of_active(functools.partial(system.evaluate, point.root), point.arguments, active)
    real_probes = vectors.probe(list(map(jnp.real, primals)))
    direction = [
        probe * jnp.where(primal == 0, 1, primal) * (1 + 0.7j if jnp.iscomplexobj(primal) else 1)
        for probe, primal in zip(real_probes, primals, strict=True)
    ]
    reverse_only = lacks_forward_rule(system.residual, active)
    b: Vector = linear_map(fn, primals, transpose=False, reverse_only=reverse_only)(direction)
    x = solve(system, point, b, transpose=False, role="unchecked")
    left = vectors.subtract(system.linearise(point.root, point.arguments, False)(x), b)
    assert point.prepared is not None
    weights = point.prepared.factors.weights(False)
    size = vectors.largest(vectors.multiply(weights, b))
    return vectors.largest(vectors.multiply(weights, left)) * vectors.reciprocal(size)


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


root_p = core.Primitive("implicit_root")
root_p.multiple_results = True
root_p.def_impl(lambda *operands, count, **_: list(operands[:count]))
root_p.def_abstract_eval(lambda *avals, count, **_: list(avals[:count]))
mlir.register_lowering(root_p, lambda context, *operands, count, **_: list(operands[:count]))
record_levels(root_p)
ad.primitive_jvps[root_p] = _root_jvp
SELF_DESCRIBING.add(root_p)
