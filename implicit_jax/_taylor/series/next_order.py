"""The next derivative of a node's results, for each family of primitives."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from implicit_jax._base import all_equations, bind_equation, is_inexact, merge, select
from implicit_jax._taylor.series.equations import BILINEAR, CONTROL_FLOW, LINEAR, first_derivative
from implicit_jax._taylor.series.graph import Node, NotLinearError, Value, merging_key
from implicit_jax._taylor.series.minimum_norm import minimum_norm_derivative
from implicit_jax._taylor.series.powers import POWERS, power_rule
from implicit_jax._taylor.series.recurrence import Advance, Plan, Series, Step, Terms
from implicit_jax._taylor.series.systems import is_minimum_norm_root, is_system, read_system

_NO_FORWARD_RULE = (
    "The function has no forward derivative: it holds a jax.custom_vjp function, such as a solver "
    'decorated with rule="vjp". Higher derivatives are computed in forward mode, so use '
    'rule="jvp" (the default) or a jax.custom_jvp rule, or nest jax.grad instead.'
)


def choose_rule(plan: Plan, node: Node, order: int) -> Advance:
    """How a node advances, for derivatives up to `order`."""
    name = node.equation.primitive.name
    if name == "custom_vjp_call":
        raise TypeError(_NO_FORWARD_RULE)
    if node.tangent and (order == 1 or _has_constant_coefficients([node])):
        return _tangent_map(node)
    if name in LINEAR:
        return _linear(node)
    if name in BILINEAR:
        return _product(plan, node, order)
    if name == "div":
        return _quotient(plan, node, order)
    try:
        if is_system(node.equation) and not is_minimum_norm_root(node.equation):
            return _system(plan, node, order)
        if name in POWERS:
            return power_rule(plan, node, order)
        if name not in CONTROL_FLOW and not node.tangent:
            return _chain_rule(plan, node, order)
    except NotLinearError:
        pass
    return _recompute(plan, node, order)


def _tangent_map(node: Node) -> Advance:
    """A step of a JVP rule that is the same at every order."""

    def advance(_: Step, terms: Terms) -> Sequence[Any]:
        operands = [terms[x] if x.tangent else x.head for x in node.operands]
        return bind_equation(node.equation, operands)

    return advance


def _linear(node: Node) -> Advance:
    def term(x: Value, terms: Terms) -> Any:
        if _leads(x, node):
            return terms[x]
        return jnp.zeros_like(x.head) if is_inexact(jax.typeof(x.head)) else x.head

    return lambda _, terms: bind_equation(node.equation, [term(x, terms) for x in node.operands])


def _product(plan: Plan, node: Node, order: int) -> Advance:
    heads = [x.head for x in node.operands]
    is_factor = [i in BILINEAR[node.equation.primitive.name] for i in range(len(heads))]
    a, b = select(node.operands, is_factor)
    convolves = _remember_pair(plan, a, b, order)

    def product(left: Any, right: Any) -> Any:
        return bind_equation(node.equation, merge(is_factor, [left, right], heads))[0]

    def advance(step: Step, terms: Terms) -> Sequence[Any]:
        parts = [step.inner_terms(product, a, b)] if convolves else []
        if _leads(a, node):
            parts.append(product(terms[a], b.head))
        if _leads(b, node):
            parts.append(product(a.head, terms[b]))
        return [sum(parts[1:], parts[0])]

    return advance


def _quotient(plan: Plan, node: Node, order: int) -> Advance:
    """`z = a / b`, from Leibniz's rule for `z b = a`."""
    (a, b), (z,) = node.operands, node.results
    convolves = _remember_pair(plan, z, b, order)

    def advance(step: Step, terms: Terms) -> Sequence[Any]:
        rest = terms[a] if a.moving else jnp.zeros_like(z.head)
        if _leads(b, node):
            rest = rest - z.head * terms[b]
        if convolves:
            rest = rest - step.inner_terms(jnp.multiply, z, b)
        return [rest / b.head]

    return advance


