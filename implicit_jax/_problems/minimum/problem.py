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

    If there are any, the unknown of the conditions is `(y, ν)`. With bounds alone it is `y`. Beside
    `y`, it takes the marks of those that are held, or `None` while the search is on.
    """

    cost: Callable[[Any], jax.Array]
    constraints: Callable[[Any, jax.Array | None], jax.Array] | None

    def unknown(self, y: Any, multipliers: Any) -> Any:
        return y if self.constraints is None else (y, multipliers)

    def minimiser(self, unknown: Any) -> Any:
        return unknown if self.constraints is None else unknown[0]

    def conditions(self, unknown: Any, held: jax.Array | None = None) -> Any:
        """`∇f - Jᵀν` and `-c`, as if every constraint were held. Their Jacobian is symmetric."""
        if (constraints := self.constraints) is None:
            return gradient(self.cost)(unknown)
        y, multipliers = unknown
        balance = gradient(lambda y: self.cost(y) - jnp.sum(multipliers * constraints(y, held)))(y)
        return balance, -constraints(y, held)

    def on_active_set(
        self, sides: Any, limits: Callable[[], tuple[Any, Any]], failed: jax.Array
    ) -> Callable[[Any], Any]:
        """The conditions, where each entry that `sides` pins has the equation `entry = limit`.

        A side is positive for the lower limit, negative for the upper, zero for neither, and `None`
        in a leaf with no limits. Its size scales that equation. A mask in its place would shape
        the pattern, and each new set would compile anew.
        """

        def place(entry: Any, side: Any, low: Any, high: Any) -> Any:
            if side is None:
                return entry
            return jnp.where(side > 0, low, jnp.where(side < 0, high, entry))

        def equation(entry: Any, placed: Any, force: Any, side: Any, *limits: Any) -> Any:
            if side is None:
                return force
            # If the search has failed, the NaN that says so must reach what a wrong set would hide.
            hidden = force + sum(jnp.where(jnp.isfinite(limit), limit, 0) for limit in limits)
            own = jnp.where(side == 0, force, jnp.abs(side) * (entry - placed))
            return own + jnp.where(failed, 0 * hidden, 0)

        def residual(unknown: Any) -> Any:
            # Limits that are found in here move with the arguments that the constraints share.
            lower, upper = limits()
            # Reading the limit in place of the entry keeps the Jacobian symmetric.
            placed = jax.tree.map(place, unknown, sides, lower, upper)
            forces = self.conditions(placed, None if self.constraints is None else sides[1] == 0)
            return jax.tree.map(equation, unknown, placed, forces, sides, lower, upper)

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
