"""An objective and its constraints, as functions of `y` alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

TRACED_ADVICE = (
    "The objective and the constraints are traced by JAX, even with external=True. Write them "
    "with jax.numpy, and jnp.where for a Python `if`."
)


class Problem(NamedTuple):
    cost: Callable[[Any], jax.Array]
    constraints: Callable[[Any], tuple[jax.Array, jax.Array]]

    def stacked(self, y: Any) -> jax.Array:
        return jnp.concatenate(self.constraints(y))


def gradient(fn: Callable[[Any], jax.Array]) -> Callable[[Any], Any]:
    """The direction of steepest ascent, which for complex `y` is the conjugate of `jax.grad`."""
    return lambda y: jax.tree.map(jnp.conj, jax.grad(fn)(y))
