"""Tracing the user's functions at a root, into a `System` and a `Point`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import on_mesh
from implicit_jax._base.devices import vary, varying_axes
from implicit_jax._base.programs.precision import in_single
from implicit_jax._base.programs.program import Traced, is_array, stopped, trace
from implicit_jax._core.checks import FAMILY_ADVICE, IsAccurate, IsFinite, IsRegular, IsRoot
from implicit_jax._core.conservation import LawsHold, with_laws
from implicit_jax._core.derivative.consistency import IsConsistent
from implicit_jax._core.derivative.finite_b import BIsFinite
from implicit_jax._core.derivative.levels import level_checks
from implicit_jax._core.derivative.planning import known_arrays, structure_at
from implicit_jax._core.entry.arguments import explaining_numpy
from implicit_jax._core.entry.laws import Laws
from implicit_jax._core.entry.options import Options
from implicit_jax._core.equation import Equation, Extras, Point
from implicit_jax._core.system import Check, System, Unplanned
from implicit_jax._linear.algebra import Entries, Operator, Space, matrix as matrices
from implicit_jax._linear.method import Method
from implicit_jax._linear.singular.gauge import with_gauge
from implicit_jax._linear.solvers.budget import Budget
from implicit_jax._linear.solvers.custom import CallableSolver, trace_solver
from implicit_jax._linear.solvers.protocol import LinearSolver, accepts_rectangular, as_built_in
from implicit_jax._linear.tolerances import is_double

STANDARD_CHECKS: Mapping[Check, Any] = dict.fromkeys(
    [IsRoot(), IsRegular(), IsFinite(), IsConsistent(), IsAccurate()]
)

_SUPPORTED = tuple(map(np.dtype, ("float32", "float64", "complex64", "complex128")))
_AUX_HINT = "If the solver returns (y, aux), pass has_aux=True."
PARTITION_HINT = (
    "If the root is a model that holds functions, as in Equinox, partition it: solve for the "
    "arrays of eqx.partition(model, eqx.is_inexact_array), and use eqx.combine in the residual."
)
_TOO_FEW = (
    FAMILY_ADVICE + " If the solver picks the best or the nearest root, use implicit_minimum with "
    "the residual as equality=."
)
_TOO_MANY = (
    "For redundant equations, use linear_solver=ij.LeastSquares(). For a fit, use implicit_minimum."
)
_LIST_HINT = "A Python list is a pytree of numbers: for arithmetic, make it an array."
_FLOAT32_ADVICE = (
    " In float32, a solver that takes finite differences, as SciPy's do by default, stops early: "
    'give it exact derivatives, or call jax.config.update("jax_enable_x64", True) first.'
)


def describe(
    name: str,
    options: Options,
    y: Any,
    residual: Callable[[Any], Any],
    jacobian: Callable[[Any], Any] | None = None,
    *,
    exact_jacobian: bool = False,
    checks: Mapping[Check, Any] = STANDARD_CHECKS,
    measured: int | None = None,
    advice: str = "",
    laws: Laws | None = None,
    multipliers: int = 0,
    converged: bool = False,
) -> tuple[System, Point]:
    """Describe `residual(y) = 0`. Arguments and closed-over values alike become constants.

    `exact_jacobian` says that `jacobian` is the library's own, and needs no check. `checks` maps
    each check to its data. The other keywords are as in `System`.
    """
    root, treedef = read_root(name, y)
    measured, slack = measured or len(root), None
    if laws is not None:
        residual, unknown = _border(name, options, residual, treedef, root, laws)
        # The bordered Jacobian is left to AD, which checks every solve in any case.
        (root, treedef), slack, jacobian = read_root(name, unknown), unknown[1].size, None
        checks = {**{k: v for k, v in checks.items() if k != IsRegular()}, LawsHold(): laws.data}
    traced, state = _trace_residual(name, residual, treedef, root)
    if axes := varying_axes([*root, *traced.constants]):
        # Under `shard_map`, the root is taken to differ between devices wherever anything does.
        root = [vary(leaf, axes) for leaf in root]
        traced, state = _trace_residual(name, residual, treedef, root)
    outputs = Space.of(jax.tree.structure([0]), traced.program.out_avals, state.dtype)
    state = dataclasses.replace(state, eps=max(state.eps, outputs.eps))
    built_in: Any = as_built_in(options.linear_solver)
    _require_square(
        name, state, outputs, accepts_rectangular(built_in) or bool(options.gauge and built_in)
    )

    matrix = None if jacobian is None else _trace_jacobian(jacobian, state, outputs)
    preconditioner = None
    if getattr(built_in, "preconditioner", None) is not None:
        own = built_in.preconditioner
        preconditioner = _trace_preconditioner(
            own if laws is None else lambda v: (own(v[0]), v[1]), state
        )
        built_in = dataclasses.replace(built_in, preconditioner=None)
    functions: dict[str, Any] = {
        "residual": traced.program,
        "state": state,
        "outputs": outputs,
        "jacobian": matrix and matrix.program,
        "given": matrix and ("dense" if len(matrix.program.out_avals) == 1 else "sparse"),
        "trusted": jacobian is None or exact_jacobian,
        "preconditioner": preconditioner and preconditioner.program,
        # A family of roots has a shift or a border of its own.
        "multipliers": 0 if options.gauge or laws else multipliers,
        "kind": None if options.gauge or options.polish or laws else options.kind,
        "scrutiny": "full",
    }
    if options.budget is None:
        checks = {**checks, **level_checks(traced)}
    else:
        built_in = Budget(built_in, int(options.budget))
    if options.on_failure == "skip":
        checks = {**checks, BIsFinite(): None}
    extras = Extras(
        jacobian=stopped(matrix.constants) if matrix else [],
        preconditioner=stopped(preconditioner.constants) if preconditioner else [],
        solver=[],
        checks=tuple(checks.values()),
    )
    equation, point = Equation(**functions), Point(root, traced.constants, extras)
    fitted: Unplanned | Method
    if built_in is None:
        fitted, point = _trace_own_solver(options.linear_solver, equation, point)
        fitted = with_gauge(fitted) if options.gauge else fitted
    else:
        detects = built_in._detects(state.nominal_size)
        fitted = Unplanned.of(built_in, known_arrays(equation, point) if detects else ())
    root_tol, derivative_tol = options.tolerances(equation.any_half_eps)
    system = System(
        **functions,
        name=name,
        solver=fitted,
        checks=tuple(checks),
        rule=options.rule,
        on_failure=options.on_failure,
        root_tol=root_tol,
        derivative_tol=derivative_tol,
        polish=options.polish,
        converged=converged,
        role="full",
        gauge=options.gauge,
        slack=slack,
        measured=measured,
        advice=_remedies(options, equation, advice),
        warned=options.warned,
    )
    return system, point


def _remedies(options: Options, equation: Equation, own: str) -> str:
    """Further advice on an inexact root, for this call. `own` is the problem type's advice."""
    if any(name.startswith(("random_", "threefry")) for name in equation.residual.primitive_names):
        own = " Check that the solver draws the same random numbers as the residual."
    elif options.external and not is_double(equation.state.eps):
        own += _FLOAT32_ADVICE
    training = " For training, budget=20 accepts a rough answer and gives an approximate gradient."
    return own + (training if equation.kind else "")


