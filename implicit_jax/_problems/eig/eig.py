"""Eigenpairs, each as the root of its own bordered system."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, Never

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import is_array, stopped
from implicit_jax._core import (
    Cause,
    Check,
    Evidence,
    Messages,
    Outcome,
    Point,
    Policy,
    Rule,
    System,
    Verdict,
)
from implicit_jax._core.checks import IsRegular
from implicit_jax._core.derivative.rules import attach
from implicit_jax._core.entry import AUTO, Decorator, Options, Solution, SolverCall, SolverOption
from implicit_jax._core.entry.describe import STANDARD_CHECKS, describe
from implicit_jax._core.entry.options import read_options, require_choice
from implicit_jax._core.entry.solution import make_decorator
from implicit_jax._linear.algebra import (
    Entries,
    Matrix,
    matrix as matrices,
    require_memory,
    vectors,
)
from implicit_jax._linear.method import SINGULAR_SHARE

_ADVICE = (
    " Here the residual is Av - λBv. Return the vectors in columns, in the order of their values."
)


def implicit_eig(
    *misplaced: Never,
    normalize: Literal["euclidean", "B"] = "euclidean",
    linear_solver: SolverOption = AUTO,
    has_aux: bool = False,
    external: bool = False,
    result_like: Any = None,
    rule: Rule = "jvp",
    on_failure: Policy = "raise",
    root_tol: float | None = 1e-3,
    **unknown: Never,
) -> Decorator:
    """Make an eigensolver differentiable, to any order, in its values and its vectors.

    The solver, `eigensolver(A)` or `eigensolver(A, B)`, returns `(values, vectors)`: any `k`
    pairs of `Av = λBv`, with the vectors in columns. `A` and `B` are dense, `BCOO` or `BCSR`,
    real or complex, and need not be symmetric. Each pair is differentiated on its own, by

        (A - λB) v̇ - λ̇ Bv = -(Ȧ - λḂ) v

    and a condition that keeps the length and the phase of `v`. So a simple pair has finite
    derivatives whatever the other eigenvalues do. A repeated one is a failure: `singular`.

    Args:
        normalize: What stays constant: `‖v‖₂` for `"euclidean"`, and `vᴴBv` for `"B"`.
        result_like: With `external`, it defaults to all `n` pairs of a real dense `A`, as `eigh`
            returns them.

    The other options are those of `implicit_root`.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> @ij.implicit_eig()
        ... def largest(A):
        ...     values, vectors = jnp.linalg.eigh(A)
        ...     return values[-1:], vectors[:, -1:]
        >>> A = jnp.diag(jnp.array([2.0, 2.0, 5.0]))
        >>> print(f"{jax.grad(lambda t: largest(t * A)[0][0])(1.0):.4f}")
        5.0000
    """
    if misplaced:
        raise TypeError("Write @ij.implicit_eig(), with parentheses and any options by keyword.")
    require_choice("normalize", normalize, ("euclidean", "B"))
    settings = read_options(implicit_eig, locals())

    def pose(name: str, options: Options, result: Any, call: SolverCall) -> Solution:
        A, B = _read_pencil(call)
        values, columns = _read_pairs(name, result, A.shape[0])
        dtype = jnp.result_type(columns, values, *(m.dtype for m in (A, B) if m is not None))
        # The solver's precision is the pair's, whatever that of the matrices.
        if jnp.finfo(columns.dtype).bits < jnp.finfo(dtype).bits:
            dtype = jnp.result_type(columns, 1j if dtype.kind == "c" else 1.0)
        rows = columns.reshape(len(columns), -1).T.astype(dtype)
        A, B = _within_memory(name, A, B, rows)

        def over_pairs(fn: Callable[[_Pair], Any]) -> Any:
            def one(value: jax.Array, vector: jax.Array) -> Any:
                return fn(_Pair(name, options, A, B, normalize == "B", value, vector))

            return jax.vmap(one)(values.ravel().astype(dtype), rows)

        def differentiable() -> Any:
            new_values, new_rows = over_pairs(_Pair.differentiable)
            pair = _like(new_values, values), _like(new_rows.T, columns)
            return jax.tree.unflatten(jax.tree.structure(result), pair)

        def each(fn: Callable[[System, Point], Any]) -> Any:
            return over_pairs(lambda pair: fn(*pair.describe()))

        def align(nearby: Any) -> Any:
            duals = over_pairs(lambda pair: pair.dual(pair.root[0])).T.reshape(columns.shape)
            phases = jnp.sign(jnp.sum(duals * jnp.conj(nearby[1]), axis=0))
            return nearby[0], _like(nearby[1] * phases, columns)

        return Solution(differentiable, each, align)

    return make_decorator("implicit_eig", settings, pose, _all_pairs)


class _IsSimple(Check):
    """Whether the gap to other eigenvalues passes the pair's error in `A`, which is the data."""

    thorough = True

    messages: ClassVar[Messages] = {
        Cause.REPEATED: (
            "the eigenvalue is repeated, so its Jacobian is singular: the nearest other eigenvalue "
            "is about {miss:.3g} of max|A| away, which is within the error of this one. Ask for "
            "simple eigenpairs only, or compute them more accurately."
        ),
    }

    def run(self, evidence: Evidence, data: jax.Array) -> Outcome:
        inverse_norm = evidence.findings.inverse_norm
        unresolved = inverse_norm * data * _sensitivity(evidence) > SINGULAR_SHARE
        return Verdict.of(unresolved, Cause.REPEATED, 1 / inverse_norm), {}


