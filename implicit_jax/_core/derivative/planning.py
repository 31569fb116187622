"""Fitting the linear solver to a system. It happens once, when a derivative is first needed."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.extend import core

from implicit_jax._base import all_equations, is_inexact, is_tracer, nominal, per_device
from implicit_jax._base.programs.jaxprs import PLAIN_CALLS, largest_value
from implicit_jax._base.programs.keys import content_key
from implicit_jax._base.programs.program import Program, cached, fact, is_staging
from implicit_jax._core.equation import Equation, Extras, Point
from implicit_jax._core.system import System, Unplanned
from implicit_jax._linear.algebra import Structure, matrix as matrices
from implicit_jax._linear.host.pieces import is_local
from implicit_jax._linear.method import Choice, Method
from implicit_jax._linear.singular.bordered import fit_bordered
from implicit_jax._linear.singular.gauge import fit_gauge
from implicit_jax._linear.singular.redundant import with_redundancy
from implicit_jax._structure import jacobian_pattern

# A constant is sparse if it has at least this many entries, and at most this fraction is nonzero.
_MIN_ENTRIES, _MAX_DENSITY = 256, 0.1
# Outside `jit`, one argument may give this many different patterns before it is treated as data.
_MAX_PATTERNS = 4
_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_gather", "all_to_all", "reduce_scatter")
_MIXING = frozenset({"dot_general", "dynamic_slice", "gather", "reduce_sum", "slice", "unstack"})


def planned(system: System) -> System:
    """`system` with a `Method`. Systems whose known arrays give the same pattern become equal."""
    if isinstance(system.solver, Unplanned):
        return _with_method(system, choice_for(system).method)
    return _interned(system)


def choice_for(system: System) -> Choice:
    """The method for `system`, and the reason for it."""
    plan = system.solver
    if not isinstance(plan, Unplanned):
        return Choice(system.method, "given as linear_solver")
    if not plan.choice:
        plan.choice.append(_choose(system))
        plan.known.clear()
    return plan.choice[0]


def known_arrays(system: Equation, point: Point) -> tuple[np.ndarray | None, ...]:
    """The arrays that fix a sparsity pattern: concrete integers, and sparse constants' supports."""

    def known(position: int, value: Any) -> np.ndarray | None:
        if is_tracer(value) or not getattr(value, "is_fully_addressable", True):
            return None
        kind = getattr(jax.typeof(value).dtype, "kind", None)
        if kind in ("b", "i", "u"):
            return unless_changing(position, np.array(value))
        if kind not in ("f", "c") or np.ndim(value) < 2 or np.size(value) < _MIN_ENTRIES:
            return None
        array = np.asarray(value)
        # A small sample rejects a dense matrix without reading all of it.
        if np.mean(array.flat[:: array.size // 61 | 1] != 0) > 5 * _MAX_DENSITY:
            return None
        support = array != 0
        if np.count_nonzero(support) > _MAX_DENSITY * array.size:
            return None
        return unless_changing(position, support)

    def unless_changing(position: int, array: np.ndarray) -> np.ndarray | None:
        # Indices or zeros that keep changing must not cause a compilation on each call.
        seen, found = _values_seen(system.residual, position), content_key(array)
        if len(seen) < _MAX_PATTERNS:
            seen.add(found)
        return array if found in seen or is_staging() else None

    values = point.extras.jacobian if system.given == "sparse" else point.arguments
    return tuple(itertools.starmap(known, enumerate(values)))


@fact
def _values_seen(residual: Program, position: int) -> set[Hashable]:
    return set()


def structure_at(system: Equation, point: Point) -> Structure:
    return _structure(system, known_arrays(system, point))


def _structure(system: Equation, known: Sequence[np.ndarray | None]) -> Structure:
    return Structure(
        domain=system.state,
        outputs=system.outputs,
        given=system.given,
        trusted=system.trusted,
        reverse_only=system.reverse_only,
        largest_array=max(
            (nominal(math.prod(aval.shape)) for aval in system.argument_avals), default=0
        ),
        largest_value=max(
            (largest_value(alone) for _, alone in _dependent_equations(*_jaxpr_and_y(system))),
            default=0,
        ),
        mixes=not _MIXING.isdisjoint(system.residual.primitive_names),
        multipliers=system.multipliers,
        kind=system.kind,
        singular=False,
        can_cut=functools.cache(functools.partial(_can_cut, system)),
        detect=functools.cache(functools.partial(_detect, system, known)),
    )


@cached(64)
def _with_method(system: System, method: Method) -> System:
    return _interned(dataclasses.replace(system, solver=method))


@cached(64)
def _choose(system: System) -> Choice:
    assert isinstance(system.solver, Unplanned)
    solver, size = system.solver.solver, system.state.size
    if nominal(size) != size and not solver._accepts_symbolic:
        raise ValueError(
            f"{type(solver).__name__}() must know the size of y, which is the symbolic {size}. Use "
            "ij.Auto() or a Krylov solver, or put the symbolic axis in a jax.vmap around the "
            "solver."
        )
    choose, structure = solver._choose, _structure(system, [*system.solver.known])
    if system.gauge:
        return fit_gauge(choose, structure)
    if system.slack:
        return fit_bordered(choose, structure, system.slack)
    method, reason = choose(structure)
    if system.multipliers and method.traits.inverts:
        method = with_redundancy(method)
    return Choice(method, reason)


@cached(256)
def _interned(system: System) -> System:
    """The first of all equal systems, whose cached traces then serve the others."""
    _refuse_coupling(system)
    return system


def _detect(
    system: Equation, known: Sequence[np.ndarray | None], max_entries: int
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

    given = {k: each for k, each in enumerate(known) if each is not None}
    # Intermediate values in a product with a sparse constant may be as large as that constant.
    needed_entries = max((4 * avals[k].size for k in given if is_inexact(avals[k])), default=0)
    pattern = jacobian_pattern(
        fn, space.vector_avals, avals, given, max_entries=max(max_entries, needed_entries)
    )
    return None if pattern is None or pattern.nnz > max_entries else pattern


def _can_cut(system: Equation, is_sparse: bool) -> bool:
    indexing = ("gather", "scatter", "dynamic", "bcoo", "bcsr")
    indexes = any(name.startswith(indexing) for name in system.residual.primitive_names)
    if system.given or not (indexes or is_sparse):
        return False

    verdicts = []

    def examine(root: list[Any], arguments: list[Any]) -> None:
        operator = system.operator(Point(root, arguments, Extras([], [], [])))
        verdicts.append(is_local(operator, is_sparse))

    if system.supports(False):
        jax.eval_shape(per_device(examine), list(system.state.avals), system.argument_avals)
    return any(verdicts)


def _refuse_coupling(system: System) -> None:
    """Refuse a residual that mixes the `y` of several devices or members: each solves alone."""

    def collective(equation: core.JaxprEqn) -> bool:
        # A `vmap` inside the residual leaves its sums over numbered axes, which couple nothing.
        axes = equation.params.get("axes", [None])
        return equation.primitive.name.startswith(_COLLECTIVES) and not all(
            isinstance(axis, int) for axis in axes
        )

    def couples(jaxpr: core.Jaxpr, depends_on_y: set[Any]) -> bool:
        for equation, alone in _dependent_equations(jaxpr, depends_on_y):
            name = equation.primitive.name
            if name in PLAIN_CALLS:
                # A call that takes `y` may apply its collective only to an argument.
                (body,) = core.jaxprs_in_params(equation.params)
                own = [isinstance(x, core.Var) and x in depends_on_y for x in equation.invars]
                if couples(body, set(itertools.compress(body.invars, own))):
                    return True
            elif name != "shard_map" and any(map(collective, all_equations(alone))):
                return True
        return False

    if not any(name.startswith(_COLLECTIVES) for name in system.residual.primitive_names):
        return
    if couples(*_jaxpr_and_y(system)):
        raise ValueError(
            f"{system.name}: the residual couples y across a mapped axis, with a collective "
            "such as psum or ppermute, but each member is differentiated alone. Call the "
            "solver outside the shard_map or vmap, on the whole y, with a Krylov linear solver."
        )


def _jaxpr_and_y(system: Equation) -> tuple[core.Jaxpr, set[Any]]:
    jaxpr = system.residual.jaxpr
    return jaxpr, set(jaxpr.invars[len(system.argument_avals) :])


def _dependent_equations(
    jaxpr: core.Jaxpr, variables: set[Any]
) -> Iterator[tuple[core.JaxprEqn, core.Jaxpr]]:
    """The equations that depend on `variables`, each also as a jaxpr. It adds their results."""
    for equation in jaxpr.eqns:
        if any(atom in variables for atom in equation.invars if not hasattr(atom, "val")):
            variables.update(equation.outvars)
            yield equation, jaxpr.replace(eqns=[equation])
