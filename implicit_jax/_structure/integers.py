"""Integer and boolean primitives on the host, in NumPy wherever that saves a compilation."""

from typing import Any

import jax
import numpy as np
from jax.extend import core

from implicit_jax._base import numpy_rules


def evaluate(equation: core.JaxprEqn, *operands: np.ndarray) -> list[np.ndarray] | None:
    """The results of an equation in `PRIMITIVES`, or None where XLA leaves them undefined."""
    return numpy_rules.evaluate(PRIMITIVES, equation, operands)


def _compiled(equation: core.JaxprEqn, *operands: np.ndarray) -> Any:
    """Run an equation now, apart from any trace or mesh that the caller is inside."""
    params = {k: None if k == "out_sharding" else v for k, v in equation.params.items()}
    no_mesh = jax.sharding.AbstractMesh((), ())
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(no_mesh):
        return equation.primitive.bind(*operands, **params)


# Rare in index arithmetic, so each may cost a compilation.
_COMPILED = frozenset(
    {"argmax", "argmin", "bitcast_convert_type", "clz", "cumprod", "dot_general", "reduce_prod"}
    | {"population_count", "reduce_xor", "shift_left", "shift_right_arithmetic"}
    | {"shift_right_logical", "reduce_window_sum"}
)
PRIMITIVES = {**numpy_rules.RULES, **dict.fromkeys(_COMPILED, _compiled)}
