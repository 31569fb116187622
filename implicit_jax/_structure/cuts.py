"""A linear map cut at its gathers and scatters, so that its pattern needs no index values.

Between the cuts the map is local: an element's forces depend on that element's corners. Those
pieces have a fixed pattern and few colours. The indices only say which result of one piece is
which input of the next, and `routes` computes that at run time.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from scipy import sparse

from implicit_jax._base import all_equations, bind_equation, shape_of
from implicit_jax._base.programs.jaxprs import PLAIN_CALLS, interpret, live_equations
from implicit_jax._base.programs.layout import scan_counts
from implicit_jax._base.programs.program import Program, cached
from implicit_jax._structure import stand_ins
from implicit_jax._structure.detection import jacobian_pattern

# A sum of more terms than this is cut too, since each term would need a colour.
_LONG_SUM, _FEW_SUMS = 64, 32
# For each primitive that only picks entries, the positions of the operands that it picks from.
_PICKED = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}


class Cut(NamedTuple):
    """`given` real numbers go into it and `taken` come out.

    If it `adds`, its route has the place that each given number is added to. If not, it has the
    place that each taken number comes from. -1 is nowhere.
    """

    given: int
    taken: int
    adds: bool
    indexed: bool


class _Moving(NamedTuple):
    """A value that depends on the map's input."""

    value: jax.Array


@dataclass(frozen=True, eq=False)
class CutMap:
    """`program` is a linear map of one flat array.

    Its pieces take that array and then what comes out of each cut, all joined. They give the
    program's result and then what goes into each cut.
    """

    program: Program

    @functools.cached_property
    def cuts(self) -> list[Cut]:
        walk = _Walk(None)
        *constants, like = self.program.in_avals
        jax.eval_shape(functools.partial(walk.run, self.program), constants, like)
        return walk.cuts

    @property
    def input_sizes(self) -> list[int]:
        return [self.program.in_avals[-1].size, *(cut.taken for cut in self.cuts)]

    @property
    def output_sizes(self) -> list[int]:
        return [self.program.out_avals[0].size, *(cut.given for cut in self.cuts)]

    def pieces(self, constants: Sequence[Any], joined: jax.Array) -> jax.Array:
        first, *taken = lax.split(joined, self.input_sizes)
        walk = _Walk(taken)
        return jnp.concatenate([walk.run(self.program, constants, first), *walk.given])

    def routes(self, constants: Sequence[Any]) -> list[jax.Array]:
        walk, like = _Walk(None), self.program.in_avals[-1]
        walk.run(self.program, constants, jnp.zeros(like.shape, like.dtype))
        return [route() for route in walk.routes]

    def pattern(self, max_entries: int | None = None) -> sparse.csr_array | None:
        """That of the pieces."""
        *constants, like = self.program.in_avals
        joined = jax.ShapeDtypeStruct((sum(self.input_sizes),), like.dtype)
        return jacobian_pattern(
            lambda state, constants: [self.pieces(constants, state[0])],
            [joined],
            constants,
            max_entries=max_entries,
        )


@cached(16)
def cut_map(program: Program) -> CutMap:
    return CutMap(program)


