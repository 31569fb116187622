"""The shift for optimality conditions whose active constraints may be dependent.

The multipliers are then not unique, but `y` still is. A tiny shift of their zero block makes the
matrix regular without hiding any freedom in `y`, and refinement takes the shift out again.

The multipliers are the last array of the state. The operator's `solver_constants` are two vectors:
the shift, which is zero if the constraints are independent, and weights for the rows.
"""

import jax

from implicit_jax._linear.algebra import Operator, Vector, vectors
from implicit_jax._linear.condition import conditioning
from implicit_jax._linear.fallback import for_many_solves
from implicit_jax._linear.method import Factors, Known, Method
from implicit_jax._linear.singular.shifted import Shift, Shifted, shifted


def shift_size(eps: float) -> float:
    """Large enough that rounding error divided by it is still small relative to the multipliers."""
    return eps ** (2 / 3)


def with_redundancy(inner: Method) -> Shifted:
    return Shifted(for_many_solves(inner), _factor)


def may_be_redundant(method: Method, operator: Operator) -> jax.Array | None:
    """Whether the equations of the last array may be dependent. `None` if they must not be."""
    if not (isinstance(method, Shifted) and method.shift is _factor):
        return None
    return vectors.some([_constants(operator)[0][-1] != 0])


def _factor(inner: Method, operator: Operator) -> Factors:
    diagonal, weights = _constants(operator)
    matrix = shifted(operator, diagonal)
    own = inner.factor(matrix)
    condition, gain, _ = conditioning(inner, matrix, own)
    # A row that is not finite has the weight zero.
    rows, scales = map(operator.domain.flatten, (own.row_weights, weights))
    ratio, unweighted = vectors.together([[rows / scales], [1 - (rows > 0).astype(rows.dtype)]])
    known = Known(own.known.terms, condition, gain * ratio, finite=unweighted == 0)
    return Factors(Shift(own.for_solves(), diagonal), weights, weights, known)


def _constants(operator: Operator) -> tuple[Vector, Vector]:
    both, count = list(operator.solver_constants), len(operator.root)
    return both[:count], both[count:]
