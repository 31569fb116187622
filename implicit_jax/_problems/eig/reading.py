"""Reading the matrices from a call of an eigensolver, and the pairs from its result."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import is_array, stopped
from implicit_jax._core.entry import SolverCall
from implicit_jax._linear.algebra import matrix as matrices, require_memory

_HERMITIAN_ULPS = 16  # Two triangles that agree to this many `eps` count as equal.


def read_pencil(call: SolverCall) -> tuple[Any, Any]:
    A = matrices.require_matrix("A", call.first)
    if list(call.defaults)[:1] == ["UPLO"] and not any(map(_is_matrix, call.args)):
        return _as_eigh_reads(A, call), None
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


def read_pairs(name: str, result: Any, size: int) -> tuple[jax.Array, jax.Array]:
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


def within_memory(name: str, A: Any, B: Any, rows: jax.Array) -> Any:
    """`A` and `B`, which refuse to be differentiated if the pairs' factors would not fit."""
    count, size = rows.shape
    if count < 2 or not (is_array(A) or is_array(B)):
        return A, B
    needed = (
        3 * count * (size + count) ** 2 * rows.dtype.itemsize * (2 if jnp.iscomplexobj(rows) else 1)
    )

    def require(*_: Any) -> Any:
        require_memory(
            needed,
            f"{name}: differentiating {count:,} eigenpairs of size {size:,}",
            "Each has its own factorisation, so return only the pairs that you need. Or return all "
            "of them and leave linear_solver as it is, which needs no factors.",
        )

    try:
        require()
    except ValueError:
        refusing = jax.custom_jvp(lambda leaf: leaf)
        refusing.defjvp(require)
        return jax.tree.map(refusing, (A, B))
    return A, B


def all_pairs(solver: Callable[..., Any], A: Any) -> Any:
    """What `eigh` returns for a dense `A`, in the type that `solver` uses if that is known."""
    if not (is_array(A) and A.ndim == 2 and A.dtype.kind in "fc"):
        return None
    values = jax.ShapeDtypeStruct(A.shape[:1], jnp.finfo(A.dtype).dtype)
    columns = jax.ShapeDtypeStruct(A.shape, A.dtype)
    while isinstance(solver, functools.partial):
        solver = solver.func
    if inspect.unwrap(solver) is inspect.unwrap(np.linalg.eigh):
        # NumPy does not export the type of its result.
        return type(np.linalg.eigh(np.ones((1, 1))))(values, columns)  # type: ignore[arg-type]
    return jax.eval_shape(solver, columns) if solver is jnp.linalg.eigh else (values, columns)


def _as_eigh_reads(A: Any, call: SolverCall) -> Any:
    """The Hermitian matrix that NumPy's or JAX's `eigh` actually decomposes when given `A`."""
    given = call.defaults | dict(zip(call.defaults, call.args, strict=False)) | call.kwargs
    if not is_array(A) or A.shape[0] != A.shape[1]:
        return A
    upper = str(given["UPLO"]).upper() == "U"
    return _hermitian(A, upper, bool(given.get("symmetrize_input")))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _hermitian(A: jax.Array, upper: bool, averages: bool) -> jax.Array:
    mean = (A + A.conj().T) / 2
    if averages:
        return mean
    half = jnp.triu(A, 1) if upper else jnp.tril(A, -1)
    mirrored = half + half.conj().T + jnp.diag(jnp.diagonal(A).real)
    # If both triangles are filled in, each gets half of the gradient, so that is Hermitian too.
    asymmetry, size = (jnp.abs(stopped(x)).max() for x in (mean - mirrored, mirrored))
    return jnp.where(
        asymmetry <= _HERMITIAN_ULPS * jnp.finfo(mean.dtype).eps * size, mean, mirrored
    )


def _is_matrix(value: Any) -> bool:
    return getattr(value, "ndim", 0) == 2
