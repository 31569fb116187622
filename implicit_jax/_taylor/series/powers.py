"""Powers. Whole ones are products, since the usual recurrence divides by the base."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from implicit_jax._taylor.series.graph import Node, Value
from implicit_jax._taylor.series.recurrence import Advance, Plan, Step, Terms

POWERS = frozenset({"integer_pow", "square", "pow"})


def power_rule(plan: Plan, node: Node, order: int) -> Advance:
    """Advance a power by advancing an equal expression that is safe at a base of zero."""
    fixed = _fixed_whole_exponent(node)
    if fixed is not None:
        return _same_as(lambda base, *_: _whole_power(base, fixed), plan, node, order)

    bits = order.bit_length()
    regular = _same_as(functools.partial(_any_power, bits=bits), plan, node, order)
    base, exponent = (jnp.asarray(x.head, node.results[0].head.dtype) for x in node.operands)
    at_branch_point = (base == 0) & ~_is_small_whole(exponent, bits)

    def advance(step: Step, terms: Terms) -> Sequence[Any]:
        # There the orders below the exponent vanish, and the rest do not exist.
        excess = exponent - step.k_like(exponent)
        vanishing = 0 * jnp.where(at_branch_point, base, 1) ** excess
        return [jnp.where(at_branch_point, vanishing, regular(step, terms)[0])]

    return advance


def _same_as(expression: Callable[..., Any], plan: Plan, node: Node, order: int) -> Advance:
    like: Any = node.equation.outvars[0].aval
    program = jax.make_jaxpr(
        lambda base, *rest: expression(jnp.broadcast_to(base, like.shape), *rest)
    )(*(atom.aval for atom in node.equation.invars))
    start = len(plan.graph.nodes)
    (result,) = plan.graph.inline(program, node.operands, None)
    nodes = plan.graph.nodes[start:]
    plan.need([result], order)

    def advance(step: Step, terms: Terms) -> Sequence[Any]:
        step.run(nodes, terms)
        return [terms[result] if result.moving else jnp.zeros(like.shape, like.dtype)]

    return advance


def _fixed_whole_exponent(node: Node) -> int | None:
    name = node.equation.primitive.name
    if name != "pow":
        return 2 if name == "square" else node.equation.params["y"]
    # Only a literal is fixed: a traced exponent may be differentiated by an enclosing transform.
    exponent: Value = node.operands[1]
    if exponent.moving or isinstance(exponent.head, jax.Array) or np.ndim(exponent.head) > 0:
        return None
    number = complex(exponent.head)
    return int(number.real) if not number.imag and number.real.is_integer() else None


def _whole_power(base: jax.Array, exponent: int) -> jax.Array:
    if exponent < 0:
        return _whole_power(1 / base, -exponent)
    if exponent < 2:
        return base if exponent else jnp.ones_like(base)
    half = _whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _any_power(base: jax.Array, exponent: jax.Array, bits: int) -> jax.Array:
    """`xᶜ = xⁿ xᶜ⁻ⁿ`, where `n` is `c` if that is small and whole, and otherwise zero.

    The second factor is then exactly one, but it carries the derivative in `c`.
    """
    exponent = jnp.broadcast_to(exponent, base.shape).astype(base.dtype)
    whole = jnp.where(_is_small_whole(exponent, bits), exponent.real, 0).astype(jnp.int32)
    result = _regular_power(jnp.where(base == 0, 1, base), exponent - whole.astype(base.dtype))
    for bit in range(bits):
        if bit:
            # A square that no higher bit uses must not overflow.
            base = jnp.where(whole >> bit > 0, base, 1)
            base = base * base
        result = result * jnp.where((whole >> bit) & 1 == 1, base, 1)
    return result


def _is_small_whole(exponent: jax.Array, bits: int) -> jax.Array:
    return exponent == jnp.clip(jnp.round(exponent.real), 0, 2**bits - 1).astype(exponent.dtype)


@jax.custom_jvp
def _regular_power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    return jax.lax.pow(base, exponent)


@functools.partial(_regular_power.defjvp, symbolic_zeros=True)
def _regular_power_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Written with the power itself, where JAX's rule starts an endless chain of lower ones."""
    (base, exponent), (base_dot, exponent_dot) = primals, tangents
    power = _regular_power(base, exponent)
    parts = []
    if not isinstance(base_dot, SymbolicZero):
        parts.append(exponent * base_dot / base)
    if not isinstance(exponent_dot, SymbolicZero):
        parts.append(exponent_dot * jnp.log(base))
    return power, power * sum(parts[1:], parts[0])