def _chain_rule(plan: Plan, node: Node, order: int) -> Advance:
    """`θy = f'(x) θx`, with the primitive's or the user's JVP rule for `f'`."""
    marked = [x.moving for x in node.operands]
    if is_minimum_norm_root(node.equation):
        derivative = minimum_norm_derivative(node.equation, marked)
        inputs = node.results + node.operands
    else:
        derivative, inputs = first_derivative(node.equation, marked), node.operands
    if any(inner.primitive.name == "custom_lin" for inner in all_equations(derivative.jaxpr)):
        raise TypeError(_NO_FORWARD_RULE)
    expansion = node.expansion
    if expansion is None:
        expansion = {merging_key(node.equation, node.operands): node.results}
    moving = [x for x in node.operands if x.moving]
    seeds = [Value(jnp.zeros_like(x.head), moving=True, tangent=True) for x in moving]
    start = len(plan.graph.nodes)
    tangents = plan.graph.inline(derivative, inputs + seeds, expansion)
    nodes = [inner for inner in plan.graph.nodes[start:] if inner.tangent]
    plan.need([tangent for tangent in tangents if tangent.tangent], order)
    # For a piecewise linear function the factors of k cancel.
    scaled = not _has_constant_coefficients(nodes)

    def advance(step: Step, terms: Terms) -> Sequence[Any]:
        for x, seed in zip(moving, seeds, strict=True):
            terms[seed] = terms[x] * step.k_like(terms[x]) if scaled else terms[x]
        step.run(nodes, terms)

        def term(y: Value, tangent: Value) -> Any:
            if not tangent.tangent:
                return jnp.zeros_like(y.head)
            return terms[tangent] / step.k_like(terms[tangent]) if scaled else terms[tangent]

        pairs = zip(node.results, tangents, strict=True)
        return [term(y, tangent) if y.moving else None for y, tangent in pairs]

    return advance


def _system(plan: Plan, node: Node, order: int) -> Advance:
    """`A y⁽ᵏ⁾ = -B_k`, where `B_k` is order `k` of the residual with `y⁽ᵏ⁾` set to zero."""
    system = node.system or read_system(
        node.equation, [x.head for x in node.operands], [x.moving for x in node.operands]
    )
    count = len(system.results)
    hidden = [Value(head, moving=True, tangent=node.tangent) for head in system.hidden]
    unknowns, extras = node.results[:count] + hidden, node.results[count:]
    start = len(plan.graph.nodes)
    residuals = plan.graph.inline(system.residual, unknowns + node.operands, None)
    nodes = [inner for inner in plan.graph.nodes[start:] if inner.tangent == node.tangent]
    plan.need([r for r in residuals if _leads(r, node)], order)

    def advance(step: Step, terms: Terms) -> Sequence[Any]:
        trial = {x: terms[x] for x in node.operands if _leads(x, node)}
        trial.update((y, jnp.zeros_like(y.head)) for y in unknowns)
        step.run(nodes, trial)
        rhs = [-trial[r] if _leads(r, node) else jnp.zeros_like(r.head) for r in residuals]
        solution = system.solve(rhs)
        terms.update(zip(unknowns, solution, strict=True))
        if node.tangent:
            # The residual's histories need the true term. The loop does this for other nodes.
            step.run(nodes, terms)
        constants = [None if x.head is None else jnp.zeros_like(x.head) for x in extras]
        return solution[:count] + constants

    return advance


def _recompute(plan: Plan, node: Node, order: int) -> Advance:
    """Take the whole series from the operands' histories, and keep the present order."""
    for x in node.operands:
        if x.moving:
            plan.remember(x)
    # Dividing a tangent's series by `t` lowers its order by one, so nested rules come to an end.
    lag = int(node.tangent)

    def series(x: Value, step: Step, terms: Terms) -> Series:
        if not x.moving:
            return Series(x.head, None)
        if not _leads(x, node):
            return Series(x.head, step.histories[x, False][: order - lag])
        tail = step.with_term(x, terms[x])[:order]
        if not x.tangent:
            return Series(x.head, tail)
        divisors = jax.lax.broadcasted_iota(tail.dtype, tail[1:].shape, 0) + 2
        return Series(tail[0], tail[1:] / divisors)

    def term(result: Series, step: Step) -> Any:
        if not lag:
            return jnp.zeros_like(result.head) if result.tail is None else result.tail[step.k - 1]
        if result.tail is None:
            return jnp.where(step.k == 1, result.head, jnp.zeros_like(result.head))
        rows = jnp.concatenate([jnp.asarray(result.head)[None], result.tail])
        return rows[step.k - 1] * step.k_like(rows)

    def advance(step: Step, terms: Terms) -> Sequence[Any]:
        operands = [series(x, step, terms) for x in node.operands]
        results = plan.whole_series(node.equation, operands, order - lag)
        return [
            term(result, step) if y.moving and y.head is not None else None
            for y, result in zip(node.results, results, strict=True)
        ]

    return advance


def _leads(value: Value, node: Node) -> bool:
    """Whether a value's present order counts. In a tangent rule, only a tangent's does."""
    return value.tangent if node.tangent else value.moving


def _has_constant_coefficients(nodes: Sequence[Node]) -> bool:
    return all(x.tangent or not x.moving for node in nodes for x in node.operands)


def _remember_pair(plan: Plan, a: Value, b: Value, order: int) -> bool:
    """Prepare for `Step.inner_terms`, and say whether there are any."""
    if not (a.moving and b.moving and order > 1):
        return False
    plan.remember(a)
    plan.remember(b, newest_first=True)
    return True
