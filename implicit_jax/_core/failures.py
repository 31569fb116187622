"""The failure policy: what can go wrong, how to say it, and what happens then."""

import dataclasses
import enum
import functools
import itertools
import operator
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base import across_members, any_member, is_tracer
from implicit_jax._base.batching.agreement import agree, must_agree
from implicit_jax._base.host.calls import host_call

Policy = Literal["raise", "warn", "nan", "skip", "ignore"]
# For each solver's name and cause, a registry of the `warnings` module.
WarningRegistry = dict[tuple[str, int], dict[Any, Any]]


class ImplicitDiffError(RuntimeError):
    """A derivative could not be trusted, under `on_failure="raise"`.

    In compiled code, JAX raises an error of its own with the same message.

    Example:
        >>> import jax, implicit_jax as ij
        >>> solve = ij.implicit_root(lambda y, x: y**2 - x)(lambda y0, x: y0)  # solves nothing
        >>> try:
        ...     jax.grad(solve, argnums=1)(1.0, 9.0)
        ... except ij.ImplicitDiffError as error:
        ...     print("not a root" in str(error))
        True
    """


class ImplicitDiffWarning(RuntimeWarning):
    """A derivative could not be trusted, under `on_failure="warn"`.

    Example:
        >>> import warnings, jax, implicit_jax as ij
        >>> solve = ij.implicit_root(lambda y, x: y**2 - x, on_failure="warn")(lambda y0, x: y0)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     slope = jax.grad(solve, argnums=1)(1.0, 9.0)
        >>> print(caught[0].category.__name__)
        ImplicitDiffWarning
    """


class Cause(enum.IntEnum):
    """Where several causes hold, the last listed is reported: it explains those before it."""

    NONE = 0
    INCONSISTENT = enum.auto()
    NOT_INVARIANT = enum.auto()
    NO_TANGENT = enum.auto()
    AMBIGUOUS_NORM = enum.auto()
    BASIS_DEPENDENT = enum.auto()
    INACCURATE = enum.auto()
    NOT_A_ROOT = enum.auto()
    LAW_BROKEN = enum.auto()
    NEWTON_CONFLICT = enum.auto()
    NEWTON_STALLED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    NO_STEP = enum.auto()
    BAD_SLOPE = enum.auto()
    BAD_START = enum.auto()
    FALSE_LAW = enum.auto()
    SINGULAR_BY_PROBE = enum.auto()
    NOT_CONVERGED = enum.auto()
    REPEATED = enum.auto()
    SINGULAR = enum.auto()
    UNSETTLED = enum.auto()
    DEPENDENT_LAWS = enum.auto()
    NOT_LINEAR = enum.auto()
    REPEATED_LEVELS = enum.auto()
    NOT_FINITE = enum.auto()
    B_NOT_FINITE = enum.auto()
    DIVERGED = enum.auto()


def replaces_result(cause: jax.Array, policy: Policy) -> jax.Array:
    """Whether a solve gives NaN, or zero under "skip". A warning leaves any finite result alone."""
    return cause >= Cause.NOT_FINITE if policy == "warn" else cause != Cause.NONE


class Verdict(NamedTuple):
    """A `Cause`, and by how much the check was missed."""

    cause: jax.Array
    miss: jax.Array

    @classmethod
    def passed(cls) -> "Verdict":
        return cls(jnp.int8(Cause.NONE), jnp.float32(0))

    @classmethod
    def of(cls, failed: jax.Array, cause: Cause, miss: jax.Array) -> "Verdict":
        return cls(jnp.where(failed, jnp.int8(cause), 0), miss.astype(jnp.float32))

    def fail_if(self, failed: jax.Array, cause: Cause, miss: jax.Array) -> "Verdict":
        """Fail with `cause` where `failed` holds, unless a higher cause has failed already."""
        return self.or_worse(Verdict.of(failed, cause, miss))

    def or_worse(self, other: "Verdict") -> "Verdict":
        worse = other.cause > self.cause
        miss = jnp.where(worse, other.miss, self.miss)
        return Verdict(jnp.where(worse, other.cause, self.cause), miss)

    def only_if(self, counts: jax.Array) -> "Verdict":
        return Verdict(jnp.where(counts, self.cause, 0), self.miss)


# Templates, to be filled in with `miss` and with the `words` from `System.reporter`.
Messages = Mapping[Cause, str]

_WARNED: WarningRegistry = {}


