"""Fitting the linear solver to a system. It happens once, when a derivative is first needed."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import scipy.sparse
from jax.extend import core

from implicit_jax._base import all_equations, is_tracer, shape_of
from implicit_jax._base.fingerprint import Snapshot
from implicit_jax._base.program import cached
from implicit_jax._core.equation import Equation, Point
from implicit_jax._core.system import System, Unplanned
from implicit_jax._linear.algebra import Structure, matrix as matrices
from implicit_jax._linear.method import Choice
from implicit_jax._linear.singular.bordered import fit_bordered
from implicit_jax._linear.singular.gauge import fit_gauge
from implicit_jax._linear.singular.redundant import Redundant
from implicit_jax._structure import jacobian_pattern

_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_gather", "all_to_all", "reduce_scatter")
_MIXING = frozenset({"dot_general", "dynamic_slice", "gather", "reduce_sum", "slice", "unstack"})


def planned(system: System) -> System:
    """`system` with a `Method`. Systems whose integers give the same pattern become equal."""
    return _planned(system) if isinstance(system.solver, Unplanned) else _interned(system)


def choice_for(system: System) -> Choice:
    """The method for `system`, and the reason for it."""
    if isinstance(system.solver, Unplanned):
        return _choose(system)
    return Choice(system.method, "given as linear_solver")


def known_integers(system: Equation, point: Point) -> tuple[Snapshot | None, ...]:
    """Copies of the concrete integer and boolean arrays. Other values never shape a pattern."""

    def known(value: Any) -> bool:
        concrete = not is_tracer(value) and getattr(value, "is_fully_addressable", True)
        return concrete and getattr(jax.typeof(value).dtype, "kind", None) in ("b", "i", "u")

    values = point.extras.jacobian if system.given == "sparse" else point.arguments
    return tuple(Snapshot.of(value) if known(value) else None for value in values)


def structure_at(system: Equation, point: Point) -> Structure:
    return _structure(system, known_integers(system, point))


def _structure(system: Equation, integers: Sequence[Snapshot | None]) -> Structure:
    return Structure(
        domain=system.state,
        outputs=system.outputs,
        given=system.given,
        trusted=system.trusted,
        reverse_only=system.reverse_only,
        largest_array=max((math.prod(aval.shape) for aval in system.argument_avals), default=0),
        largest_value=_largest_value(system),
        mixes=not _MIXING.isdisjoint(system.residual.primitive_names),
        multipliers=system.multipliers,
        detect=functools.cache(functools.partial(_detect, system, integers)),
    )


@cached(64)
def _planned(system: System) -> System:
    return _interned(dataclasses.replace(system, solver=_choose(system).method))


@cached(64)
def _choose(system: System) -> Choice:
    assert isinstance(system.solver, Unplanned)
    choose, structure = system.solver.solver._choose, _structure(system, system.solver.integers)
    if system.gauge:
        return fit_gauge(choose, structure)
    if system.slack:
        return fit_bordered(choose, structure, system.slack)
    method, reason = choose(structure)
    if system.multipliers and method.inverts:
        method = Redundant(method.for_many_solves())
    return Choice(method, reason)


@cached(256)
def _interned(system: System) -> System:
    """The first of all equal systems, whose cached traces then serve the others."""
    _refuse_coupling(system)
    return system


def _detect(
    system: Equation, integers: Sequence[Snapshot | None], max_entries: int
) -> scipy.sparse.csr_array | None:
    space = system.state
    if system.given == "sparse":
        assert system.jacobian is not None
        jacobian = system.jacobian
        avals = jacobian.in_avals

        def fn(vector: list[jax.Array], values: list[jax.Array]) -> list[jax.Array]:
            matrix = system.as_matrix(jacobian((), values))
            return [matrices.multiply(matrix, space.flatten(vector), system.outputs.size)]

    else:
        avals = system.argument_avals

        def fn(vector: list[jax.Array], values: list[jax.Array]) -> list[jax.Array]:
            return system.outputs.pack(system.residual(values, space.unpack(vector)))

    known = {k: each.array for k, each in enumerate(integers) if each is not None}
    arguments = [known.get(k, aval) for k, aval in enumerate(avals)]
    return jacobian_pattern(fn, space.vector_avals, arguments, max_entries=max_entries)


def _refuse_coupling(system: System) -> None:
    """Refuse a residual that mixes the `y` of several devices or members: each solves alone."""

    def collective(name: str) -> bool:
        return name.startswith(_COLLECTIVES)

    if not any(map(collective, system.residual.primitive_names)):
        return
    for equation, alone in _equations_of_y(system):
        inner = (each.primitive.name for each in all_equations(alone))
        if equation.primitive.name != "shard_map" and any(map(collective, inner)):
            raise ValueError(
                f"{system.name}: the residual couples y across a mapped axis, with a collective "
                "such as psum or ppermute, but each member is differentiated alone. Call the "
                "solver outside the shard_map or vmap, on the whole y, with a Krylov linear solver."
            )


def _largest_value(system: Equation) -> int:
    inner = (each for _, alone in _equations_of_y(system) for each in all_equations(alone))
    return max((math.prod(shape_of(value)) for each in inner for value in each.outvars), default=0)


def _equations_of_y(system: Equation) -> Iterator[tuple[core.JaxprEqn, core.Jaxpr]]:
    """The residual's equations that depend on `y`, each with a jaxpr of that equation alone."""
    jaxpr = system.residual.jaxpr
    tainted = set(jaxpr.invars[len(system.argument_avals) :])
    for equation in jaxpr.eqns:
        if any(atom in tainted for atom in equation.invars if not hasattr(atom, "val")):
            tainted.update(equation.outvars)
            yield equation, jaxpr.replace(eqns=[equation])
