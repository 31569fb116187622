"""The failure policy: what can go wrong, how to say it, and what happens then."""

import enum
import warnings
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base.host import host_call
from implicit_jax._base.members import across_members, any_member
from implicit_jax._base.program import is_tracer

Policy = Literal["raise", "warn", "nan", "ignore"]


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
    NOT_A_ROOT = enum.auto()
    NEWTON_STALLED = enum.auto()
    BAD_START = enum.auto()
    INFEASIBLE = enum.auto()
    SINGULAR_BY_PROBE = enum.auto()
    NOT_CONVERGED = enum.auto()
    REPEATED = enum.auto()
    SINGULAR = enum.auto()
    DEPENDENT = enum.auto()
    NOT_LINEAR = enum.auto()
    NOT_FINITE = enum.auto()


class Verdict(NamedTuple):
    """A `Cause`, and by how much the check was missed."""

    cause: jax.Array
    miss: jax.Array

    @classmethod
    def passed(cls) -> "Verdict":
        return cls(jnp.int8(Cause.NONE), jnp.float32(0))

    def unless(self, failed: jax.Array, cause: Cause, miss: jax.Array) -> "Verdict":
        """This verdict, or `cause` where that has `failed` and comes later in `Cause`."""
        return self.or_worse(Verdict(jnp.where(failed, jnp.int8(cause), 0), miss))

    def or_worse(self, other: "Verdict") -> "Verdict":
        worse = other.cause > self.cause
        miss = jnp.where(worse, other.miss.astype(jnp.float32), self.miss)
        return Verdict(jnp.where(worse, other.cause, self.cause), miss)

    def only_if(self, counts: jax.Array) -> "Verdict":
        return Verdict(jnp.where(counts, self.cause, 0), self.miss)


_SINGULAR_ADVICE = (
    "The root may be repeated, or the equations redundant. Add the missing equation, or use "
    "linear_solver=ij.LeastSquares() for a consistent system."
)
_MESSAGES = {
    Cause.NOT_A_ROOT: (
        "the solver's answer is not a root. A Newton step would move it by {miss:.3g} of "
        "1 + max|y|, and root_tol is {root_tol}. Tighten the solver's tolerance or give it more "
        "steps, and check that it solves this residual. To accept rough roots, raise root_tol."
        "{advice}"
    ),
    Cause.NEWTON_STALLED: (
        "Newton's method did not converge, and its last iterate is not a root: the next step is "
        "{miss:.3g} of 1 + max|y|. Start from a better y0, raise max_steps or tol, and check that "
        "a root exists. An infinite step means a singular Jacobian at that iterate."
    ),
    Cause.BAD_START: (
        "Newton's method did not converge, and y0 is not a root: the residual there is not finite. "
        "Start from a y0 where the residual is defined, and check the arguments for NaN."
    ),
    Cause.INFEASIBLE: (
        "the solver's answer is not a root of the optimality conditions: it breaks an inequality "
        "by {miss:.3g}. Check that the solver imposes inequality(y) >= 0, and lower its tolerance."
    ),
    Cause.SINGULAR: (
        "the Jacobian A = ∂r/∂y is singular to working precision. Its condition number, whatever "
        "the units, is about {miss:.3g}, and {dtype} allows {max_condition:.3g}. "
        + _SINGULAR_ADVICE
        + "{precision_advice}{solver_advice}"
    ),
    Cause.SINGULAR_BY_PROBE: (
        "the Jacobian A = ∂r/∂y is singular, or too hard for {solver}: a test solve did not "
        "converge, and left {miss:.3g} of its right-hand side. " + _SINGULAR_ADVICE + " If A is "
        "regular, add a preconditioner or use a direct linear solver."
    ),
    Cause.REPEATED: (
        "the eigenvalue is repeated, so its Jacobian is singular: the nearest other eigenvalue is "
        "about {miss:.3g} of max|A| away, which is within the error of this one. Ask for simple "
        "eigenpairs only, or compute them more accurately."
    ),
    Cause.NOT_CONVERGED: (
        "the linear solve by {solver} did not converge. Its true residual ‖Ax - b‖ is {miss:.3g} "
        "of ‖b‖, and {tolerance:.3g} is allowed. {remedy}"
    ),
    Cause.INCONSISTENT: (
        "the linear solve by LeastSquares did not converge, because the equations are "
        "inconsistent: {miss:.3g} of a change in the arguments cannot be balanced by any change "
        "in y. Remove the conflicting equations, or use implicit_minimum for a least-squares fit."
    ),
    Cause.DEPENDENT: (
        "the optimality conditions are singular, because the gradients of the {miss:.0f} active "
        "constraints are dependent. Remove those that are redundant, lower active_tol, or use "
        "linear_solver=ij.LeastSquares()."
    ),
    Cause.NOT_LINEAR: (
        "the solve did not converge, because the function A is not linear: A(u + v) differs from "
        "A(u) + A(v) by {miss:.3g} of its size. Move any constant term to b, or use ij.newton."
    ),
    Cause.NOT_FINITE: (
        "the root, the residual or its Jacobian is not finite: NaN or infinity in {miss:.0f} of "
        "these three. Check that a root exists for these arguments, and that the solver starts "
        "near it and stays where the residual is defined."
    ),
}


