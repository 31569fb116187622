"""Methods to try in order. The checked solve decides when to move on to the next."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from implicit_jax._linear.algebra import Operator, Vector
from implicit_jax._linear.method import Factors, Goal, Method, Traits


@dataclass(frozen=True)
class Fallback(Method):
    """If the checked solve with `first` misses its tolerance, it continues with `second`.

    `second` uses the factors of `first` if that is a shortcut to them, or if it needs only the
    weights. Otherwise it factors `A` when it is needed, in the solve itself.
    """

    first: Method
    second: Method

    @cached_property
    def traits(self) -> Traits:
        first, second = self.first.traits, self.second.traits
        return dataclasses.replace(
            first,
            name=first.name if first.optional else f"{first.name}, then {second.name}",
            calls_host=first.calls_host or second.calls_host,
            optional=first.optional and second.optional,
        )

    def factor(self, operator: Operator) -> Factors:
        return self.first.factor(operator)

    def apply(
        self, operator: Operator, factors: Factors, b: Vector, transpose: bool, goal: Goal
    ) -> tuple[Vector, Any]:
        return self.first.apply(operator, factors, b, transpose, goal)


def stages(method: Method) -> list[Method]:
    """The methods that are tried, in order."""
    if isinstance(method, Fallback):
        return stages(method.first) + stages(method.second)
    return [method]


def is_plain(method: Method) -> bool:
    """Whether one `apply` is a solve in its own right, as with the LU of `A` itself."""
    traits = method.traits
    return traits.direct and not (traits.shifted or traits.optional or isinstance(method, Fallback))


def for_many_solves(method: Method) -> Method:
    """`method` without a first stage that avoids a factorisation but makes each solve slower."""
    if (
        isinstance(method, Fallback)
        and method.first.traits.optional
        and method.second.traits.direct
    ):
        return method.second
    return method
