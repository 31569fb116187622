"""One loop over the orders, in which every needed node adds its next derivative.

Series hold derivatives and not Taylor coefficients. Dividing by `k!` would flush small but
representable derivatives to zero in silence; this way a range error shows as an infinity.
"""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from implicit_jax._taylor.series.graph import Graph, Node, Value


class Series(NamedTuple):
    """A value, and its derivatives of order 1 and up on a first axis; `None` for a constant."""

    head: Any
    tail: Any


# The derivative of the present order, for each value that has one so far.
Terms = dict[Value, Any]
# From the terms of a node's operands, those of its results.
Advance = Callable[["Step", Terms], Sequence[Any]]
# The whole series of an equation's results, from those of its operands, to some order.
WholeSeries = Callable[[core.JaxprEqn, Sequence[Series], int], list[Series]]


class Plan:
    """Which nodes run in the loop and to what order, and which values keep their history."""

    def __init__(self, graph: Graph, order: int, whole_series: WholeSeries) -> None:
        self.graph = graph
        self.order = order
        self.whole_series = whole_series
        # Used as an ordered set of (value, newest first).
        self.histories: dict[tuple[Value, bool], None] = {}
        self._pending: list[tuple[int, int, Node]] = []
        self._tickets = itertools.count()

    def need(self, values: Sequence[Value], order: int) -> None:
        """Ask for the derivatives of some values, up to an order."""
        for value in values:
            if value.node is not None and order > 0:
                heapq.heappush(self._pending, (-order, next(self._tickets), value.node))

    def remember(self, value: Value, *, newest_first: bool = False) -> None:
        """Keep a value's earlier derivatives."""
        self.histories[value, newest_first] = None

    def complete(self, rule: Callable[["Plan", Node, int], Advance]) -> None:
        """Give a rule to every node that is needed, by the results or by another rule.

        A derivative is needed to one order less than its function, so this ends even where the
        graph never closes (`polygamma`). Highest orders go first, so each node is planned once.
        """
        while self._pending:
            priority, _, node = heapq.heappop(self._pending)
            if node.advance is None:
                order = -priority
                node.advance = rule(self, node, order)
                for operand in node.operands:
                    lags = node.tangent and not operand.tangent
                    self.need([operand], order - 1 if lags else order)


@dataclasses.dataclass(frozen=True)
class Step:
    """The state of the loop at order `k`. A history is zero past its `k - 1` entries."""

    k: jax.Array
    binomials: jax.Array
    histories: dict[tuple[Value, bool], jax.Array]

    def run(self, nodes: Sequence[Node], terms: Terms) -> None:
        """Add the results of the needed nodes to `terms`, unless they are there already."""
        for node in nodes:
            if node.advance is not None and not any(value in terms for value in node.results):
                results = zip(node.results, node.advance(self, terms), strict=True)
                terms.update((value, term) for value, term in results if value.moving)

    def inner_terms(self, product: Callable[[Any, Any], Any], a: Value, b: Value) -> jax.Array:
        """Leibniz's sum `Σ C(k, j) a⁽ʲ⁾ b⁽ᵏ⁻ʲ⁾` over `0 < j < k`.

        One history runs forwards and one backwards, so unfilled entries meet only each other,
        and no mask is needed to keep a zero from an infinity.
        """
        products = jax.vmap(product)(self.histories[a, False], self.histories[b, True])
        weights = jax.lax.convert_element_type(self.binomials, products.dtype)
        weights = jax.lax.broadcast_in_dim(weights, products.shape, (0,))
        return jax.lax.reduce_sum(jax.lax.mul(weights, products), (0,))

    def with_term(self, value: Value, term: jax.Array) -> jax.Array:
        """A value's history, with its derivative of the present order filled in."""
        history = self.histories[value, False]
        return jax.lax.dynamic_update_index_in_dim(
            history, term, self.k - 1, 0, allow_negative_indices=False
        )

    def k_like(self, term: Any) -> jax.Array:
        """The present order, in the dtype of a term."""
        return jax.lax.convert_element_type(self.k, term.dtype)


def run_plan(plan: Plan, tails: Terms, wanted: Sequence[Value]) -> list[jax.Array]:
    """The derivatives of order 1 and up of the wanted values, given those of the graph's inputs."""
    # A tangent node is run by the rule that it belongs to.
    nodes = [node for node in plan.graph.nodes if not node.tangent]

    def advance(histories: list[Any], inputs: Any) -> tuple[list[Any], list[Any]]:
        k, binomials, given = inputs
        step = Step(k, binomials, dict(zip(plan.histories, histories, strict=True)))
        terms = dict(zip(tails, given, strict=True))
        step.run(nodes, terms)
        updated = [
            jax.lax.concatenate([terms[value][None], history[:-1]], 0)
            if newest_first
            else step.with_term(value, terms[value])
            for (value, newest_first), history in step.histories.items()
        ]
        return updated, [terms[value] for value in wanted]

    orders = np.arange(1, plan.order + 1, dtype=np.int32)
    inputs = orders, _inner_binomials(plan.order), list(tails.values())
    if not plan.histories:
        return jax.vmap(lambda row: advance([], row)[1])(inputs)
    empty = [zero_tail(value.head, plan.order) for value, _ in plan.histories]
    return jax.lax.scan(advance, empty, inputs)[1]


def zero_tail(head: Any, order: int) -> jax.Array:
    """The derivatives of a constant, written out."""
    return jax.lax.broadcast(jnp.zeros_like(head), (order,))


def _inner_binomials(order: int) -> np.ndarray:
    orders = range(1, order + 1)
    return np.array([[math.comb(k, j) if j < k else 0 for j in orders] for k in orders], float)
