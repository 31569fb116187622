"""The options that every problem type shares, checked once when they are given."""

import difflib
import functools
import inspect
import numbers
import typing
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from implicit_jax._core import Policy, Rule
from implicit_jax._core.failures import WarningRegistry
from implicit_jax._linear.algebra.operator import Kind
from implicit_jax._linear.solvers.auto import Auto
from implicit_jax._linear.solvers.budget import products_per_step
from implicit_jax._linear.solvers.krylov_options import CG, GMRES, BiCGStab
from implicit_jax._linear.solvers.protocol import LinearSolver, as_built_in, require_tolerance

SolverOption = LinearSolver | Callable[[Any, Any], Any]


DerivativeTol = float | Literal["auto"] | None
AUTO = Auto()
# In half precision, the default `root_tol` is at least this many times its `eps`.
_HALF_ROUNDINGS = 8
# The default `derivative_tol` is this multiple of `root_tol`, but no less than the minimum.
_DERIVATIVE_TOL_FACTOR, _MIN_DERIVATIVE_TOL = 20, 0.02


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `implicit_root`."""

    linear_solver: SolverOption = AUTO
    jacobian: Callable[..., Any] | None = None
    has_aux: bool = False
    external: bool = False
    result_like: Any = None
    rule: Rule = "jvp"
    on_failure: Policy = "raise"
    root_tol: float | None = 1e-3
    derivative_tol: DerivativeTol = "auto"
    polish: bool = False
    gauge: bool = False
    conserved: Callable[..., Any] | None = None
    budget: int | None = None
    kind: Kind | None = None
    # Remembers which failures of this solver have had their warning.
    warned: WarningRegistry = field(default_factory=dict, compare=False)
    # Set by `with_status`, which hands back the failure of a plain call in place of raising it.
    quiet: bool = False
    # Calls the public function again as it was called.
    origin: Callable[[], Any] | None = None

    def tolerances(self, half_eps: float) -> tuple[float | None, float | None]:
        """`root_tol` and `derivative_tol`. Their defaults make room for half precision."""
        if self.budget is not None:
            return None, None
        root_tol, floor = self.root_tol, _HALF_ROUNDINGS * half_eps
        automatic = None
        if root_tol is not None:
            automatic = max(_MIN_DERIVATIVE_TOL, _DERIVATIVE_TOL_FACTOR * root_tol, floor / 2)
        return (
            max(root_tol, floor)
            if root_tol is not None and root_tol == Options.root_tol
            else root_tol,
            automatic if isinstance(self.derivative_tol, str) else self.derivative_tol,
        )

    def __post_init__(self) -> None:
        require_choice("rule", self.rule, typing.get_args(Rule))
        require_choice("on_failure", self.on_failure, typing.get_args(Policy))
        require_tolerance("root_tol", self.root_tol)
        if isinstance(self.derivative_tol, str):
            require_choice("derivative_tol", self.derivative_tol, ["auto"])
        else:
            require_tolerance("derivative_tol", self.derivative_tol)
        for name in ("has_aux", "external", "polish", "gauge"):
            if getattr(self, name) not in (True, False):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.jacobian is not None:
            require_function("jacobian", self.jacobian, "jacobian(y, *args)")
        if self.conserved is not None:
            require_function("conserved", self.conserved, "conserved(y, *args)")
        if self.result_like is not None and not self.external:
            raise ValueError("result_like describes an external solver. Add external=True.")
        solver = self.linear_solver
        if isinstance(solver, type):
            raise TypeError(f"linear_solver must be an instance: write {solver.__name__}().")
        if not (callable(solver) or isinstance(solver, LinearSolver)):
            raise TypeError(
                "linear_solver must be a solver such as ij.Dense() or ij.GMRES(), a function "
                "(matvec, b) -> x, or an object with the methods factor and solve, not "
                f"{solver!r}. Wrap another library's solver in such a function."
            )
        if self.budget is not None:
            self._check_budget(self.budget)

    def _check_budget(self, budget: Any) -> None:
        if isinstance(budget, bool) or not isinstance(budget, numbers.Integral):
            raise TypeError(
                f"budget must be a Python int, the most products with A, not {budget!r}."
            )
        solver = as_built_in(self.linear_solver)
        if not isinstance(solver, Auto | CG | BiCGStab | GMRES):
            raise ValueError(
                "budget= cuts an iteration short, so linear_solver must be left out, or be "
                "ij.CG(), ij.GMRES() or ij.BiCGStab()."
            )
        is_series = isinstance(solver, Auto) and self.kind == "fixed point"
        if budget < (least := 0 if is_series else products_per_step(solver)):
            raise ValueError(
                f"budget must be at least {least} here, not {budget}. Only the Neumann series of "
                "a fixed point has a first term that takes no product."
            )
        unused = {
            "jacobian": self.jacobian is not None,
            "root_tol": self.root_tol not in (None, Options.root_tol),
            "derivative_tol": self.derivative_tol not in (None, "auto"),
            "polish": self.polish,
            "gauge": self.gauge,
            "conserved": self.conserved is not None,
        }
        for name in filter(unused.get, unused):
            raise ValueError(
                f"budget= cannot go with {name}=, which needs exact solves with A. Leave one out."
            )


def read_options(
    owner: Callable[..., Any], given: Mapping[str, Any], kind: Kind | None = None
) -> Options:
    """The options among the `locals()` of a public function, whose `**unknown` must be empty."""
    parameters = inspect.signature(owner).parameters.values()
    for name in given["unknown"]:
        known = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
        close = difflib.get_close_matches(name, known, n=1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise TypeError(
            f"{owner.__name__} has no option {name!r}.{hint} Its options are {', '.join(known)}."
        )
    return Options(
        **{each.name: given[each.name] for each in fields(Options) if each.name in given},
        kind=kind,
        origin=functools.partial(
            owner, **{p.name: given[p.name] for p in parameters if p.kind != p.VAR_KEYWORD}
        ),
    )


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_function(name: str, value: Any, form: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {form}, not {type(value).__name__}.")
