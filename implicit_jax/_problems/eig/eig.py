"""The decorator for eigensolvers."""

import functools
from collections.abc import Callable
from typing import Any, Literal, Never

import jax
import jax.numpy as jnp
from jax import lax

from implicit_jax._base import any_member, is_array, is_tracer, stopped
from implicit_jax._base.programs.order import derivative_order
from implicit_jax._core import Point, Policy, Rule, System
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.entry import AUTO, Decorator, Options, Solution, SolverCall, SolverOption
from implicit_jax._core.entry.options import DerivativeTol, read_options, require_choice
from implicit_jax._core.entry.solution import make_decorator
from implicit_jax._core.newton import polish as polish_root
from implicit_jax._problems.eig.bordered import Bordered, Pair, each_pair, pinned_entries
from implicit_jax._problems.eig.clusters import resolve
from implicit_jax._problems.eig.groups import Groups, find_groups, in_cluster
from implicit_jax._problems.eig.lengths import choose_norm, normalised
from implicit_jax._problems.eig.pencil import (
    Pairs,
    Pencil,
    change_in,
    diagonal,
    in_units,
    invert,
    matmul,
    overlaps,
)
from implicit_jax._problems.eig.reading import all_pairs, read_pairs, read_pencil, within_memory
from implicit_jax._problems.eig.spectrum import diagonalise
from implicit_jax._problems.eig.subspaces import track_subspaces


def implicit_eig(
    *misplaced: Never,
    normalize: Literal["auto", "euclidean", "B"] = "auto",
    linear_solver: SolverOption = AUTO,
    has_aux: bool = False,
    external: bool = False,
    result_like: Any = None,
    rule: Rule = "jvp",
    on_failure: Policy = "raise",
    root_tol: float | None = 1e-3,
    derivative_tol: DerivativeTol = "auto",
    polish: bool = False,
    **unknown: Never,
) -> Decorator:
    """Make an eigensolver differentiable, to any order, in its values and its vectors.

    The solver, `eigensolver(A)` or `eigensolver(A, B)`, returns `(values, vectors)`: any `k`
    pairs of `Av = λBv`, with the vectors in columns. `A` and `B` are dense, `BCOO` or `BCSR`,
    real or complex, and need not be symmetric. A pair is differentiated by

        (A - λB) v̇ - λ̇ Bv = -(Ȧ - λḂ) v

    and a condition that keeps the length and the phase of `v`. Close or repeated eigenvalues are
    differentiated as a subspace, if the solver returns them all. So the sum of their values and the
    projector on their vectors are right at every gap. In reverse mode, a loss that depends on the
    basis of a repeated eigenvalue is a failure.

    Args:
        normalize: What stays constant: `‖v‖₂` for `"euclidean"`, and `vᴴBv` for `"B"`. `"auto"`
            takes the one that the solver has made one. If both are one and `B` is differentiated,
            it keeps `‖v‖₂` and warns.
        result_like: With `external`, it defaults to all `n` pairs of a dense `A`, as `eigh`
            returns them.

    The other options are those of `implicit_root`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> eigh = ij.implicit_eig()(jnp.linalg.eigh)
        >>> A = jnp.diag(jnp.array([2.0, 2.0, 5.0]))
        >>> print(f"{jax.grad(lambda t: eigh(t * A).eigenvalues[:2].sum())(1.0):.4f}")
        4.0000
    """
    if misplaced:
        raise TypeError("Write @ij.implicit_eig(), with parentheses and any options by keyword.")
    require_choice("normalize", normalize, ("auto", "euclidean", "B"))
    settings = read_options(implicit_eig, locals())

    def pose(name: str, options: Options, result: Any, call: SolverCall) -> Solution:
        problem = _Problem(name, options, normalize, result, call)
        return Solution(problem.value, problem.each, problem.align)

    return make_decorator("implicit_eig", settings, pose, all_pairs)