@dataclass(frozen=True)
class Reporter:
    """Applies a policy to verdicts. `words` fill in the `messages`."""

    policy: Policy
    subject: str
    words: tuple[tuple[str, Hashable], ...]
    messages: tuple[tuple[Cause, str], ...]
    warned: WarningRegistry = dataclasses.field(default_factory=lambda: _WARNED, compare=False)

    def knowing(self, messages: Messages) -> "Reporter":
        """This reporter, with the messages for further causes."""
        return dataclasses.replace(self, messages=(*messages.items(), *self.messages))

    def under(self, scrutiny: str) -> "Reporter":
        """This reporter, for a solver inside another residual. A trial reports nothing."""
        return dataclasses.replace(self, policy="ignore") if scrutiny == "trial" else self

    def enforce(self, verdict: Verdict, values: list[jax.Array]) -> list[jax.Array]:
        """Report any failed member of `verdict`. Return `values`, made to depend on the report."""
        if self.policy not in ("raise", "warn"):
            return values
        readable = not is_tracer(verdict.cause) and verdict.cause.is_fully_addressable
        if readable:
            if np.asarray(verdict.cause).any():
                self._report(np.asarray(verdict.cause), np.asarray(verdict.miss))
            return values
        raises = self.policy == "raise"
        operands: list[Any] = [*verdict, np.True_]
        if raises and must_agree():
            figures, agreed = agree(_worst(verdict))
            operands = [*figures, agreed]

        def report() -> jax.Array:
            flag, where = jax.ShapeDtypeStruct((), bool), {"vectorized": True, "everywhere": raises}
            return any_member(host_call(self, [flag], *operands, optional=_warn_of_nan, **where)[0])

        failed = any_member(operands[0] != Cause.NONE)
        if not is_tracer(failed):
            # Other processes hold some of the members.
            if failed:
                self._report(*np.asarray(_worst(verdict)))
            return values
        reported = lax.cond(failed, report, lambda: jnp.bool_(True))
        # `reported` is true if there is a host. XLA cannot know that, so it keeps the call.
        marked = ~reported & (verdict.cause != Cause.NONE)
        return [jnp.where(_broadcast_marks(marked, value), jnp.nan, value) for value in values]

    def message(self, cause: Cause, miss: float) -> str:
        template = dict(self.messages)[cause]
        return f"{self.subject}: {template.format(miss=miss, **dict(self.words))}"

    def __call__(self, cause: np.ndarray, miss: np.ndarray, agreed: np.ndarray) -> list[np.ndarray]:
        """Report on the host. Equal reporters, unlike their bound methods, share compiled code."""
        self._report(cause, miss, bool(agreed.all()))
        batch = np.broadcast_shapes(cause.shape, miss.shape)[: agreed.ndim]
        return [np.broadcast_to(agreed, batch)]

    def _report(self, causes: np.ndarray, misses: np.ndarray, agreed: bool = True) -> None:
        causes, misses = np.broadcast_arrays(causes, misses)
        cause = Cause(int(causes.max()))
        text = self.message(
            cause, np.nan_to_num(misses[causes == cause], nan=np.inf, posinf=np.inf).max()
        )
        if causes.size > 1:
            failed = np.count_nonzero(causes)
            text += f" {failed} of {causes.size} batched solves failed, and this is the worst."
        if self.policy == "raise" and agreed:
            raise ImplicitDiffError(text + ' To go on, use on_failure="nan", or "skip" for zeros.')
        if not agreed:
            text += (
                " The result is NaN: within a shard_map, a solve inside a loop, a branch or a jit "
                "cannot raise, since the other devices would wait for this one."
            )
        _warn_once(text, self.warned.setdefault((self.subject, int(cause)), {}))


def _warn_once(text: str, registry: dict[Any, Any]) -> None:
    """Python's default filter drops only a warning whose text it has seen, and our figures vary.

    So what `registry` holds for an earlier text is moved to this one. The filters still decide.
    """
    for key in [key for key in list(registry) if isinstance(key, tuple)]:
        registry[(text, *key[1:])] = registry.pop(key, True)
    warnings.warn_explicit(text, ImplicitDiffWarning, "implicit_jax", 0, __name__, registry)


def _warn_of_nan(obstacle: str) -> None:
    warnings.warn(
        f"A failure cannot be reported, because that takes a host call and {obstacle}. A "
        "derivative "
        'that fails its checks will be NaN. Pass on_failure="nan" to say that you expect this.',
        ImplicitDiffWarning,
        stacklevel=2,
    )


def _broadcast_marks(marks: jax.Array, value: jax.Array) -> jax.Array:
    """One flag for each batch member, reshaped for a value whose batch axes come first."""
    shared = len(list(itertools.takewhile(bool, map(operator.eq, marks.shape, value.shape))))
    marks = jnp.any(marks, tuple(range(shared, marks.ndim)))
    return marks.reshape(marks.shape + (1,) * (value.ndim - shared))


def _worst(verdict: Verdict) -> jax.Array:
    """The worst cause of all members, and its miss."""
    largest = functools.partial(jnp.max, initial=0)  # A batch may be empty.
    cause = across_members(verdict.cause, largest)
    miss = across_members(jnp.where(verdict.cause == cause, verdict.miss, 0), largest)
    return jnp.stack([cause.astype(miss.dtype), miss])
