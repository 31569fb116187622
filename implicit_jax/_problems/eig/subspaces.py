"""All the bordered equations as one root, so that the vectors of a group move together.

At the root the couplings between pairs are zero, so the Jacobian is block diagonal, with a block
for each pair. Each pair therefore has its own factors and verdict. Only higher orders mix them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from implicit_jax._base import stopped, trace
from implicit_jax._base.programs.program import Program
from implicit_jax._core import Point, System, Verdict
from implicit_jax._core.derivative.factor import factored
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.derivative.rules import attach
from implicit_jax._core.derivative.solve import InParts, Role, Task, solve_member
from implicit_jax._core.entry import Options
from implicit_jax._core.entry.describe import describe
from implicit_jax._linear.algebra import Operator, Structure, Vector
from implicit_jax._linear.method import Choice, Factors
from implicit_jax._linear.solvers.protocol import BuiltIn
from implicit_jax._problems.eig.bordered import Bordered, Pair, State


def track_subspaces(
    name: str, options: Options, shared: Bordered, each: Pair, start: State
) -> State:
    """Returns `start`, the vectors and couplings of all pairs, with their derivatives attached."""
    systems = []

    def describe_one(*leaves: jax.Array) -> list[Any]:
        system, point = stopped(shared).describe(name, options, Pair(*leaves))
        arrays, tree = jax.tree.flatten(point)
        systems.append((system, tree))
        return arrays

    def residual(state: State) -> State:
        return jax.vmap(shared._replace(rows=state[0]).residual)(
            each._replace(vector=start[0]), state
        )

    one = trace(describe_one, [jax.typeof(leaf[0]) for leaf in each])
    solver = _EachPair(*systems[-1], one.program)
    unchecked = Options(linear_solver=solver, rule=options.rule, on_failure="ignore", root_tol=None)
    system, point = describe(name, unchecked, start, residual)
    extras = point.extras._replace(solver=stopped([*each, *one.constants]))
    rows, couplings = attach(system, point._replace(extras=extras))
    return rows, couplings


@dataclass(frozen=True)
class _EachPair(BuiltIn):
    """`program` makes the leaves of a pair's point, whose structure is `tree`, from a `Pair`."""

    system: System
    tree: Any
    program: Program

    def _choose(self, structure: Structure) -> Choice:
        return Choice(_PairByPair(planned(self.system), self.tree, self.program), "pair by pair")


@dataclass(frozen=True)
class _PairByPair(InParts):
    tree: Any
    program: Program

    def factor(self, operator: Operator) -> Factors:
        prepared = self._map(lambda point: factored(self.part, point).prepared, operator)
        return Factors(prepared, [], [])

    def solve_parts(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, role: Role
    ) -> tuple[Vector, Verdict | None]:
        def one(point: Point, prepared: Any, b: Vector) -> Any:
            point = point._replace(prepared=prepared)
            task = Task(self.part, jax.tree.structure(point), transpose, role, higher=False)
            return solve_member(task, b, point)

        return self._map(one, operator, factors.data, b)

    def _map(self, fn: Callable[..., Any], operator: Operator, *mapped: Any) -> Any:
        # The points are made inside the `vmap`, so that what they share is not copied `k` times.
        count, constants = len(Pair._fields), operator.solver_constants

        def one(pair: list[jax.Array], *own: Any) -> Any:
            return fn(self.tree.unflatten(self.program.locally(constants[count:], pair)), *own)

        return jax.vmap(one)(list(constants[:count]), *mapped)
