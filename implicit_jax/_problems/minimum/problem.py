"""An objective and its constraints, as functions of `y` alone, and their optimality conditions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from implicit_jax._base import trace
from implicit_jax._core.linearise import forward_push, lacks_reverse_rule

TRACED_ADVICE = (
    "The objective and the constraints are traced by JAX, even with external=True. Write them "
    "with jax.numpy, and jnp.where for a Python `if`."
)


class Problem(NamedTuple):
    """`constraints` gives the equalities and then the inequalities, in one flat array.

    The KKT unknown is `(y, ν)`, or just `y` if there are only bounds. The second argument of
    `constraints` is a mask of the active ones, or `None` during the search.
    """

    cost: Callable[[Any], jax.Array]
    constraints: Callable[[Any, jax.Array | None], jax.Array] | None

    def unknown(self, y: Any, multipliers: Any) -> Any:
        return y if self.constraints is None else (y, multipliers)

    def minimiser(self, unknown: Any) -> Any:
        return unknown if self.constraints is None else unknown[0]

    def conditions(self, unknown: Any, active: jax.Array | None = None) -> Any:
        """The KKT residual `(∇f - Jᵀν, -c)` if all of `c` is active. Its Jacobian is symmetric."""
        if (constraints := self.constraints) is None:
            return gradient(self.cost)(unknown)
        y, multipliers = unknown
        stationarity = gradient(
            lambda y: self.cost(y) - jnp.sum(multipliers * constraints(y, active))
        )(y)
        return stationarity, -constraints(y, active)

    def on_active_set(
        self, sides: Any, bounds: Callable[[], tuple[Any, Any]], failed: jax.Array
    ) -> Callable[[Any], Any]:
        """The KKT residual, where each entry that `sides` pins has the equation `entry = limit`.

        A side is positive for the lower limit, negative for the upper, zero for neither, and `None`
        in a leaf with no limits. Its magnitude scales that equation. A boolean mask would become
        part of the sparsity pattern, so that each new active set would be compiled again.
        """

        def place(entry: Any, side: Any, low: Any, high: Any) -> Any:
            if side is None:
                return entry
            return jnp.where(side == 0, entry, jnp.where(side > 0, low, high))

        def equation(entry: Any, placed: Any, kkt: Any, side: Any, *limits: Any) -> Any:
            if side is None:
                return kkt
            # After a failed search, the NaN gradient must also reach parameters that appear only
            # in inactive constraints.
            hidden = kkt + sum(jnp.where(jnp.isfinite(limit), limit, 0) for limit in limits)
            own = jnp.where(side == 0, kkt, jnp.abs(side) * (entry - placed))
            return own + jnp.where(failed, 0 * hidden, 0)

        def residual(unknown: Any) -> Any:
            # Compute the bounds here, so that they move with arguments shared with the constraints.
            lower, upper = (self.unknown(each, 0.0) for each in bounds())
            # Reading the limit in place of the entry keeps the Jacobian symmetric.
            placed = jax.tree.map(place, unknown, sides, lower, upper)
            kkt = self.conditions(placed, None if self.constraints is None else sides[1] == 0)
            return jax.tree.map(equation, unknown, placed, kkt, sides, lower, upper)

        return residual


def gradient(fn: Callable[[Any], jax.Array]) -> Callable[[Any], Any]:
    """The direction of steepest ascent, which for complex `y` is the conjugate of `jax.grad`."""

    def by_forward_products(y: Any) -> Any:
        treedef: Any
        leaves, treedef = jax.tree.flatten(y)
        push = functools.partial(
            forward_push, lambda leaves: [fn(treedef.unflatten(leaves))], leaves
        )
        return treedef.unflatten(jax.linear_transpose(push, leaves)([jnp.ones_like(fn(y))])[0])

    def ascent(y: Any) -> Any:
        try:
            found = jax.grad(fn)(y)
        except Exception:  # A missing rule can raise anything.
            if not _is_forward_only(fn, y):
                raise
            found = by_forward_products(y)
        return jax.tree.map(jnp.conj, found)

    return ascent


def _is_forward_only(fn: Callable[[Any], jax.Array], y: Any) -> bool:
    treedef: Any
    leaves, treedef = jax.tree.flatten(y)
    try:
        traced = trace(lambda *leaves: fn(treedef.unflatten(leaves)), list(map(jax.typeof, leaves)))
    except Exception:  # The function itself is at fault, and the caller has its error.
        return False
    mask = (False,) * len(traced.constants) + (True,) * len(leaves)
    return lacks_reverse_rule(traced.program, mask)
