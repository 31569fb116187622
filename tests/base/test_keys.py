"""Compiled code is never taken for another residual's, and its key keeps no array alive."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import accept, assert_close, compilations
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata

import implicit_jax as ij
from implicit_jax._base import trace


def program(fn, count=1):
    return trace(fn, [jax.typeof(np.float64(0))] * count).program


def derivative(fn, order=1):
    """A derivative of `fn` at 0, taken through the program that is kept for it."""
    traced = trace(fn, [jax.typeof(np.float64(0))])
    KEPT.append(traced.program)
    result = lambda x: traced.program(traced.constants, [x])[0]  # noqa: E731
    for _ in range(order):
        result = jax.grad(result)
    return result(np.float64(0))


def through(fn):
    return lambda y, x: y - fn(x)


def slope(fn, x=1.0):
    """The derivative of the root of `y = fn(x)`."""
    return jax.grad(accept(through(fn), on_failure="ignore"), 1)(0.0, x)


KEPT = []


@pytest.fixture(autouse=True)
def drop_programs():
    yield
    KEPT.clear()


def with_slope(fn, fn_slope, kind="jvp"):
    if kind == "jvp":
        f = jax.custom_jvp(lambda x: fn(x))
        f.defjvp(lambda p, t: (f(*p), fn_slope(*p) * t[0]))
    else:
        f = jax.custom_vjp(lambda x: fn(x))
        f.defvjp(lambda x: (f(x), x), lambda x, bar: (fn_slope(x) * bar,))
    return f


def test_a_tangent_is_told_from_its_primal():
    def product(swap):
        f = jax.custom_jvp(jnp.multiply)
        f.defjvp(lambda p, t: (p[0] * p[1], p[0] * t[1] if swap else t[0] * p[1]))
        return lambda x: f(x, 3.0)

    assert [slope(product(False)), slope(product(True))] == [3, 0]


def test_a_cotangent_is_told_from_the_result():
    def exponential(backward):
        f = jax.custom_vjp(jnp.exp)
        f.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, bar: (backward(y, bar),))
        return lambda x: 3 * f(x)

    assert derivative(exponential(lambda y, bar: y * y)) == 1
    assert derivative(exponential(lambda y, bar: y * bar)) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "depth"), [("jvp", 2), ("jvp", 4), ("vjp", 3)])
def test_a_chain_of_rules_from_one_factory_is_read_to_its_end(kind, depth):
    for last in (2.0, 3.0):
        fn = functools.partial(jnp.add, last)
        for _ in range(depth):
            fn = with_slope(jnp.exp, fn, kind)
        assert derivative(fn, depth) == last


def test_a_chain_longer_than_is_traced_is_told_apart_by_its_code():
    def chain(last):
        return functools.reduce(lambda fn, _: with_slope(jnp.exp, fn), range(9), lambda x: last)

    assert program(chain(2.0)) is program(chain(2.0)) is not program(chain(3.0))


def test_a_rule_that_calls_a_new_one_at_every_order_is_found_again():
    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def wave(n, x):
        return jnp.sin(x + n * np.pi / 2)

    wave.defjvp(lambda n, p, t: (wave(n, *p), wave(n + 1, *p) * t[0]))
    assert program(lambda x: wave(0, x)) is program(lambda x: wave(0, x))


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda x: jax.vmap(f)(x[None])[0]])
def test_a_rule_made_anew_is_found_again(kind, wrap):
    made = lambda: wrap(with_slope(jnp.sin, lambda x: jnp.cos(x), kind))  # noqa: E731
    assert program(made()) is program(made())


def test_a_higher_order_does_not_read_another_rules_object():
    def growth(box):
        f = jax.custom_jvp(lambda x: x + 1)
        f.defjvp(lambda p, t: (f(*p), box.rate * f(*p) * t[0]))
        return f

    first, second = types.SimpleNamespace(rate=2.0), types.SimpleNamespace(rate=2.0)
    assert derivative(growth(first)) == 2
    first.rate = 5.0
    assert derivative(growth(second), 3) == 8


def test_a_reverse_rule_does_not_read_another_rules_variable():
    def scaling(factor):
        def change(value):
            nonlocal factor
            factor = value

        return with_slope(jnp.sin, lambda x: factor, "vjp"), change

    first, change = scaling(2.0)
    KEPT.append(program(first))
    change(5.0)
    assert derivative(scaling(2.0)[0]) == 2


def test_a_forward_rule_may_branch_on_its_zero_tangents():
    def total(alone):
        f = jax.custom_jvp(jnp.add)

        def rule(p, t):
            return p[0] + p[1], alone * t[0] if isinstance(t[1], SymbolicZero) else t[0] + t[1]

        f.defjvp(rule, symbolic_zeros=True)
        return lambda x: f(x, 1.0)

    assert [derivative(total(2.0)), derivative(total(3.0))] == [2, 3]


def test_a_reverse_rule_may_branch_on_its_zero_cotangents():
    box = types.SimpleNamespace()
    f = jax.custom_vjp(lambda x: (x, x))

    def backward(_, bars):
        return (box.alone * bars[0] if isinstance(bars[1], SymbolicZero) else sum(bars),)

    f.defvjp(lambda x: ((x.value, x.value), None), backward, symbolic_zeros=True)
    for box.alone in (2.0, 3.0):
        solve = accept(lambda y, x: y - f(x)[0], rule="vjp", on_failure="ignore")
        assert jax.grad(solve, 1)(0.0, 0.0) == box.alone


def test_the_context_of_an_equation_counts():
    def noise(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.normal(jax.random.key(0), (3,))[1]

    def tagged(tag, x):
        with set_xla_metadata(tag=tag):
            return jnp.sin(x)

    assert program(lambda x: x * noise(True)) is not program(lambda x: x * noise(False))
    assert program(lambda x: tagged("a", x)) is not program(lambda x: tagged("b", x))


READERS = {
    "literal": lambda w: lambda x: w[0, ...] * x,
    "literal in a loop": lambda w: lambda x: lax.fori_loop(0, 1, lambda _, c: w[0, ...] * c, x),
    "inner jit": lambda w: jax.jit(lambda x: (x * w)[0]),
    "rule": lambda w: with_slope(jnp.sin, lambda x: (jnp.ones_like(x) * w)[0]),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_kept_program_does_not_follow_an_array_that_changes(reader):
    first = np.full(3, 2.0)
    KEPT.append(program(READERS[reader](first)))
    first[:] = 5
    assert derivative(READERS[reader](np.full(3, 2.0))) == 2


def test_an_array_changed_in_place_inside_a_jit_is_used():
    weights = np.full(3, 2.0)
    inner = READERS["inner jit"](weights)
    assert slope(inner) == 2
    weights[:] = 3
    assert slope(inner) == 3


@dataclasses.dataclass(frozen=True)
class Setting:
    value: object


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Label:
    value: object


def spelling(held):
    return float(len(repr(held)))


scaled = ij.external_function(lambda x, held: spelling(held) * x)


@pytest.mark.parametrize(
    "pair",
    [(0j, -0j), (Setting(0.0), Setting(-0.0)), (Label(1), Label(True)), ({1: None}, {True: None})],
)
def test_static_arguments_that_are_equal_but_different(pair):
    for held in pair:
        assert_close(derivative(lambda x, held=held: scaled(x, held)), spelling(held))


def external_product():
    residual = lambda y, x, w: y - (x * jnp.asarray(w))[0]  # noqa: E731
    return ij.implicit_root(residual, external=True)(lambda _, x, w: x * w[0])


def test_a_nested_external_solver_takes_new_arrays_without_compiling():
    inner = external_product()
    slope(lambda x: inner(0.0, x, np.full(2, 2.0)))
    with compilations() as seen:
        found = slope(lambda x: inner(0.0, x, np.full(2, 3.0)))
    assert found == 3
    assert not seen


def test_a_nested_external_solver_gets_its_arrays_exactly():
    given, seen = np.asfortranarray(np.arange(6.0).reshape(2, 3) / 7), []

    def solver(y0, x, table):
        seen.append(table)
        return x

    inner = ij.implicit_root(lambda y, x, table: y - x, external=True)(solver)
    with jax.enable_x64(False):
        traced = trace(lambda: inner(0.0, 1.0, given), [])
        jax.block_until_ready(jax.jit(traced.program)(traced.constants, []))
    np.testing.assert_array_equal(seen[0], given, strict=True)


HOLDERS = {
    "inner jit": lambda w: jax.jit(jax.jit(lambda x: (x * w)[0])),
    "nested solver": lambda w: lambda x: external_product()(0.0, x, w),
}


@pytest.mark.slow(but=["inner jit-full1"])
@pytest.mark.parametrize(
    ("holder", "make"),
    [("inner jit", np.full), ("inner jit", jnp.full), ("nested solver", np.full)],
)
def test_an_array_is_freed_though_its_compiled_code_is_kept(holder, make):
    weights = make(5000, 2.0, float)
    assert slope(HOLDERS[holder](weights)) == 2
    reference = weakref.ref(weights)
    del weights
    gc.collect()
    assert reference() is None


def test_an_array_in_a_rule_is_freed_with_its_program():
    weights = jnp.full(5000, 2.0)
    assert accept(through(READERS["rule"](weights)))(0.0, 0.0) == 0
    reference = weakref.ref(weights)
    del weights
    gc.collect()
    assert reference() is None
