"""Calls outside `jit` reuse compiled code, and never a stale value."""

import functools
import gc
import tracemalloc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import (
    accept,
    assert_close,
    bisect_cubic,
    checking_leaks,
    compilations,
    cubic,
    cubic_root,
    richardson,
)
from jax import lax
from jax.experimental.ode import odeint

import implicit_jax as ij


def root(residual, solver=bisect_cubic, **options):
    return functools.partial(ij.implicit_root(residual, **options)(solver), 0.0)


def cardano(y0, x):
    return 2 / np.sqrt(3) * np.sinh(np.arcsinh(1.5 * np.sqrt(3) * x) / 3)


def scanned(y, x):
    return lax.scan(lambda c, _: (c * y, None), y, length=2)[0] + y - x


def through(inner):
    return lambda y, x: y - inner(x)


SOLVERS = {
    "plain": lambda: root(cubic),
    "reverse rule": lambda: root(cubic, rule="vjp"),
    "softplus": lambda: root(lambda y, x: jax.nn.softplus(y**3 + y) - jax.nn.softplus(x)),
    "scan": lambda: root(scanned),
    "nested": lambda: root(through(cubic_root())),
    "nested external": lambda: root(through(root(cubic, cardano, external=True))),
    "nested newton": lambda: root(through(functools.partial(ij.newton(cubic), 0.0))),
    "callable": lambda: root(cubic, linear_solver=lambda matvec, b: richardson(matvec, b)),
    "preconditioner": lambda: root(cubic, linear_solver=ij.GMRES(preconditioner=lambda v: v / 4)),
    "jacobian": lambda: root(cubic, jacobian=lambda y, x: 3 * y**2 + 1),
    "external": lambda: root(cubic, cardano, external=True),
    "newton": lambda: functools.partial(ij.newton(cubic), 0.0),
}


@pytest.mark.slow(but=["external"])
@pytest.mark.parametrize("name", SOLVERS)
def test_gradients_outside_jit_stop_compiling_even_if_decorated_anew(name):
    jax.grad(SOLVERS[name]())(1.0)
    with compilations() as seen:
        slopes = [jax.grad(SOLVERS[name]())(x) for x in (0.625, 2.0)]
    assert_close(slopes, [1 / 1.75, 0.25])
    assert not seen


def divide(matvec, b):
    return b / matvec(1.0)


class OneDirection:
    def factor(self, operator):
        return None

    def solve(self, operator, factors, b, *, transpose):
        if not transpose:
            raise NotImplementedError("reverse mode only")
        return b / operator.rmatvec(1.0)


INNER = {
    "odeint": (lambda y: odeint(lambda z, t: -z, y, jnp.arange(2.0))[-1], ij.Auto(), np.e),
    "custom_root": (
        lambda y: lax.custom_root(lambda z: z - 2 * y, y, lambda f, z: 2 * z, divide),
        ij.Auto(),
        0.5,
    ),
    "one direction": (lambda y: 2 * y, OneDirection(), 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INNER)
def test_what_is_traced_anew_at_each_call_compiles_nothing_more(name):
    inner, solver, expected = INNER[name]
    slope = jax.grad(accept(lambda y, x: inner(y) - x, rule="vjp", linear_solver=solver), 1)
    y, x = jnp.ones(()), inner(jnp.ones(()))
    slope(y, x)
    with compilations() as seen:
        assert_close(slope(y, x), expected, rtol=1e-6)
    assert not seen


@pytest.mark.slow
def test_integer_arguments_are_not_kept():
    solve, x = accept(lambda y, x, labels: y - x * (labels.min() >= 0)), jnp.ones(20)

    def call(seed):
        labels = np.random.default_rng(seed).integers(9, size=10**6)
        return jax.grad(lambda x: solve(x, x, labels).sum())(x)

    assert_close(call(0), 1)
    tracemalloc.start()
    list(map(call, range(1, 9)))
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 16e6  # Each is 8 MB.


@pytest.mark.slow(but=["jacfwd"])
@pytest.mark.parametrize("transform", [jax.hessian, jax.jacfwd, lambda f: jax.vmap(jax.grad(f))])
def test_other_transformations_stop_compiling_too(transform):
    fn, x = transform(SOLVERS["newton"]()), jnp.ones(())
    x = x if transform in (jax.hessian, jax.jacfwd) else x[None]
    fn(x)
    with compilations() as seen:
        fn(x)
    assert not seen


@pytest.mark.slow(but=["<lambda>"])
@pytest.mark.parametrize("activation", [lambda y: y, jax.nn.relu])
def test_a_python_number_may_change_at_every_call(activation):
    solve = ij.newton(lambda y, x, k: k * activation(y) - x)
    for k in (1.5, 2.5):
        jax.grad(solve, 1)(1.0, 2.0, k)
    with compilations() as seen:
        slopes = [jax.grad(solve, 1)(1.0, 2.0, k) for k in (4.0, 1.5, 8.0)]
    assert_close(slopes, [1 / 4, 1 / 1.5, 1 / 8])
    assert not seen


@pytest.mark.slow
def test_two_hundred_gradients_leave_memory_flat():
    slope = jax.grad(cubic_root())

    def objects_after(calls):
        for x in np.linspace(1, 2, calls):
            slope(float(x))
        gc.collect()
        # JAX's own code holds on to a dead weak reference or two for each call.
        objects = sum(type(each) is not weakref.ref for each in gc.get_objects())
        return objects, len(jax.live_arrays())

    before = objects_after(5)
    with compilations() as seen:
        after = objects_after(200)
    assert not seen
    assert after[0] - before[0] < 100 and after[1] <= before[1]


def with_jvp_rule(box):
    fn = jax.custom_jvp(lambda x: x)
    fn.defjvp(lambda primals, tangents: (primals[0], box.value * tangents[0]))
    return fn


def with_vjp_rule(box):
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, None), lambda _, bar: (box.value * bar,))
    return fn


