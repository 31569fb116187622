"""What solvers that never see the entries of `A` share: equilibration from products."""

import jax.numpy as jnp

from implicit_jax._linear.algebra import Operator
from implicit_jax._linear.algebra.scaling import scale_map
from implicit_jax._linear.method import Advice, Factors, Known

ADVICE = Advice(
    "A may be singular. If not, raise max_steps, add a preconditioner, or use ij.GMRES() with "
    "a longer restart, ij.Sparse() or ij.Dense(). For a matrix equation, pass its own solver as "
    "linear_solver. CG needs a symmetric definite A."
)


def weigh(operator: Operator) -> Factors:
    """The only singular `A` that this notices is one with a row or a column of zeros."""
    rows, columns, empty = scale_map(operator)
    condition = jnp.where(empty, jnp.inf, 0).astype(operator.domain.dtype)
    return Factors(None, rows, columns, Known(condition=condition))
