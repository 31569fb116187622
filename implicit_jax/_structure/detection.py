"""The sparsity pattern of a Jacobian, read from the jaxpr of the function's JVP."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval
from scipy import sparse

from implicit_jax._base import shape_of
from implicit_jax._structure import known
from implicit_jax._structure.dependence import (
    TooManyEntries,
    concatenate,
    dependent,
    everything,
    seeds,
    union,
)
from implicit_jax._structure.interpreter import HiddenFlow, Interpreter

# At five bytes an entry, half a gigabyte for the pattern, and a few times that on the way.
_MAX_STORED_ENTRIES = 10**8


def sparsity(fn: Callable[[Any], Any], y: Any) -> sparse.csr_array:
    """Find where the Jacobian `∂fn/∂y` can be nonzero, without evaluating `fn`.

    Entry `(i, j)` is false only if `∂fnᵢ/∂yⱼ = 0` for every `y` and every floating-point value
    that `fn` closes over. Concrete integer and boolean arrays (indices, masks) are taken at their
    values. Traced indices, and operations with no rule here, count as dense.

    Args:
        fn: A JAX function of one pytree, returning any pytree. Custom derivative rules count.
        y: A pytree of real or complex arrays, Python floats or `jax.ShapeDtypeStruct`s. Only the
            shapes and dtypes are used. A complex entry is one column, true where its real or
            imaginary part matters, so `fn` need not be holomorphic.

    Returns:
        A boolean `scipy.sparse.csr_array`, with a row for each entry of `fn(y)` and a column for
        each entry of `y`, in the order of `jax.flatten_util.ravel_pytree`.

    Raises:
        TypeError: If a leaf of `y` is not floating-point.
        ValueError: If the pattern, or that of a value inside `fn`, has over 10⁸ entries.

    Example:
        >>> import jax.numpy as jnp
        >>> import implicit_jax as ij
        >>> ij.sparsity(lambda y: y[1:] * y[:-1], jnp.zeros(4)).toarray().astype(int)
        array([[1, 1, 0, 0],
               [0, 1, 1, 0],
               [0, 0, 1, 1]])
    """
    if not callable(fn):
        raise TypeError(
            f"fn must be a function of y, not {type(fn).__name__}: use sparsity(fn, y)."
        )
    leaves, tree = jax.tree.flatten(y)
    state = [_floating_type(leaf) for leaf in leaves]

    def flat(leaves: list[Any], _: list[Any]) -> list[Any]:
        return jax.tree.leaves(fn(jax.tree.unflatten(tree, leaves)))

    pattern = jacobian_pattern(flat, state, [], max_entries=_MAX_STORED_ENTRIES)
    if pattern is None:
        raise ValueError(
            f"The pattern of fn, or of a value inside it, has more than {_MAX_STORED_ENTRIES:,} "
            "entries, the most that sparsity stores. Dense matrix products, cumulative sums, "
            "traced indices and a sum that enters every equation all fill a pattern. Close over "
            "indices as NumPy arrays, or use a matrix-free solver such as GMRES, which needs none."
        )
    return pattern


def jacobian_pattern(
    fn: Callable[[list[Any], list[Any]], Sequence[Any]],
    state: Sequence[Any],
    arguments: Sequence[Any],
    given: Mapping[int, np.ndarray] | None = None,
    *,
    max_entries: int | None = None,
) -> sparse.csr_array | None:
    """The pattern of the Jacobian of `fn(state, arguments)` in `state`, as canonical CSR.

    `state` and `arguments` hold shapes and dtypes. `given` has what is known of an argument, by
    its position: the values of integers, or where floating-point values are not zero. The result
    is None if the pattern, or that of an intermediate value, would pass `max_entries`.
    """

    def push_forward(tangents: list[Any], state: list[Any], arguments: list[Any]) -> list[Any]:
        return jax.jvp(lambda state: list(fn(state, arguments)), [state], [tangents])[1]

    closed = jax.make_jaxpr(push_forward)(list(state), list(state), list(arguments))
    # Pruning reaches inside calls and loops, where an unused result may well be dense.
    jaxpr, _ = partial_eval.dce_jaxpr(
        closed.jaxpr, [True] * len(closed.out_avals), instantiate=True
    )
    closed, count = core.ClosedJaxpr(jaxpr, closed.consts), len(state)
    shapes = [shape_of(variable) for variable in jaxpr.invars[:count]]
    sizes = [math.prod(shape_of(output)) for output in jaxpr.outvars]
    values: list[Any] = [
        known.constant(value, variable) if isinstance(value, _CONCRETE) else None
        for value, variable in zip(arguments, jaxpr.invars[2 * count :], strict=True)
    ]
    for position, value in (given or {}).items():
        values[position] = known.Known(functools.partial(np.asarray, value))
    limit = math.inf if max_entries is None else max_entries
    try:
        tangents = seeds(shapes, limit)
        try:
            outputs = Interpreter(limit).run(closed, [*tangents, *[None] * count, *values])
        except HiddenFlow:
            outputs = [union([everything(tangents)], (size,)) for size in sizes]
        if not dependent(outputs):
            return sparse.csr_array((sum(sizes), sum(map(math.prod, shapes))), dtype=bool)
        return concatenate(outputs, sizes).matrix
    except TooManyEntries:
        return None


def _floating_type(leaf: Any) -> Any:
    kind = getattr(leaf, "dtype", type(leaf))
    is_array = isinstance(leaf, float | complex) or hasattr(leaf, "dtype")
    if not is_array or not jax.dtypes.issubdtype(kind, jnp.inexact):
        raise TypeError(
            f"Every leaf of y must be floating-point, but one is {kind}. Cast it to float, or let "
            "fn close over it if it is not an unknown."
        )
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


_CONCRETE = (np.ndarray, np.generic, jax.Array, int)