READERS = {
    "field": lambda box: lambda x: box.value * x,
    "loop": lambda box: lambda x: lax.fori_loop(0, 1, lambda _, c: box.value * c, x),
    "inner jit": lambda box: lambda x: jax.jit(lambda c: box.value * c)(x),
    "jvp rule": with_jvp_rule,
    "vjp rule": with_vjp_rule,
}


@pytest.mark.slow(but=["loop-asarray"])
@pytest.mark.parametrize("kind", [float, jnp.asarray])
@pytest.mark.parametrize("reader", READERS)
def test_a_changed_value_is_used(reader, kind):
    box = types.SimpleNamespace()
    solve = accept(through(READERS[reader](box)), rule="vjp")
    for value in (2.0, 3.0, 2.0):
        box.value = kind(value)
        assert jax.grad(solve, 1)(0.0, 0.0) == value


def test_an_array_changed_in_place_is_used():
    weights, order = np.arange(1.0, 21), np.arange(20)
    solve = accept(lambda y, x: y[order] - weights * x)
    assert_close(jax.jacfwd(solve, 1)(np.zeros(20), 0.0), weights)
    weights *= 2
    order[:] = order[::-1]
    assert_close(jax.jacfwd(solve, 1)(np.zeros(20), 0.0), weights[::-1])


def test_a_value_in_the_rule_of_a_rule_is_used():
    def curvature(value):
        slope = with_jvp_rule(types.SimpleNamespace(value=value))
        fn = jax.custom_jvp(lambda x: x**2 / 2)
        fn.defjvp(lambda primals, tangents: (fn(*primals), slope(*primals) * tangents[0]))
        return jax.grad(jax.grad(accept(through(fn)), 1), 1)(0.0, 0.0)

    assert [curvature(2.0), curvature(3.0)] == [2, 3]


def test_a_rule_is_not_borrowed_from_an_object_that_has_since_changed():
    first, second = types.SimpleNamespace(value=5.0), types.SimpleNamespace(value=5.0)
    accept(through(with_vjp_rule(first)), rule="vjp")(0.0, jnp.zeros(()))
    first.value = 7.0
    assert jax.grad(accept(through(with_vjp_rule(second)), rule="vjp"), 1)(0.0, jnp.zeros(())) == 5


@pytest.mark.slow
def test_a_nested_external_solver_sees_changed_arguments():
    inner = ij.implicit_root(lambda y, x, k: y - k[0] * x, external=True)(lambda _, x, k: k[0] * x)
    for k in ([2.0], [3.0], np.array([4.0]), np.array([5.0])):
        solve = accept(lambda y, x, k: y - inner(0.0, x, k))
        assert jax.grad(solve, 1)(k[0], 1.0, k) == k[0]


@pytest.mark.slow(but=["callable"])
@pytest.mark.parametrize("name", ["softplus", "nested", "nested external", "callable", "newton"])
def test_no_tracer_is_kept(name):
    with checking_leaks():
        assert jax.eval_shape(jax.vmap(jax.grad(jax.jit(SOLVERS[name]()))), jnp.ones(2)).size == 2


@pytest.mark.slow
def test_indices_that_keep_changing_stop_compiling():
    solve = accept(lambda y, x, index: 3 * y - y[index] - x)
    random, cost = np.random.default_rng(0), np.arange(24.0)

    def check():
        index = random.permutation(24)
        found = jax.grad(lambda x: cost @ solve(np.zeros(24), x, index))(np.zeros(24))
        assert_close(found, np.linalg.solve((3 * np.eye(24) - np.eye(24)[index]).T, cost))

    for _ in range(5):
        check()
    with compilations() as seen:
        check()
    assert not seen
