"""An equation together with how it is solved, checked and reported."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import numpy as np

from implicit_jax._base.programs.keys import content_key
from implicit_jax._core.equation import Equation, Point
from implicit_jax._core.failures import Messages, Policy, Reporter, Verdict, WarningRegistry
from implicit_jax._core.linearise import Active
from implicit_jax._core.nested import Scrutiny, has_solver
from implicit_jax._linear.algebra import Operator, Vector
from implicit_jax._linear.method import Choice, Factors, Method
from implicit_jax._linear.solvers.protocol import BuiltIn
from implicit_jax._linear.tolerances import SINGULAR_SHARE, is_double

Rule = Literal["jvp", "vjp"]
# A check's verdict, and any numbers that it measured for the user, by name.
Outcome = tuple[Verdict, dict[str, jax.Array]]


class Findings(NamedTuple):
    """What the examination of a point has measured: estimates, or upper bounds.

    Attributes:
        root_size, residual_size, step: The maximum norms of `y`, `r` and the Newton step `δ`.
        condition, inverse_norm: As in `Conditioning`.
        finite: Whether the entries of `A` are finite.
        error: The relative change in the derivative between `y` and the true root.
        correction: `δ` where the derivative is to be taken at `y + δ`, and zero elsewhere.
        postponed: Whether `δ` is needed but has not been computed.
    """

    root_size: jax.Array
    residual_size: jax.Array
    step: jax.Array
    condition: jax.Array
    inverse_norm: jax.Array
    finite: jax.Array
    error: jax.Array
    correction: Vector | None
    postponed: jax.Array | None


class Evidence(NamedTuple):
    """What a check may look at. `active` marks the arguments that are being differentiated."""

    system: "System"
    point: Point
    active: Active
    operator: Operator
    factors: Factors
    findings: Findings


@dataclass(frozen=True)
class Check:
    """One test of a point. Its arrays travel in the `Point`, and reach `run` as `data`."""

    # Whether it needs estimates where bounds would do, and a test for a singular `A` in every mode.
    thorough: ClassVar[bool] = False
    # Whether it must run again for each new set of active arguments. It then gets no findings.
    directional: ClassVar[bool] = False
    # The message for each cause that it can give.
    messages: ClassVar[Messages]

    def run(self, evidence: Evidence, data: Any) -> Outcome:
        raise NotImplementedError


@dataclass(frozen=True)
class Unplanned:
    """A built-in solver, and what it may read of the constants to find the pattern.

    It is part of many cache keys, so it compares by `digests` of the `known` arrays. It releases
    those arrays once `choice` is set.
    """

    solver: BuiltIn
    digests: tuple[Hashable, ...]
    known: list[np.ndarray | None] = field(compare=False)
    choice: list[Choice] = field(compare=False, default_factory=list)

    @classmethod
    def of(cls, solver: BuiltIn, known: Sequence[np.ndarray | None]) -> "Unplanned":
        digests = tuple(None if each is None else content_key(each) for each in known)
        return cls(solver, digests, list(known))


@dataclass(frozen=True, repr=False)
class System(Equation):
    """All that is fixed while tracing. Equal systems share compiled code.

    Attributes:
        name: What failure messages call the solver.
        solver: Becomes a `Method` only once a derivative is asked for.
        slack: With `conserved`, the state is `(y, μ)`, and this is the size of `μ`.
        converged: Whether the root is known to be exact to rounding, as after `newton`.
        role: How this system is checked if it is inside another residual.
        measured: How many leading leaves of `y` the root check looks at.
        advice: What a problem type adds to the message on a point that is not a root.
    """

    name: str
    solver: Unplanned | Method
    checks: tuple[Check, ...]
    rule: Rule
    on_failure: Policy
    root_tol: float | None
    derivative_tol: float | None
    polish: bool
    converged: bool
    role: Scrutiny
    gauge: bool
    slack: int | None
    measured: int
    advice: str
    warned: WarningRegistry = field(compare=False)

    def __hash__(self) -> int:
        return hash((self.residual, self.jacobian, self.name, self.on_failure))

    def __repr__(self) -> str:
        return f"System({self.name})"

    @property
    def method(self) -> Method:
        assert isinstance(self.solver, Method)
        return self.solver

    def answer(self, root: list[Any]) -> Any:
        """The pytree `y`, rebuilt from the leaves of the state without any slack `μ`."""
        state = self.state.treedef.unflatten(root)
        return state if self.slack is None else state[0]

    def with_inner(self, scrutiny: Scrutiny) -> "System":
        """This system, with the solvers inside its residual checked as `scrutiny` says."""
        if self.scrutiny == scrutiny or not has_solver(self.residual):
            return self
        return self._variants.setdefault(scrutiny, replace(self, scrutiny=scrutiny))

    def under(self, scrutiny: Scrutiny) -> "System":
        """This system, as an inner solver that is checked as `scrutiny` says."""
        if scrutiny == "trial":
            return replace(self.with_inner(scrutiny), on_failure="ignore", role=scrutiny)
        # Only a converged root can skip `examine`. Any other needs the correction that it finds.
        needless = scrutiny == "repeat" and self.converged and self.role == "full"
        # Under "skip" the verdict decides whether the derivative is zero, so it is always needed.
        return replace(self, role=scrutiny) if needless and self.on_failure != "skip" else self

    @cached_property
    def _variants(self) -> dict[Scrutiny, "System"]:
        return {}

    def measured_part(self, vector: Vector) -> Vector:
        """The arrays of a vector like `y` that the root check looks at."""
        return vector[: len(vector) - (len(self.state.avals) - self.measured)]

    @property
    def thorough(self) -> bool:
        return any(check.thorough for check in self.checks)

    @cached_property
    def reporter(self) -> Reporter:
        traits, eps = self.method.traits, self.state.eps
        single = not is_double(eps)
        words = {
            "advice": self.advice,
            "root_tol": self.root_tol,
            "derivative_tol": self.derivative_tol,
            "solver": traits.name,
            "solver_advice": traits.advice,
            "tolerance": traits.plain_tolerance or traits.allowed(eps),
            "max_condition": SINGULAR_SHARE / eps,
            "dtype": "float32" if single else "float64",
            "precision_advice": " If A is only ill conditioned, use float64." if single else "",
        }
        messages = tuple(item for check in self.checks for item in check.messages.items())
        return Reporter(self.on_failure, self.name, tuple(words.items()), messages, self.warned)
