"""A sparse matrix goes to the host, unless a short trial shows that iterating is quicker."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

from implicit_jax._base.members import only_where, zeros_like_result
from implicit_jax._linear.algebra import Operator, Vector, vectors
from implicit_jax._linear.host.host_sparse import HostSparse
from implicit_jax._linear.iterative.bicgstab import BiCGStabMethod
from implicit_jax._linear.iterative.matrix_free import weigh
from implicit_jax._linear.method import Factors, Goal, Method, Traits

# A matrix is left to the iteration if a trial of so many steps leaves at most this share.
_TRIAL_STEPS, _TRIAL_SHARE = 6, 0.1


@dataclass(frozen=True)
class HostIfSlow(Method):
    """It declines a matrix that passes the trial, and one that the host makes nothing of."""

    host: HostSparse

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(self.host.traits, optional=True)

    def factor(self, operator: Operator) -> Factors:
        weights, transpose = weigh(operator), not operator.supports(False)
        rows = weights.weights(transpose)
        # The constant is the smooth part that a mesh is slow to resolve.
        trial = [1 + part / 2 for part in vectors.probe(operator.root)]
        x = BiCGStabMethod(None, _TRIAL_STEPS).apply(
            operator, weights, vectors.divide(trial, rows), transpose, Goal(_TRIAL_SHARE)
        )[0]
        left = vectors.subtract(trial, vectors.multiply(rows, operator.product(transpose)(x)))
        slow = ~(vectors.norm(left) <= _TRIAL_SHARE * vectors.norm(trial))
        on_host = functools.partial(self.host.factor, operator)
        own = only_where(slow, on_host, zeros_like_result(on_host))
        assert own.usable is not None and own.rtol is not None
        return own._replace(
            row_weights=vectors.select(own.usable, own.row_weights, weights.row_weights),
            column_weights=vectors.select(own.usable, own.column_weights, weights.column_weights),
            rtol=own.rtol + ~own.usable,
            known=weights.known,
        )

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, Any]:
        return self.host.apply(operator, factors, b, transpose, goal)
