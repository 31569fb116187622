"""`scan`, `while` and `cond` on series: the same control flow, with series for values."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from implicit_jax._base.programs.layout import scan_counts
from implicit_jax._taylor.series.recurrence import Series, zero_tail


@dataclasses.dataclass(frozen=True)
class Body:
    """Runs the programs inside one equation, so that all of them return the same pytree."""

    propagate: Callable[[core.ClosedJaxpr, Sequence[Series]], list[Series]]
    moving_results: Sequence[bool]
    order: int

    def __call__(self, program: core.ClosedJaxpr, operands: Sequence[Series]) -> list[Series]:
        return self.like_results(self.propagate(program, operands))

    def like_results(self, leading: Sequence[Series]) -> list[Series]:
        """Write out the zero derivatives of constants that stand in for moving results."""
        return [
            Series(x.head, zero_tail(x.head, self.order)) if moves and x.tail is None else x
            for x, moves in zip(leading, self.moving_results, strict=False)
        ]


def _scan(equation: core.JaxprEqn, operands: Sequence[Series], body: Body) -> list[Series]:
    start, count = scan_counts(equation.params)

    def step(carried: list[Series], sliced: list[Series]) -> tuple[list[Series], list[Series]]:
        results = body(equation.params["jaxpr"], [*operands[:start], *carried, *sliced])
        return results[:count], results[count:]

    carried, stacked = jax.lax.scan(
        step,
        body.like_results(operands[start : start + count]),
        _swap_order_and_time(operands[start + count :]),
        **{name: equation.params[name] for name in ("length", "reverse", "unroll")},
    )
    return carried + _swap_order_and_time(stacked)


def _swap_order_and_time(series: Sequence[Series]) -> list[Series]:
    return [x if x.tail is None else Series(x.head, x.tail.swapaxes(0, 1)) for x in series]


def _while(equation: core.JaxprEqn, operands: Sequence[Series], body: Body) -> list[Series]:
    params = equation.params
    middle = params["cond_nconsts"]
    start = middle + params["body_nconsts"]

    def unfinished(carried: list[Series]) -> jax.Array:
        heads = [x.head for x in [*operands[:middle], *carried]]
        return jnp.asarray(core.jaxpr_as_fun(params["cond_jaxpr"])(*heads)[0])

    def step(carried: list[Series]) -> list[Series]:
        results = body(params["body_jaxpr"], [*operands[middle:start], *carried])
        if not params["cond_jaxpr"].out_avals[0].shape:
            return results
        # After `vmap` each member has its own condition, and those that are done must stay put.
        keep_going = functools.partial(_select_members, unfinished(carried))
        return list(map(keep_going, results, carried))

    initial = body.like_results(operands[start:])
    return jax.lax.while_loop(lambda carried: unfinished(carried).any(), step, initial)


def _select_members(mask: jax.Array, new: Series, old: Series) -> Series:
    mask = jax.lax.broadcast_in_dim(mask, jnp.shape(new.head), tuple(range(mask.ndim)))
    return jax.tree.map(
        lambda a, b: jax.lax.select(jnp.broadcast_to(mask, a.shape), a, b), new, old
    )


def _cond(equation: core.JaxprEqn, operands: Sequence[Series], body: Body) -> list[Series]:
    index, *arguments = operands
    branches = [functools.partial(body, branch) for branch in equation.params["branches"]]
    platforms = equation.params.get("branches_platforms")
    if platforms is None:
        return jax.lax.switch(index.head, branches, arguments)
    by_platform: dict[str, Any] = {
        platform: branch
        for branch, names in zip(branches, platforms, strict=True)
        for platform in names or ["default"]
    }
    return jax.lax.platform_dependent(arguments, **by_platform)


RULES = {"scan": _scan, "while": _while, "cond": _cond}