def _border(
    name: str,
    options: Options,
    residual: Callable[[Any], Any],
    treedef: Any,
    root: list[jax.Array],
    laws: Laws,
) -> tuple[Callable[[Any], Any], tuple[Any, jax.Array]]:
    """The residual with its conservation laws, and its root `(y, μ)`."""
    traced, state = _trace_residual(name, residual, treedef, root)
    outputs = Space.of(jax.tree.structure([0]), traced.program.out_avals, state.dtype)
    count, missing = len(laws.data[0]), state.size - outputs.size
    if missing not in (0, count) and not options.gauge:
        raise ValueError(
            f"{name}: y has {state.size} unknowns, the residual {outputs.size} equations, and "
            f"conserved= {count} laws, which is too {'few' if missing > count else 'many'}. Give "
            "an equation for each unknown, or leave out exactly one for each law."
        )

    def leaves(y: Any) -> list[Any]:
        return traced.program(traced.constants, jax.tree.leaves(y))

    slack = jnp.zeros(0 if missing else count, laws.data[0].dtype)
    return with_laws(leaves, laws.gap, state, outputs), (treedef.unflatten(root), slack)


def read_root(name: str, y: Any) -> tuple[list[jax.Array], Any]:
    """The leaves of what the solver `name` returned, as arrays, and their structure."""
    leaves, treedef = jax.tree.flatten(y)
    if not leaves:
        raise ValueError(f"{name} returned no arrays. It must return the root.")
    return on_mesh([_root_leaf(name, leaf) for leaf in leaves]), treedef


def _trace_own_solver(solver: Any, equation: Equation, point: Point) -> tuple[Method, Point]:
    roots, arguments = len(point.root), len(point.root) + len(point.arguments)

    def operator_at(values: Sequence[jax.Array]) -> Operator:
        extras = Extras(list(values[arguments:]), [], [])
        return equation.operator(Point(list(values[:roots]), list(values[roots:arguments]), extras))

    method, constants = trace_solver(
        solver if isinstance(solver, LinearSolver) else CallableSolver(solver),
        structure_at(equation, point),
        operator_at,
        [*equation.state.avals, *map(jax.typeof, [*point.arguments, *point.extras.jacobian])],
    )
    return method, point._replace(extras=point.extras._replace(solver=stopped(constants)))


