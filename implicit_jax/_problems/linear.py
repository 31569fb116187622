"""Linear systems. The solve is the core's own checked solve, so its factors serve every order."""

import copy
import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import is_array, own_settings, stopped
from implicit_jax._base.programs.precision import in_single
from implicit_jax._core import (
    Cause,
    Check,
    Evidence,
    Messages,
    Outcome,
    Point,
    Policy,
    System,
    Verdict,
)
from implicit_jax._core.derivative.factor import factored
from implicit_jax._core.derivative.planning import planned
from implicit_jax._core.derivative.solve import solve
from implicit_jax._core.entry import AUTO, Options, SolverOption
from implicit_jax._core.entry.arguments import explaining_numpy, refuse_jet
from implicit_jax._core.entry.describe import STANDARD_CHECKS, describe
from implicit_jax._linear.algebra import matrix as matrices, vectors
from implicit_jax._linear.fallback import for_many_solves
from implicit_jax._linear.solvers.protocol import accepts_rectangular

_NAME = "implicit_linear"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Factorization:
    """What `factorize` returns: a pytree with `A`, as `matrix`, and its factors."""

    matrix: Any
    _point: Point | None
    _system: System | None = field(metadata={"static": True})
    _solver: Any = field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Factorization({type(self.matrix).__name__}, linear_solver={self._solver!r})"

    def __deepcopy__(self, memo: Any) -> "Factorization":
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Programs and host factors belong to one process, so the matrix is factored again."""
        if self._system is None or self._point is None or getattr(self.matrix, "ndim", 2) != 2:
            return Factorization, (self.matrix, None, None, self._solver)
        like = self._system.state.treedef.unflatten(self._point.root)
        return functools.partial(factorize, linear_solver=self._solver, like=like), (self.matrix,)


@own_settings()
def implicit_linear(
    A: Any,
    b: Any,
    *,
    linear_solver: SolverOption = AUTO,
    on_failure: Policy = "raise",
) -> Any:
    """Solve `Ay = b`, with one factorisation for `y` and for all its derivatives.

    Forward, `ẏ = A⁻¹(ḃ - Ȧy)`. In reverse, `Aᵀu = ȳ`, `b̄ = u` and `Ā = -uyᵀ`, which for a sparse
    `A` is formed at the stored entries only.

    Args:
        A: A dense matrix, a `BCOO` or `BCSR`, a linear function on pytrees like `b`, or the
            result of `factorize`.
        b: For a matrix, an array of shape `(n,)`, or `(n, k)` for `k` right-hand sides.
        linear_solver: As for `implicit_root`.
        on_failure: As for `implicit_root`. It applies to the plain solve too.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> A = jnp.array([[2.0, 1.0], [0.0, 4.0]])
        >>> print(jax.grad(lambda b: ij.implicit_linear(A, b)[0])(jnp.ones(2)))
        [ 0.5   -0.125]
    """
    refuse_jet()
    options = Options(linear_solver=linear_solver, on_failure=on_failure, root_tol=None)
    ready = A if isinstance(A, Factorization) else None
    if ready is not None:
        if linear_solver not in (AUTO, ready._solver):
            raise ValueError("A is factored already. Give linear_solver to ij.factorize instead.")
        A, options = ready.matrix, dataclasses.replace(options, linear_solver=ready._solver)
    if callable(A):
        b = like = jax.tree.map(_floating, b)
    else:
        A, b = _read_matrix(A, options), _read_rhs(A, b)
        like = _unknown(A, b.dtype)
    wide, narrow = in_single(like)
    system, point = _reuse(ready, wide, on_failure) or _factor(A, like, options)

    def solve_one(rhs: Any) -> Any:
        vector = system.codomain.adopt(system.outputs.pack(jax.tree.leaves(rhs)))
        y = system.state.to_tree(solve(system, point, vector, transpose=False, role="primal"))
        return y if narrow is None else narrow(y)

    if not callable(A) and b.ndim == 2:
        return jax.vmap(solve_one, in_axes=1, out_axes=1)(b)
    return solve_one(b)


@own_settings()
def factorize(
    A: Any,
    *,
    linear_solver: SolverOption = AUTO,
    like: Any = None,
) -> Factorization:
    """Factor `A` once, for many calls of `implicit_linear`.

    The result is a pytree, so it passes through `jit`, `vmap` and `scan`. Derivatives of the
    solves still reach `A`, by `ẏ = A⁻¹(ḃ - Ȧy)`. A singular `A` is reported by the solves.

    Args:
        A: A dense matrix, a `BCOO` or `BCSR`, or a linear function.
        linear_solver: As for `implicit_root`.
        like: Arrays like the right-hand sides. A function has no size of its own, so without
            this it is factored at each solve. So is a matrix of a narrower dtype than `b`.

    Example:
        >>> import jax.numpy as jnp, implicit_jax as ij
        >>> factors = ij.factorize(jnp.array([[2.0, 1.0], [0.0, 4.0]]))
        >>> print(ij.implicit_linear(factors, jnp.array([3.0, 4.0])))
        [1. 1.]
    """
    # Each solve brings its own policy. Any policy that runs the checks will do here.
    options = Options(linear_solver=linear_solver, on_failure="nan", root_tol=None)
    if isinstance(A, Factorization):
        A = A.matrix
    if callable(A):
        # `Partial` makes a function a pytree. One that is a pytree already keeps its arrays.
        A = jax.tree_util.Partial(A) if jax.tree_util.all_leaves([A]) else A
        if like is None:
            return Factorization(A, None, None, linear_solver)
        like = jax.tree.map(_floating, like)
    else:
        A = _read_matrix(A, options)
        like = _unknown(A, A.dtype if like is None else jnp.result_type(like))
    system, point = _factor(A, like, options, kept=True)
    return Factorization(A, point, system, linear_solver)


def _factor(A: Any, like: Any, options: Options, *, kept: bool = False) -> tuple[System, Point]:
    zero, narrow = in_single(jax.tree.map(jnp.zeros_like, stopped(like)))
    if callable(A):
        apply = explaining_numpy(
            "The function A is traced by JAX, so it cannot be NumPy code or a SciPy "
            "LinearOperator. Write it with jax.numpy, or give A as a matrix."
        )(lambda y: A(y if narrow is None else narrow(y)))
        checks = {**STANDARD_CHECKS, _IsLinear(): None}
        system, point = describe(_NAME, options, zero, apply, checks=checks)
    else:

        def product(y: jax.Array) -> jax.Array:
            return matrices.multiply(matrices.read(A), y, A.shape[0])

        system, point = describe(_NAME, options, zero, product, lambda _: A, exact_jacobian=True)
    system = planned(system)
    if kept:
        system = planned(dataclasses.replace(system, solver=for_many_solves(system.method)))
    return system, factored(system, point)


def _reuse(ready: Factorization | None, like: Any, policy: Policy) -> tuple[System, Point] | None:
    """The stored factors under another policy, if they suit an unknown such as `like`."""
    if ready is None or ready._system is None or ready._point is None:
        return None
    leaves, treedef = jax.tree.flatten(like)
    space, point = ready._system.state, ready._point
    types = [[(each.shape, each.dtype) for each in group] for group in (leaves, space.avals)]
    if treedef != space.treedef or types[0] != types[1]:
        return None
    if policy == "ignore" and point.prepared is not None:
        point = point._replace(prepared=point.prepared._replace(verdict=None))
    return planned(dataclasses.replace(ready._system, on_failure=policy)), point


class _IsLinear(Check):
    """Whether `A(u - 2v) = A(u) - 2A(v)`. If not, the solve would use the slope of `A` at zero."""

    messages: ClassVar[Messages] = {
        Cause.NOT_LINEAR: (
            "the solve did not converge, because the function A is not linear: A(u + v) differs "
            "from A(u) + A(v) by {miss:.3g} of its size. Move any constant term to b, or use "
            "ij.newton."
        ),
    }

    def run(self, evidence: Evidence, data: None) -> Outcome:
        system, point = evidence.system, evidence.point
        u, v = (vectors.probe(evidence.operator.root, seed) for seed in (0, 1))
        # An entry with one sign in `u`, `v` and `u - 2v` would hide an `abs`, so `-u` is tried too.
        of_u, of_v, of_both, of_opposite = (
            system.operator_at(point, vector).residual()
            for vector in (u, v, vectors.add_scaled(u, -2, v), vectors.scale(-1, u))
        )
        defect = vectors.subtract(of_both, vectors.add_scaled(of_u, -2, of_v))
        defect += vectors.add_scaled(of_opposite, 1, of_u)
        miss = vectors.largest(defect) / vectors.largest([*of_u, *of_both, *of_opposite])
        return Verdict.of(miss > system.eps**0.5, Cause.NOT_LINEAR, miss), {}


def _read_matrix(A: Any, options: Options) -> Any:
    A = matrices.require_matrix("A", A)
    if 0 in A.shape or not (A.shape[0] == A.shape[1] or accepts_rectangular(options.linear_solver)):
        raise ValueError(
            f"A must be square and not empty, but its shape is {A.shape}. For a consistent "
            "system of another shape, pass linear_solver=ij.LeastSquares()."
        )
    return A


def _read_rhs(A: Any, b: Any) -> jax.Array:
    if not (is_array(b) or isinstance(b, (list, tuple))):
        raise TypeError(
            f"For a matrix A, b must be an array, not {type(b).__name__}. For a pytree b, give A "
            "as a linear function."
        )
    b, rows = jnp.asarray(b), np.shape(A)[0]
    if b.ndim not in (1, 2) or len(b) != rows:
        raise ValueError(
            f"b must have shape ({rows},) or ({rows}, k) to match A, but its shape is {b.shape}. "
            "Put several right-hand sides in columns, and use jax.vmap for batches."
        )
    return b


def _unknown(A: Any, dtype: Any) -> jax.Array:
    return _floating(jnp.zeros(A.shape[1], jnp.result_type(A.dtype, dtype)))


def _floating(value: Any) -> jax.Array:
    return jnp.asarray(value, jnp.result_type(value, float))
