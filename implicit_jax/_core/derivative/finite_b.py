"""Reporting a NaN or an infinity that comes from `B`.

That depends on the mode: `where(x > 0, sqrt(x), 0)` is finite forwards and NaN in
reverse. So the test is on the product actually computed. It fails if a finite vector goes into
`B` or `Bᵀ` and one that is not finite comes out. A NaN in the input passes through.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching

from implicit_jax._base import is_array, is_inexact, only_where, own_settings, per_device, select
from implicit_jax._base.batching.members import Levels
from implicit_jax._base.devices import retype, varying_axes
from implicit_jax._base.programs.jaxprs import new_primitive
from implicit_jax._core import Cause, Check, Evidence, Messages, Outcome, System, Verdict
from implicit_jax._core.failures import Reporter
from implicit_jax._core.linearise import lacks_reverse_rule, mask_failed, random_tangents
from implicit_jax._linear.algebra import Vector, computed_together, vectors
from implicit_jax._structure import primitives as patterns

MESSAGES = {
    Cause.B_NOT_FINITE: (
        "the root is sound, but B, the residual's derivative in its arguments, is not finite. "
        "Look for a sqrt, norm, power or log at zero, such as a point's distance to itself. "
        "jnp.where hides one only if it guards the operand too."
    ),
}


class BIsFinite(Check):
    """The same test on a random vector, for when the verdict is needed before `B` is applied."""

    directional = True
    messages: ClassVar[Messages] = MESSAGES

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        system, point, active = evidence.system, evidence.point, evidence.active
        broken = jnp.bool_(False)
        if any(active) and system.forward_order(active):
            b = system.apply_b(point, active, random_tangents(select(point.arguments, active)))
            broken = ~jnp.isfinite(vectors.largest(b))
        if any(active) and system.on_failure == "skip":
            broken |= _fails_in_reverse(evidence, broken)
        # A root that is not finite explains this, and has a message of its own.
        finite_root = jnp.isfinite(
            vectors.largest(evidence.operator.root + evidence.operator.residual())
        )
        return Verdict.of(broken & finite_root, Cause.B_NOT_FINITE, jnp.ones(())), {}


def _fails_in_reverse(evidence: Evidence, known: jax.Array) -> jax.Array:
    """Whether `Bᵀ` gives NaN. That costs a gradient for each batch member, so only members with
    a non-finite coefficient are tested, or all of them if there is no forward mode."""
    system, point, active, *_ = evidence
    if lacks_reverse_rule(system.residual, active + (False,) * len(point.root)):
        return known
    residual, varied = system.as_function(point, active)
    image, pull = jax.vjp(functools.partial(residual, system.state.pack(point.root)), varied)
    pull = mask_failed(pull, jnp.bool_(True), point.broken)

    def has_nan(tree: Any) -> jax.Array:
        arrays = [x for x in jax.tree.leaves(tree) if is_array(x) and is_inexact(x)]
        return vectors.some([jnp.zeros((), bool), *(~jnp.isfinite(x) for x in arrays)])

    suspect = has_nan(pull) | (system.forward_order(active) == 0)
    return only_where(suspect, lambda: has_nan(pull(vectors.probe(image))), known)


def watched_push(system: System, push: Callable[[list[Any]], Vector], dots: list[Any]) -> Vector:
    """`push(dots)`, which applies `B`. It is checked, and so is its transpose."""
    if not _reports(system):
        return push(dots)
    # This zero is added to `Bẋ`, so in reverse its cotangent is the sum of what `Bᵀ` is given.
    zero = jnp.zeros((), system.state.dtype)
    *dots, zero = _watch_p.bind(
        *dots, zero, reporter=system.reporter, causes=len(dots), armed=False, levels=()
    )
    return watch(system, dots, [part + zero for part in push(dots)])


def watch(system: System, given: list[Any], image: list[Any]) -> list[Any]:
    """Returns `image`, and reports a failure if it is not finite although `given` is."""
    if not _reports(system):
        return image
    both = _watch_p.bind(
        *given, *image, reporter=system.reporter, causes=len(given), armed=True, levels=()
    )
    return both[len(given) :]


def _reports(system: System) -> bool:
    return system.on_failure in ("raise", "warn")


@functools.partial(jax.jit, static_argnums=(0, 1))
def _judge(causes: int, levels: Levels, *operands: jax.Array) -> Verdict:
    """An output that batch members share is checked only if all of their inputs are finite."""

    def finite(x: jax.Array, mapped: list[bool]) -> jax.Array:
        flags = jnp.all(jnp.isfinite(x), tuple(range(sum(mapped), x.ndim)))
        return jnp.expand_dims(flags, [k for k, own in enumerate(mapped) if not own])

    def judge(*operands: jax.Array) -> Verdict:
        if not levels:
            groups = (operands[:causes], operands[causes:])
            given, found = (vectors.every(list(map(jnp.isfinite, group))) for group in groups)
            return Verdict.of(given & ~found, Cause.B_NOT_FINITE, jnp.ones(()))
        maps = [[level[k] for level in levels] for k in range(len(operands))]
        flags = list(map(finite, operands, maps))
        given = functools.reduce(jnp.logical_and, flags[:causes])
        failed = [
            ~found & jnp.all(given, [k for k, own in enumerate(mapped) if not own], keepdims=True)
            for found, mapped in zip(flags[causes:], maps[causes:], strict=True)
        ]
        return Verdict.of(vectors.some(failed), Cause.B_NOT_FINITE, jnp.ones(()))

    return per_device(lambda *each: Verdict(*computed_together(judge(*each))))(*operands)


@own_settings()
def _run(*operands: Any, reporter: Reporter, causes: int, armed: bool, levels: Levels) -> list[Any]:
    if not armed:
        return list(operands)
    image = list(operands[causes:])
    checked = per_device(reporter.knowing(MESSAGES).enforce)(
        _judge(causes, levels, *operands), image
    )
    typed = (retype(new, varying_axes([old])) for new, old in zip(checked, image, strict=True))
    return [*operands[:causes], *typed]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    return _watch_p.bind(*primals, **params), list(tangents)


def _transpose(
    bars: Sequence[Any],
    *operands: Any,
    reporter: Reporter,
    causes: int,
    armed: bool,
    levels: Levels,
) -> list[Any]:
    if not armed:
        of_dots, of_zero = list(map(ad.instantiate_zeros, bars[:causes])), bars[causes]
        of_zero, *of_dots = _watch_p.bind(
            ad.instantiate_zeros(of_zero),
            *of_dots,
            reporter=reporter,
            causes=1,
            armed=True,
            levels=tuple((level[-1], *level[:-1]) for level in levels),
        )
        bars = [*of_dots, of_zero]
    return [
        bar if ad.is_undefined_primal(x) else None for bar, x in zip(bars, operands, strict=True)
    ]


def _batch(axis_data: Any, operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    level = [axis is not None for axis in axes]
    if not any(level):
        return _watch_p.bind(*operands, **params), list(axes)
    # Batch the zero too, so that its cotangent shows each member's own input to `Bᵀ`.
    level[-1] |= not params["armed"] and axis_data.explicit_mesh_axis is None
    moved = [
        batching.bdim_at_front(x, axis, axis_data.size, axis_data.explicit_mesh_axis) if own else x
        for x, axis, own in zip(operands, axes, level, strict=True)
    ]
    results = _watch_p.bind(*moved, **{**params, "levels": (tuple(level), *params["levels"])})
    return results, [0 if own else None for own in level]


# An identity. The first `causes` operands go into a linear map, and the rest come out of it.
# If it is not `armed`, only its transpose makes the test.
_watch_p = new_primitive("watch_finite", _run, lambda *avals, **_: list(avals))
batching.fancy_primitive_batchers[_watch_p] = _batch
ad.primitive_jvps[_watch_p] = _jvp
ad.primitive_transposes[_watch_p] = _transpose
patterns.declare(_watch_p, lambda _, *operands: list(operands))