class _Walk:
    """One run of the program. `taken` stands for what comes out of the cuts; `None` for zeros."""

    def __init__(self, taken: list[jax.Array] | None) -> None:
        self.taken = taken
        self.cuts: list[Cut] = []
        self.given: list[jax.Array] = []
        self.routes: list[Callable[[], jax.Array]] = []

    def run(self, program: Program, constants: Sequence[Any], vector: jax.Array) -> jax.Array:
        self.dtype = vector.dtype
        live = [equation for equation, _ in live_equations(program.jaxpr, lambda _: False)]
        jaxpr = program.jaxpr.replace(eqns=live)
        return _plain(interpret(jaxpr, [*constants, _Moving(vector)], self._apply)[0])

    def _apply(self, equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        name, plain = equation.primitive.name, list(map(_plain, operands))
        moving = {k for k, each in enumerate(operands) if isinstance(each, _Moving)}
        if not moving:
            return bind_equation(equation, operands)
        if PLAIN_CALLS.get(name) in equation.params:
            return interpret(equation.params[PLAIN_CALLS[name]], operands, self._apply)
        if function := stand_ins.stand_in(equation):
            jaxpr = jax.make_jaxpr(function)(*plain)
            if not stand_ins.is_circular(equation, jaxpr):
                return interpret(jaxpr, operands, self._apply)
        if name == "scan" and _is_indexing_map(equation):
            mapped = jax.make_jaxpr(stand_ins.all_steps_at_once(equation))(*plain)
            return interpret(mapped, operands, self._apply)
        if name in _PICKED and equation.params.get("update_jaxpr") is None:
            sources = [k for k in _PICKED[name] if k in moving]
            route = functools.partial(_sources, equation, plain, sources)
            return [_Moving(self._cut(equation, [plain[k] for k in sources], route, adds=False))]
        if name in ("scatter-add", "scatter-sub") and 2 in moving:
            route = functools.partial(_targets, equation, plain[1])
            added = self._cut(equation, [plain[2]], route, adds=True)
            return [_Moving(plain[0] + added if name == "scatter-add" else plain[0] - added)]
        if name == "reduce_sum" and plain[0].size > _LONG_SUM * _size(equation.outvars[0]):
            route = functools.partial(_totals, equation)
            return [_Moving(self._cut(equation, plain, route, adds=True))]
        if name == "dot_general" and (spelt_out := _as_long_sums(equation)):
            return interpret(jax.make_jaxpr(spelt_out)(*plain), operands, self._apply)
        return list(map(_Moving, bind_equation(equation, plain)))

    def _cut(
        self,
        equation: core.JaxprEqn,
        arrays: list[jax.Array],
        route: Callable[[], jax.Array],
        *,
        adds: bool,
    ) -> jax.Array:
        """Record a cut, and return what comes out of it. A complex number is two real ones."""
        like: Any = equation.outvars[0].aval
        flat = jnp.concatenate([array.ravel() for array in arrays])
        parts = [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]

        def route_of_parts() -> jax.Array:
            places, count = route().ravel(), like.size if adds else flat.size
            return jnp.concatenate(
                [jnp.where(places < 0, -1, places + k * count) for k in range(len(parts))]
            )

        indexed = equation.primitive.name != "reduce_sum"
        self.cuts.append(Cut(len(parts) * flat.size, len(parts) * like.size, adds, indexed))
        self.given.append(jnp.concatenate(parts).astype(self.dtype))
        self.routes.append(route_of_parts)
        if self.taken is None:
            return jnp.zeros(like.shape, like.dtype)
        taken = self.taken[len(self.cuts) - 1].reshape(len(parts), *like.shape)
        return (lax.complex(taken[0], taken[1]) if len(parts) == 2 else taken[0]).astype(like.dtype)


def _is_indexing_map(scan: core.JaxprEqn) -> bool:
    """Whether this is a `lax.map` that picks entries, as one over the elements of a mesh does."""
    return (
        not scan_counts(scan.params)[1]
        and not scan.effects
        and any(
            each.primitive.name in _PICKED for each in all_equations(scan.params["jaxpr"].jaxpr)
        )
    )


def _as_long_sums(equation: core.JaxprEqn) -> Callable[..., jax.Array] | None:
    """A product with few results of many terms each, as a `reduce_sum`."""
    contracted, batched = equation.params["dimension_numbers"]
    length = math.prod(shape_of(equation.invars[0])[axis] for axis in contracted[0])
    like: Any = equation.outvars[0].aval
    if batched[0] or length <= _LONG_SUM or like.size > _FEW_SUMS:
        return None

    def sums(*factors: jax.Array) -> jax.Array:
        left, right = (
            jnp.moveaxis(factor, axes, range(len(axes))).reshape(length, -1)
            for factor, axes in zip(factors, contracted, strict=True)
        )
        return (
            jnp.sum(left[:, :, None] * right[:, None], axis=0)
            .reshape(like.shape)
            .astype(like.dtype)
        )

    return sums


def _plain(value: Any) -> Any:
    return value.value if isinstance(value, _Moving) else value


def _size(variable: Any) -> int:
    return math.prod(shape_of(variable))


def _places(variable: Any, start: int = 0) -> jax.Array:
    return (start + lax.iota(np.int32, _size(variable))).reshape(shape_of(variable))


def _sources(equation: core.JaxprEqn, operands: list[Any], moving: list[int]) -> jax.Array:
    """Run an equation that picks entries on their places, in place of their values."""
    operands, start = list(operands), 0
    for k in _PICKED[equation.primitive.name]:
        places = _places(equation.invars[k], start)
        operands[k] = places if k in moving else jnp.full_like(places, -1)
        start += places.size * (k in moving)
    filled = {"fill_value": -1} if "fill_value" in equation.params else {}
    return bind_equation(equation.replace(params=equation.params | filled), operands)[0]


def _targets(equation: core.JaxprEqn, indices: jax.Array) -> jax.Array:
    """Where each update lands, by the gather that is the scatter's transpose."""
    window, inserted, indexed, operand_batch, index_batch = equation.params["dimension_numbers"]
    places, updates = _places(equation.invars[0]), shape_of(equation.invars[2])
    lengths = (updates[axis] for axis in window)
    sizes = [
        1 if axis in (*inserted, *operand_batch) else next(lengths) for axis in range(places.ndim)
    ]
    numbers = lax.GatherDimensionNumbers(window, inserted, indexed, operand_batch, index_batch)
    # XLA drops an update that is out of bounds, unless told to clip it.
    mode = "clip" if equation.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    return lax.gather(places, indices, numbers, sizes, mode=mode, fill_value=-1)


def _totals(equation: core.JaxprEqn) -> jax.Array:
    places = jnp.expand_dims(_places(equation.outvars[0]), equation.params["axes"])
    return jnp.broadcast_to(places, shape_of(equation.invars[0]))
