"""Reading `bounds=` for one call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from implicit_jax._base import is_array, is_tracer
from implicit_jax._core.entry import SolverCall
from implicit_jax._core.entry.arguments import explaining_numpy


def as_pair(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if not (isinstance(bounds, (tuple, list)) and len(bounds) == 2):
        raise TypeError(
            "bounds must be a pair (lower, upper), or a function of the arguments that returns "
            f"one, not {type(bounds).__name__} {bounds!r:.60}. For SciPy's list of pairs, pass "
            "tuple(np.transpose(pairs)), with np.inf for no bound."
        )
    return bounds[0], bounds[1]


def read_bounds(bounds: Any, call: SolverCall, y: Any) -> tuple[Any, Any]:
    """The lower and the upper bounds, as pytrees like `y` whose leaves broadcast to its own."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(y))):
        raise TypeError("bounds need a real y. Bound its real and imaginary parts by inequality=.")
    if callable(bounds):
        with explaining_numpy("bounds is traced by JAX. Write it with jax.numpy."):
            bounds = call.bind(bounds, "bounds", takes_y=False)(None)
    if is_array(y) and y.size == 2 and all(isinstance(side, tuple) for side in as_pair(bounds)):
        raise TypeError(
            "bounds is (lower, upper), but two tuples may be meant as SciPy's list of pairs. Give "
            "each side as an array, with np.inf for no bound."
        )
    given = zip(("lower", "upper"), as_pair(bounds), (-np.inf, np.inf), strict=True)
    lower, upper = (_like(y, *each) for each in given)
    for low, high in zip(*map(jax.tree.leaves, (lower, upper)), strict=True):
        if not (is_tracer(low) or is_tracer(high) or np.all(np.asarray(low) <= np.asarray(high))):
            raise ValueError(
                "A lower bound is above its upper bound, or one is NaN. Pass bounds=(lower, "
                "upper), with np.inf in an array for no bound."
            )
    return lower, upper


def _like(y: Any, name: str, side: Any, missing: float) -> Any:
    def fit(bound: Any, leaf: jax.Array) -> Any:
        bound = missing if bound is None else bound
        library = jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(bound)) else np
        bound = library.asarray(bound, leaf.dtype)
        # SciPy's `Bounds` makes a number an array of one.
        bound = bound.reshape(()) if bound.size == 1 else bound
        if np.broadcast_shapes(bound.shape, leaf.shape) != leaf.shape:
            raise ValueError(f"shape {bound.shape} does not broadcast to {leaf.shape}")
        return bound

    def spread(bound: Any, part: Any) -> Any:
        return jax.tree.map(lambda leaf: fit(bound, leaf), part)

    try:
        if is_array(y):
            return fit(side, y)
        return jax.tree.map(spread, side, y, is_leaf=lambda bound: bound is None)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The {name} bound must be a number or a pytree like y, which has the shapes "
            f"{jax.tree.map(jnp.shape, y)}: {error}"
        ) from None
