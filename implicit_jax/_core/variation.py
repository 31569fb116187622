"""How the residual and its derivatives change when `y` moves. It all runs in `per_device`."""

import functools
from typing import Any

import jax

from implicit_jax._base import all_equations
from implicit_jax._core.equation import Point
from implicit_jax._core.linearise import Active, lacks_forward_rule, linear_map, of_active
from implicit_jax._core.system import System
from implicit_jax._linear.algebra import Vector, vectors


class Variation:
    """The residual as a function of `y` and the active arguments, near a point.

    A direction is a pair `(ẏ, ẋ)`, in which `None` stands for zero.
    """

    def __init__(self, system: System, point: Point, active: Active) -> None:
        self._function, self.arguments = system.as_function(point, active)
        self._root = system.state.pack(point.root)
        self._reverse_only = lacks_forward_rule(system.residual, _in_full(system, active))
        self.order = _highest_order(system, _in_full(system, active))

    def moved(self, share: Any, step: Vector) -> Vector:
        return vectors.add_scaled(self._root, share, step)

    def residual(self, y: Vector) -> Vector:
        return self._function(y, self.arguments)

    def slope(self, y: Vector, y_dot: Vector | None, x_dot: list[Any] | None) -> Vector:
        """`Aẏ + Bẋ` at `y`."""

        def residual(varied: tuple[Any, Any]) -> Vector:
            return self._function(varied[0] or y, varied[1] or self.arguments)

        primal, tangent = (y_dot and y, x_dot and self.arguments), (y_dot, x_dot)
        if self._reverse_only:
            return linear_map(residual, primal, transpose=False, reverse_only=True)(tangent)
        return jax.jvp(residual, (primal,), (tangent,))[1]

    def change(
        self, share: Any, step: Vector, y_dot: Vector | None, x_dot: list[Any] | None
    ) -> Vector:
        """How much `slope` changes over `step`, from its derivative at a `share` of the way.

        A difference would take one ReLU that flips, among thousands, for a change of `A`. So it
        serves only where there is no second derivative.
        """
        slope = functools.partial(self.slope, y_dot=y_dot, x_dot=x_dot)
        if self.order == 2:
            return jax.jvp(slope, (self.moved(share, step),), (step,))[1]
        return vectors.subtract(slope(self.moved(1, step)), slope(self._root))


def _in_full(system: System, active: Active) -> Active:
    return active or (False,) * len(system.argument_avals)


@functools.lru_cache(maxsize=256)
def _highest_order(system: System, active: Active) -> int:
    """How often JAX can differentiate the residual forwards: twice, once or not at all."""
    reverse_only = lacks_forward_rule(system.residual, active)

    def first(root: list[Any], arguments: list[Any]) -> Vector:
        mask = [*active, *[True] * len(root)]
        fn, primals = of_active(functools.partial(system.residual, ()), [*arguments, *root], mask)
        return linear_map(fn, primals, transpose=False, reverse_only=reverse_only)(primals)

    def second(root: list[Any], arguments: list[Any]) -> Vector:
        return jax.jvp(lambda root: first(root, arguments), (root,), (root,))[1]

    for order, fn in ((2, second), (1, first))[reverse_only:]:
        try:
            jaxpr = jax.make_jaxpr(fn)(list(system.state.avals), system.argument_avals).jaxpr
        except Exception:  # A missing rule can raise anything.
            continue
        if not any(each.primitive.name == "custom_lin" for each in all_equations(jaxpr)):
            return order
    return 0