@dataclass(frozen=True)
class Reporter:
    """Applies a policy to verdicts. The other fields fill in the messages."""

    policy: Policy
    subject: str
    root_tol: float | None
    solver: str
    direct: bool
    tolerance: float
    max_condition: float
    dtype: str
    advice: str

    def enforce(self, verdict: Verdict, values: list[jax.Array]) -> list[jax.Array]:
        """Report any failed member of `verdict`, and return `values`, which now wait for that."""
        if self.policy not in ("raise", "warn"):
            return values
        readable = not is_tracer(verdict.cause) and verdict.cause.is_fully_addressable
        if readable and not np.asarray(verdict.cause).any():
            return values
        failed = any_member(verdict.cause != Cause.NONE)
        if not is_tracer(failed):
            if failed:
                self._report(np.asarray(_summarise(verdict)))
            return values
        flag = jax.ShapeDtypeStruct((), bool)
        reported = lax.cond(
            failed,
            lambda: host_call(self._report, [flag], _summarise(verdict))[0],
            lambda: jnp.bool_(False),
        )
        # `reported` is always false, but XLA cannot know that, so it keeps the call.
        return [jnp.where(reported, jnp.nan, value) for value in values]

    def message(self, cause: Cause, miss: float) -> str:
        single = self.dtype == "float32"
        return f"{self.subject}: " + _MESSAGES[cause].format(
            **vars(self),
            miss=miss,
            remedy=self._remedy(),
            precision_advice=" If A is only ill conditioned, use float64." if single else "",
            solver_advice=" Cholesky() also needs a definite A." * (self.solver == "Cholesky"),
        )

    def _remedy(self) -> str:
        if self.solver == "LeastSquares":
            return "The equations are inconsistent: remove those that conflict."
        if self.solver == "Cholesky":
            return "Cholesky() needs a symmetric A: use ij.Dense()."
        if self.direct:
            return "Check that jacobian= or the pattern matches the residual, or leave them out."
        return (
            "A may be singular. If not, raise max_steps, add a preconditioner, or use ij.GMRES() "
            "with a longer restart, ij.Sparse() or ij.Dense(). CG needs a symmetric definite A."
        )

    def _report(self, summary: np.ndarray) -> list[bool]:
        cause, miss, failed, members = summary
        text = self.message(Cause(int(cause)), float(miss))
        if members > 1:
            text += (
                f" {int(failed)} of {int(members)} batched solves failed, and this is the worst. "
                'on_failure="nan" marks them one by one.'
            )
        if self.policy == "raise":
            raise ImplicitDiffError(text)
        warnings.warn(text, ImplicitDiffWarning, stacklevel=2)
        return [False]


def _worst(values: jax.Array, axis: int | None = None) -> jax.Array:
    return jnp.max(values, axis, initial=0)  # A batch may be empty.


def _summarise(verdict: Verdict) -> jax.Array:
    """The worst cause and miss, and the numbers of failed and of all members."""
    cause = across_members(verdict.cause, _worst)
    miss = jnp.where(jnp.isnan(verdict.miss), jnp.inf, verdict.miss)
    figures = [
        cause,
        across_members(jnp.where(verdict.cause == cause, miss, 0), _worst),
        across_members(verdict.cause != Cause.NONE, jnp.sum),
        across_members(verdict.cause >= Cause.NONE, jnp.sum),
    ]
    return jnp.stack([figure.astype(jnp.float32) for figure in figures])