def _sensitivity(evidence: Evidence) -> Any:
    """How far the eigenvalue magnifies an error in its matrix. A defective one has no bound.

    The unknowns are the vector and then the value, so the last row of `A⁻¹` is the left vector.
    """
    method, operator = evidence.system.method, evidence.operator
    if not method.direct:
        return 1
    zeros, half = vectors.zeros_like(operator.root), len(operator.root) // 2
    last = [*zeros[:-1], jnp.ones_like(zeros[-1])]
    left = method.solve(operator, evidence.factors, last, True)[:half]
    return jnp.fmax(1, vectors.norm(left) * vectors.norm(operator.root[:half]))


class _Pair:
    """One pair's equations, in units that make the unknowns and the Jacobian about one in size.

    The last equation holds the largest entry of the vector still, and the length and the phase
    are restored afterwards. An equation for those would be a full row, which fills a sparse LU.
    """

    def __init__(
        self,
        name: str,
        options: Options,
        A: Any,
        B: Any,
        keeps_b_norm: bool,
        value: jax.Array,
        vector: jax.Array,
    ) -> None:
        self.name, self.options, self.A, self.B = name, options, A, B
        self.keeps_b_norm = keeps_b_norm and B is not None
        self.size, real = len(vector), jnp.finfo(vector.dtype).dtype
        self.b_size = 1.0 if B is None else _size(B).astype(real)
        self.value_unit = _power_of_two(_size(A).astype(real) / self.b_size + jnp.abs(value))
        self.pinned = jnp.argmax(jnp.abs(vector)).astype(jnp.int32)
        self.vector_unit = _power_of_two(jnp.abs(vector[self.pinned]))
        self.root = (vector / self.vector_unit, value / self.value_unit)

    def differentiable(self) -> tuple[jax.Array, jax.Array]:
        vector, value = attach(*self.describe())
        return self.value_unit * value, self.vector_unit * self._normalised(vector)

    def describe(self) -> tuple[System, Point]:
        # Two eigenvalues that are closer than the error in this pair cannot be told apart.
        length = jnp.linalg.norm(self.root[0])
        mismatch = stopped(self._residual(self.root)[0]) / length
        eps = float(max(jnp.finfo(each.dtype).eps for each in (length, mismatch)))
        error = jnp.minimum(jnp.linalg.norm(mismatch), eps**0.5)
        # The root check accepts an error in the value that is small beside `A`. It may still be
        # large beside the gap, so it counts here.
        shift = jnp.abs(jnp.vdot(self.root[0] / length, mismatch))
        error = jnp.maximum(error, jnp.where(shift <= 2 * (self.options.root_tol or 0), shift, 0))
        checks = {check: None for check in STANDARD_CHECKS if check != IsRegular()}
        return describe(
            self.name,
            self.options,
            self.root,
            self._residual,
            self._jacobian,
            exact_jacobian=True,
            checks={**checks, _IsSimple(): 4 * (eps + error)},
            advice=_ADVICE,
        )

    def _normalised(self, vector: jax.Array) -> jax.Array:
        """`vector`, with derivatives that keep its length and its phase."""
        start, value = self.root
        # A pair that has failed must not turn a zero cotangent into NaN.
        sound = jnp.isfinite(start).all() & jnp.isfinite(value) & (start[self.pinned] != 0)
        safe = jnp.where(sound, vector, 0)
        dual = self.dual(safe)

        def change(measure: jax.Array) -> jax.Array:
            measure = jnp.where(sound, measure, 1)
            return 1 + (measure - stopped(measure)) / stopped(measure)

        scale = 1 / jnp.sqrt(change(jnp.real(jnp.vdot(dual, safe))))
        if jnp.iscomplexobj(vector):
            overlap = change(jnp.vdot(stopped(dual), safe))
            scale = scale * jnp.sqrt(jnp.conj(overlap) / overlap)
        return jnp.where(sound, scale * safe, vector).astype(vector.dtype)

    def _residual(self, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        vector, value = state
        image = matrices.multiply(matrices.read(self.A), vector, self.size)
        mismatch = image / (self.value_unit * self.b_size) - value * self._weighted(vector)
        return mismatch, (vector - self.root[0])[self.pinned]

    def _jacobian(self, state: tuple[jax.Array, jax.Array]) -> Matrix:
        (vector, value), n = state, self.size
        diagonal = np.arange(n, dtype=np.int32)
        identity = Entries(jnp.ones(n, vector.dtype), diagonal, diagonal)  # type: ignore[arg-type]
        left, right = matrices.read(self.A), identity if self.B is None else matrices.read(self.B)
        factors = (1 / (self.value_unit * self.b_size), -value / self.b_size)
        column, one = -self._weighted(vector), jnp.ones(1, vector.dtype)
        if not (isinstance(left, Entries) and isinstance(right, Entries)):
            shifted = sum(
                f * matrices.to_dense(m, (n, n))
                for f, m in zip(factors, (left, right), strict=True)
            )
            row = (jnp.arange(n + 1) == self.pinned).astype(vector.dtype)
            return jnp.vstack([jnp.column_stack([shifted, column]), row])
        last = np.full(n, n, np.int32)

        def inside(index: jax.Array) -> jax.Array:
            # Padding lies at `n`, which is now the border.
            return jnp.where(index < n, index, n + 1).astype(jnp.int32)

        return Entries(
            jnp.concatenate([factors[0] * left.values, factors[1] * right.values, column, one]),
            jnp.concatenate([inside(left.rows), inside(right.rows), diagonal, last[:1]]),
            jnp.concatenate([inside(left.columns), inside(right.columns), last, self.pinned[None]]),
        )

    def _weighted(self, vector: jax.Array, *, transpose: bool = False) -> jax.Array:
        if self.B is None:
            return vector
        image = matrices.multiply(matrices.read(self.B), vector, self.size, transpose=transpose)
        return image / self.b_size

    def dual(self, vector: jax.Array) -> jax.Array:
        """The `w` for which `wᴴv` is the squared length that is kept."""
        if not self.keeps_b_norm:
            return vector
        adjoint = jnp.conj(self._weighted(jnp.conj(vector), transpose=True))
        return (self._weighted(vector) + adjoint) / 2


def _read_pencil(call: SolverCall) -> tuple[Any, Any]:
    A = matrices.require_matrix("A", call.first)
    B = call.args[0] if call.args else call.kwargs.get("B", call.defaults.get("B"))
    if isinstance(B, (int, str)) or len(call.args) > 1:
        raise TypeError(
            "An eigensolver takes A, or A and B, by position. Pass its own options, such as k, "
            "by keyword."
        )
    for keyword in ("b", "M"):  # What SciPy calls B.
        if B is None and getattr(call.kwargs.get(keyword), "shape", None) == A.shape:
            raise TypeError(
                f"The keyword {keyword} goes to the eigensolver alone, and would have no part in "
                "the derivative. If it is the matrix B, pass it by position. If not, rename it."
            )
    B = None if B is None else matrices.require_matrix("B", B)
    if A.shape[0] != A.shape[1] or (B is not None and B.shape != A.shape):
        shapes = " and ".join(str(each.shape) for each in (A, B) if each is not None)
        raise ValueError(f"The matrices must be square and of one shape, not {shapes}.")
    return A, B


def _read_pairs(name: str, result: Any, size: int) -> tuple[jax.Array, jax.Array]:
    leaves = jax.tree.leaves(result)
    if not isinstance(result, (tuple, list)) or len(result) != 2 or len(leaves) != 2:
        raise TypeError(
            f"{name} must return the pair (values, vectors), but it returned "
            f"{jax.tree.structure(result)}. The derivative of a value needs its vector."
        )
    values, columns = (jnp.asarray(leaf, jnp.result_type(leaf, float)) for leaf in leaves)
    if values.ndim > 1 or columns.shape != (size, *values.shape):
        raise ValueError(
            f"{name} must return k values and an array of shape ({size}, k) with the vectors in "
            f"its columns, but the shapes are {values.shape} and {columns.shape}."
        )
    return values, columns


def _within_memory(name: str, A: Any, B: Any, rows: jax.Array) -> Any:
    """`A` and `B`, which refuse to be differentiated if the pairs' factors would not fit."""
    count, size = rows.shape
    if count < 2 or not (is_array(A) or is_array(B)):
        return A, B
    needed = 3 * count * size**2 * rows.dtype.itemsize * (2 if jnp.iscomplexobj(rows) else 1)

    def require(*_: Any) -> Any:
        require_memory(
            needed,
            f"{name}: differentiating {count:,} eigenpairs of size {size:,}",
            "Each has its own factorisation, so return only the pairs that you need. For a whole "
            "spectrum, differentiate jnp.linalg.eigh.",
        )

    try:
        require()
    except ValueError:
        refusing = jax.custom_jvp(lambda leaf: leaf)
        refusing.defjvp(require)
        return jax.tree.map(refusing, (A, B))
    return A, B


def _all_pairs(A: Any) -> Any:
    if not (is_array(A) and A.ndim == 2 and A.dtype.kind == "f"):
        return None
    return jax.ShapeDtypeStruct(A.shape[:1], A.dtype), jax.ShapeDtypeStruct(A.shape, A.dtype)


def _like(new: jax.Array, old: jax.Array) -> jax.Array:
    return (new if jnp.iscomplexobj(old) else jnp.real(new)).reshape(old.shape).astype(old.dtype)


def _size(matrix: Any) -> jax.Array:
    values = matrix if is_array(matrix) else matrix.data
    return jnp.max(jnp.abs(stopped(values)), initial=0)


def _power_of_two(size: jax.Array) -> jax.Array:
    """A scale near `size`, by which dividing and multiplying are exact."""
    return jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1])
