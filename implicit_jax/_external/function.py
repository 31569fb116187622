"""NumPy-only code as a JAX function with first derivatives.

One primitive stands for the function, its Jacobian-vector product and the transpose of that. No
Jacobian enters the JAX program, and unlike a `custom_jvp` rule a primitive is never inlined away.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching

from implicit_jax._base import is_inexact
from implicit_jax._base.devices import shard_like, vary, varying_axes
from implicit_jax._base.host.calls import ArrayType, host_call, result_avals
from implicit_jax._base.programs.jaxprs import new_primitive
from implicit_jax._base.programs.keys import Static
from implicit_jax._external.calls import ExternalCall, Operand, split_call
from implicit_jax._external.maps import SLOPES, Linearization, Rules, conjugates
from implicit_jax._external.user_rules import takes_tuples


def external_function(
    fn: Callable[..., Any],
    *,
    result_like: Any = None,
    method: str = "central",
    jacobian: Callable[..., Any] | None = None,
    jvp: Callable[..., Any] | None = None,
    vjp: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """Make code that JAX cannot trace a JAX function, differentiable once in either mode.

    The derivative is `(f(x + h) - f(x - h)) / 2h` by default, `(f(x + h) - f(x)) / h` with
    `method="forward"` and `Im f(x + ih) / h` with `method="complex"`. Any one of `jacobian`, `jvp`
    and `vjp` replaces it, in both modes. They get NumPy arrays and the call's keywords, like `fn`.

    Args:
        fn: A pure function of pytrees. Arrays arrive as NumPy arrays, and anything else unchanged.
        result_like: Arrays or `ShapeDtypeStruct`s like the result. None means like the first
            argument.
        method: "central", "forward" or "complex".
        jacobian: `jacobian(*args)` returns a dense or SciPy sparse matrix, or for several
            arguments a tuple with one for each.
        jvp: `jvp(*args, *tangents)` or `jvp(primals, tangents)` returns the result's tangent.
        vjp: `vjp(*args, cotangent)` or `vjp(primals, cotangent)` returns the argument's cotangent,
            or for several arguments a tuple with one for each.

    Returns:
        A function with the signature of `fn` that works under `jit`, `vmap`, `jvp` and `grad`.

    Example:
        >>> import jax, scipy.special
        >>> import implicit_jax as ij
        >>> bessel = ij.external_function(scipy.special.j0)
        >>> print(f"{jax.jit(jax.grad(bessel))(2.0):.2f}")
        -0.58
    """
    given = {"jacobian": jacobian, "jvp": jvp, "vjp": vjp}
    _check_options(fn, result_like, method, given)
    rules = Rules(method, *(None if rule is None else Static(rule) for rule in given.values()))

    @functools.wraps(fn, updated=())
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        like = _first_argument(args) if result_like is None else result_like
        call, arrays = split_call(fn, args, kwargs, like)
        results = _external_p.bind(
            *[vary(x, varying_axes(arrays)) for x in arrays], task=_Task(call, rules)
        )
        return call.result_tree.unflatten(results)

    return wrapped


def _check_options(fn: Any, result_like: Any, method: Any, rules: dict[str, Any]) -> None:
    if not callable(fn):
        raise TypeError(f"external_function needs a function, not {type(fn).__name__}.")
    if not isinstance(method, str) or method not in SLOPES:
        raise ValueError(f"Unknown method {method!r}. Use one of {', '.join(map(repr, SLOPES))}.")
    for name, rule in rules.items():
        if rule is not None and not callable(rule):
            raise TypeError(f"{name}= must be a function or None, not {type(rule).__name__}.")
    if not all(map(_is_array_like, jax.tree.leaves(result_like))):
        raise TypeError(
            "result_like must hold arrays or jax.ShapeDtypeStruct(shape, dtype), not "
            f"{result_like!r}."
        )


def _first_argument(args: tuple[Any, ...]) -> Any:
    leaves = jax.tree.leaves(args[:1])
    if not leaves or not all(map(_is_array_like, leaves)):
        raise TypeError(
            "The result of an external function is taken to be like its first positional "
            "argument, which here is missing or holds more than arrays. Pass result_like=."
        )
    return args[0]


def _is_array_like(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    if isinstance(dtype, np.dtype) and not isinstance(leaf, type):
        return dtype.kind in "biu" or is_inexact(dtype)
    return isinstance(leaf, int | float | complex)


@dataclasses.dataclass(frozen=True)
class _Task:
    """The function of the call's arrays or, if some are `active`, a linear map of more operands.

    Every operand has a leading axis per entry of `batch`; the call's arrays may have size 1 there.
    """

    call: ExternalCall = dataclasses.field(repr=False)
    rules: Rules = dataclasses.field(repr=False)
    active: tuple[int, ...] = ()
    transposed: bool = False
    batch: tuple[int, ...] = ()

    @property
    def results(self) -> list[ArrayType]:
        call = self.call
        if self.transposed:
            types = [call.operands[i] for i in self.active]
        elif self.active:
            types = [call.results[i] for i in call.inexact_results]
        else:
            types = list(call.results)
        return [(self.batch + shape, dtype) for shape, dtype in types]

    def __call__(self, *operands: np.ndarray) -> list[np.ndarray]:
        count, depth = len(self.call.operands), len(self.batch)
        outputs = [np.empty(shape, dtype) for shape, dtype in self.results]
        if not math.prod(self.batch):
            return outputs
        points = np.broadcast_shapes((1,) * depth, *(x.shape[:depth] for x in operands[:count]))
        arrays = [np.broadcast_to(x, points + x.shape[depth:]) for x in operands[:count]]
        for point in np.ndindex(points):
            # The vectors at one point go together, to share its Jacobian.
            members = tuple(
                slice(None) if n == 1 else i for i, n in zip(point, points, strict=True)
            )
            here = [x[(*point, ...)] for x in arrays]
            if self.active:
                shape = tuple(size for size, n in zip(self.batch, points, strict=True) if n == 1)
                values = self._multiply(here, [x[(*members, ...)] for x in operands[count:]], shape)
            else:
                values = self._evaluate(here)
            for output, value in zip(outputs, values, strict=True):
                output[members] = value
        return outputs

    def _evaluate(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        values = self.call.evaluate(arrays)
        for value, (_, dtype) in zip(values, self.call.results, strict=True):
            loses_fraction = is_inexact(value.dtype) and not is_inexact(dtype)
            if loses_fraction or (value.dtype.kind == "c" and dtype.kind != "c"):
                raise TypeError(
                    f"The external function {self.call.fn} returned {value.dtype}, which does not "
                    f"fit the expected {dtype}. Pass result_like= with the dtype of its result; "
                    "the default is that of its first argument."
                )
        return values

    def _multiply(
        self, arrays: list[np.ndarray], vectors: list[np.ndarray], shape: tuple[int, ...]
    ) -> list[np.ndarray]:
        linear = Linearization(self.call, self.rules, self.active, arrays)
        rows = (math.prod(shape),)
        if self.transposed:
            result = linear.pull(linear.outputs.pack(conjugates(vectors), rows))
            return conjugates(linear.inputs.unpack(result.reshape(*shape, linear.inputs.size)))
        result = linear.push(linear.inputs.pack(vectors, rows))
        return linear.outputs.unpack(result.reshape(*shape, linear.outputs.size))


def _run(*operands: Any, task: _Task) -> list[jax.Array]:
    like = [jax.ShapeDtypeStruct(*result) for result in task.results]
    return host_call(task, like, *operands, vectorized=True)


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, task: _Task) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count = len(task.call.operands)
    moved = [
        jax.lax.broadcast(x, (1 if i < count else size,))
        if axis is None
        else jnp.moveaxis(x, axis, 0)
        for i, (x, axis) in enumerate(zip(operands, axes, strict=True))
    ]
    results = _external_p.bind(*moved, task=dataclasses.replace(task, batch=(size, *task.batch)))
    return results, [0] * len(results)


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, task: _Task) -> Any:
    call, count = task.call, len(task.call.operands)
    arrays = operands[:count]
    active = tuple(
        i
        for i, (_, dtype) in enumerate(call.operands)
        if is_inexact(dtype) and not isinstance(tangents[i], ad.Zero)
    )
    if task.active and active:
        raise TypeError(
            f"The external function {call.fn} is differentiable only once, and a second "
            "derivative was asked for. Write it with jax.numpy, or wrap its derivative as "
            "another external_function and join the two with jax.custom_jvp."
        )
    results = _external_p.bind(*operands, task=task)
    if task.active:
        vectors = [ad.instantiate_zeros(tangent) for tangent in tangents[count:]]
        return results, _external_p.bind(*arrays, *vectors, task=task)
    dots: list[Any] = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if active and call.inexact_results:
        _check_differentiable(call, task.rules, active)
        vectors = [_broadcast(tangents[i], task.batch + call.operands[i][0]) for i in active]
        linear = dataclasses.replace(task, active=active)
        moving = _external_p.bind(*arrays, *vectors, task=linear)
        for index, dot in zip(call.inexact_results, moving, strict=True):
            dots[index] = dot
    return results, dots


def _broadcast(x: Any, shape: tuple[int, ...]) -> Any:
    return x if jnp.shape(x) == shape else jnp.broadcast_to(x, shape)


def _check_differentiable(call: ExternalCall, rules: Rules, active: tuple[int, ...]) -> None:
    args, kwargs = call.tree.unflatten(call.leaves)
    if rules.jacobian or rules.jvp or rules.vjp:
        for name, value in kwargs.items():
            if any(Operand(index) in jax.tree.leaves(value) for index in active):
                raise TypeError(
                    f"{name}= is being differentiated, but the rules given for {call.fn} cover "
                    "positional arguments only. Pass it by position, or stop its gradient."
                )
        for kind, rule in (("jvp", rules.jvp), ("vjp", rules.vjp)):
            if rule:
                takes_tuples(kind, rule, call.fn, len(args))
    elif rules.method == "complex":
        types = [*(call.operands[i] for i in active), *call.results]
        if any(dtype.kind == "c" for _, dtype in types):
            raise TypeError(
                f"The complex step needs real arguments and results, and {call.fn} has complex "
                'ones. Use method="central".'
            )


def _transpose(cotangents: Sequence[Any], *operands: Any, task: _Task) -> list[Any]:
    count = len(task.call.operands)
    if any(map(ad.is_undefined_primal, operands[:count])):
        raise TypeError(
            f"The external function {task.call.fn} is not known to be linear, so it cannot be "
            "transposed. Use jax.vjp."
        )
    flipped = dataclasses.replace(task, transposed=not task.transposed)
    results = _external_p.bind(
        *operands[:count], *map(ad.instantiate_zeros, cotangents), task=flipped
    )
    return [None] * count + [
        shard_like(result, x.aval) if ad.is_undefined_primal(x) else None
        for result, x in zip(results, operands[count:], strict=True)
    ]


_external_p = new_primitive(
    "external_function", _run, lambda *operands, task: result_avals(operands, task.results)
)
batching.primitive_batchers[_external_p] = _batch
ad.primitive_jvps[_external_p] = _jvp
ad.primitive_transposes[_external_p] = _transpose