def _root_leaf(name: str, leaf: Any) -> jax.Array:
    if not (is_array(leaf) or isinstance(leaf, (int, float, complex))):
        raise TypeError(
            f"{name} must return the root as a pytree of arrays, but its result holds a "
            f"{type(leaf).__name__}. Return the solution itself, such as result.x. {_AUX_HINT} "
            + PARTITION_HINT
        )
    array = leaf if isinstance(leaf, jax.Array) else jnp.array(leaf)
    if array.dtype in _SUPPORTED:
        return array
    if jnp.issubdtype(array.dtype, jnp.inexact):
        raise TypeError(
            f"{name} returned a root of dtype {array.dtype}, which is not supported here. "
            "Solve in float32 or float64, and cast the result."
        )
    raise TypeError(
        f"{name} returned an integer or boolean root ({array.dtype}), which has no derivative. "
        f"Use floating-point values, such as 1.0 for 1. {_AUX_HINT}"
    )


def _trace_residual(
    name: str, residual: Callable[[Any], Any], treedef: Any, root: list[jax.Array]
) -> tuple[Traced, Space]:
    state = Space.of(treedef, list(map(jax.typeof, root)))

    def leaves_of_residual(*leaves: jax.Array) -> list[jax.Array]:
        try:
            result = residual(treedef.unflatten(leaves))
        except Exception as error:
            error.add_note(
                f"This came from the residual of {name}, called as residual(y, *args) with y of "
                f"structure {treedef} and shapes {[leaf.shape for leaf in leaves]}. {_AUX_HINT} "
                f"{_LIST_HINT}"
            )
            raise
        return [_residual_leaf(leaf) for leaf in jax.tree.leaves(result)]

    with explaining_numpy(
        "The residual is traced by JAX, so it cannot use NumPy, math or a Python `if` on y or on "
        "array arguments, even with external=True. Write it with jax.numpy and jnp.where, or wrap "
        "it in ij.external_function. Convert a SciPy sparse matrix by BCOO.from_scipy_sparse."
    ):
        return trace(leaves_of_residual, state.avals), state


def _residual_leaf(leaf: Any) -> jax.Array:
    numeric = is_array(leaf) or isinstance(leaf, (float, complex))
    if not (numeric and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)):
        raise TypeError(
            "The residual must return floating-point arrays alone, but its result holds a value "
            f"of type {getattr(leaf, 'dtype', type(leaf).__name__)}. If it returns (value, aux), "
            "drop the aux: has_aux is for the solver. Write an equation a == b as a - b."
        )
    return in_single(jnp.asarray(leaf))[0]


def _require_square(name: str, state: Space, outputs: Space, any_shape: bool) -> None:
    if outputs.size == state.size or (any_shape and outputs.size):
        return
    problem = f"{name}: the residual has {outputs.entries} entries and y has {state.entries}"
    if outputs.entries == state.entries:
        raise ValueError(
            f"{problem}, but that is {outputs.size} real equations for {state.size} real unknowns. "
            "Make y complex if the residual is, and real if it is not."
        )
    raise ValueError(
        f"{problem}, but the sizes must match: one equation for each unknown. The residual takes "
        "y first and returns the equations alone, not (value, aux) and not their norm. "
        "A guess y0 needs the full shape of the root. "
        f"{_AUX_HINT} {_TOO_FEW if outputs.size < state.size else _TOO_MANY}"
    )


def _trace_jacobian(jacobian: Callable[[Any], Any], state: Space, outputs: Space) -> Traced:
    shape = (outputs.entries, state.entries)

    def arrays_of_matrix(*leaves: jax.Array) -> list[jax.Array]:
        matrix = jacobian(state.treedef.unflatten(leaves))
        if isinstance(matrix, Entries):
            return list(matrix)
        if state.entries == 1 and (is_array(matrix) or isinstance(matrix, (int, float))):
            matrix = jnp.reshape(matrix, (-1, 1))
        matrix = matrices.require_matrix("The result of jacobian", matrix)
        if matrix.shape != shape:
            raise ValueError(
                f"jacobian must return a matrix of shape {shape}, over the flattened y, but its "
                f"shape is {matrix.shape}. Reshape it, or use jnp.diag for a diagonal."
            )
        return jax.tree.leaves(matrices.read(matrix))

    with explaining_numpy("jacobian is traced by JAX. Write it with jax.numpy."):
        return trace(arrays_of_matrix, state.avals)


def _trace_preconditioner(preconditioner: Callable[[Any], Any], state: Space) -> Traced:
    def on_vector(*vector: jax.Array) -> list[jax.Array]:
        return state.from_tree(preconditioner(state.to_tree(list(vector))), "The preconditioner")

    with explaining_numpy("The preconditioner is traced by JAX. Write it with jax.numpy."):
        return trace(on_vector, state.vector_avals)