class _Problem:
    """One call's matrices and pairs. Nothing is computed from them until it is needed."""

    def __init__(
        self, name: str, options: Options, normalize: str, result: Any, call: SolverCall
    ) -> None:
        self.name, self.options, self.normalize = name, options, normalize
        A, B = (jnp.asarray(m) if is_array(m) else m for m in read_pencil(call))
        self.tree: Any = jax.tree.structure(result)
        self.own = values, columns = read_pairs(name, result, A.shape[0])
        dtype = jnp.result_type(columns, values, *(m.dtype for m in (A, B) if m is not None))
        # Work in the precision of the solver's vectors, even if the matrices have more.
        if jnp.finfo(columns.dtype).bits < jnp.finfo(dtype).bits:
            dtype = jnp.result_type(columns, 1j if dtype.kind == "c" else 1.0)
        self.values = values.ravel().astype(dtype)
        self.rows = columns.reshape(len(columns), values.size).T.astype(dtype)
        self.has_all_pairs = values.size == len(columns) and options.linear_solver == AUTO
        self.matrices = (A, B) if self.has_all_pairs else within_memory(name, A, B, self.rows)
        if options.polish and values.size:
            self.values, self.rows = self._polished()
            self.own = _like(self.values, values), _like(self.rows.T, columns)

    def value(self) -> Any:
        if not (self.values.size and any(map(is_tracer, jax.tree.leaves(self.matrices)))):
            return self.tree.unflatten(self.own)
        name, policy = self.name, self.options.on_failure
        pairs, groups, shared, each = self._posed
        norm = choose_norm(name, policy, self.normalize, shared.pencil, pairs)
        start = pairs.rows, jnp.diag(pairs.safe_values)
        state = track_subspaces(name, self.options, shared, each, start)
        simple = diagonal(state[1]), normalised(norm, pairs, state[0])
        clustered = functools.partial(resolve, name, policy, norm, pairs, groups, state, simple)
        needed = any_member(in_cluster(groups.near)) & (derivative_order(state[0]) > 0)
        if len(self.rows) > 1 and is_tracer(needed):
            moving = lax.cond(needed, clustered, lambda: simple)
        else:
            moving = clustered() if len(self.rows) > 1 and needed else simple
        return self.tree.unflatten(_with_derivatives(self.own, pairs, *moving))

    def each(self, fn: Callable[[System, Point], Any]) -> Any:
        _, _, shared, each = self._posed
        return jax.vmap(lambda pair: fn(*shared.describe(self.name, self.options, pair)))(each)

    def align(self, nearby: Any) -> Any:
        """Match `nearby` pairs to ours. A cluster gets its mean and our vectors' projections."""
        pairs, groups, shared, _ = self._posed
        norm = choose_norm(self.name, "ignore", self.normalize, shared.pencil, pairs)
        values, rows = nearby[0].ravel(), nearby[1].reshape(self.rows.T.shape).T
        phases = jnp.sign(jnp.sum(norm.duals(self.rows) * jnp.conj(rows), axis=1, keepdims=True))
        gram, onto = (jnp.where(groups.near, overlaps(rows, x), 0) for x in (rows, self.rows))
        projections = matmul(jnp.linalg.solve(gram, onto).T, rows)
        rows = jnp.where(in_cluster(groups.near)[:, None], projections, rows * phases)
        values = jnp.where(groups.near, values, 0).sum(axis=1) / groups.near.sum(axis=1)
        return _like(values, self.own[0]), _like(rows.T, self.own[1])

    def _polished(self) -> tuple[jax.Array, jax.Array]:
        """Each pair after Newton's method, with the length and the phase that it had."""
        pencil, pairs, groups = self._scale_and_group()
        # Pairs that can be told apart must not share a border, or they would stay mixed.
        pencil, groups = stopped(pencil), groups._replace(near=groups.unresolved)
        shared = Bordered(pencil, pairs.rows, pinned_entries(pairs.rows, groups.near), None)

        def one(pair: Pair) -> list[jax.Array]:
            system, point = shared.describe(self.name, self.options, pair)
            return polish_root(planned(system), point).root

        rows, couplings = lax.map(one, each_pair(pairs, groups))
        # The pinned entries skew a cluster's basis, so take the one nearest to the solver's.
        grouped = in_cluster(groups.near)[:, None]
        inside = jnp.where(grouped, rows, 0)
        skew = jnp.where(
            groups.near & grouped, overlaps(groups.duals, inside), jnp.diag(~grouped[:, 0])
        )
        rows = jnp.where(grouped, matmul(invert(skew).T, inside), rows)
        norm = choose_norm(self.name, "ignore", self.normalize, pencil, pairs)
        rows = normalised(norm, pairs, rows) * pairs.vector_units[:, None]
        values = jnp.where(pairs.valid, diagonal(couplings) * pairs.value_units, self.values)
        return values, jnp.where(pairs.valid[:, None], rows, self.rows)

    def _scale_and_group(self) -> tuple[Pencil, Pairs, Groups]:
        A, B = self.matrices
        pencil = Pencil.of(A, B, jnp.finfo(self.rows.dtype).dtype)
        pairs = in_units(stopped(pencil), self.values, self.rows)
        order = functools.reduce(jnp.maximum, map(derivative_order, jax.tree.leaves((A, B))))
        return pencil, pairs, find_groups(self.options.root_tol, stopped(pencil), pairs, order)

    @functools.cached_property
    def _posed(self) -> tuple[Pairs, Groups, Bordered, Pair]:
        pencil, pairs, groups = self._scale_and_group()
        rows = pairs.rows
        if self.has_all_pairs:
            shared = Bordered(pencil, rows, *diagonalise(stopped(pencil), rows, groups.residuals))
        else:
            shared = Bordered(pencil, rows, pinned_entries(rows, groups.near), None)
        return pairs, groups, shared, each_pair(pairs, groups)


@jax.jit
def _with_derivatives(own: Any, pairs: Pairs, values: jax.Array, rows: jax.Array) -> Any:
    """The solver's own numbers, with the derivatives of `values` and `rows`."""
    moving = values * pairs.value_units, rows.T * pairs.vector_units
    return [old + change_in(_like(new, old)) for new, old in zip(moving, own, strict=True)]


def _like(new: jax.Array, old: jax.Array) -> jax.Array:
    return (new if jnp.iscomplexobj(old) else jnp.real(new)).reshape(old.shape).astype(old.dtype)
