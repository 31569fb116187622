"""What a decorated solver takes and returns."""

import dataclasses
import functools
import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import (
    MIXING,
    POINT,
    accept,
    assert_close,
    bisect,
    bisect_cubic,
    checking_leaks,
    coupled,
    coupled_exact,
    cubic,
    cubic_root,
    richardson,
    root_of,
)
from jax.experimental.sparse import BCOO
from support import opaque

import implicit_jax as ij

both_rules = pytest.mark.parametrize("rule", ["jvp", "vjp"])


def test_the_solver_keeps_its_name_signature_and_value():
    answer = np.ones(2)

    def solver(y0, x, *, tol=1e-8):
        """Solve it."""
        return answer

    solve = ij.implicit_root(cubic)(solver)
    assert (solve.__name__, solve.__doc__) == ("solver", "Solve it.")
    assert inspect.signature(solve) == inspect.signature(solver)
    assert solve(None, 2.0) is answer


@both_rules
def test_without_a_derivative_it_compiles_to_the_solver_alone(rule):
    def operations(fn):
        text = jax.jit(jax.vmap(fn, (None, 0))).lower(None, jnp.ones(3)).as_text()
        return [word for word in text.split() if word.startswith("stablehlo.")]

    solve = ij.implicit_root(lambda y, x: jnp.tanh(cubic(y, x)), rule=rule)(bisect_cubic)
    assert operations(solve) == operations(bisect_cubic)


@pytest.mark.slow(but=["eager-vjp"])
@both_rules
def test_the_derivative_in_the_guess_is_exactly_zero(rule, maybe_jit):
    solve = accept(cubic, rule=rule)
    assert maybe_jit(jax.grad(solve))(1.0, 2.0) == 0
    assert maybe_jit(jax.grad(solve, (0, 1)))(1.0, 2.0) == (0, 0.25)


@pytest.mark.slow(but=["vjp"])
@both_rules
def test_outside_jit_the_solver_sees_concrete_values(rule):
    @ij.implicit_root(cubic, rule=rule)
    def solve(bracket, x):
        low, high = bracket
        while high - low > 1e-14:
            middle = (low + high) / 2
            low, high = (low, middle) if cubic(middle, float(x)) > 0 else (middle, high)
        return low

    assert_close(jax.grad(jax.grad(solve, 1), 1)((0, 3), 2.0), -0.09375)


@pytest.mark.slow(but=["eager-vjp"])
@both_rules
def test_arguments_may_be_of_any_kind(rule, maybe_jit):
    def target(x, host, power, flag, mode, nothing, fn, key, sparse):
        assert (mode, nothing) == ("fast", None)
        noise = jax.random.normal(key, (3,))
        return fn(sparse @ x**power) * host + jnp.where(flag, noise * x, 0)

    def loss(fn, x, data, key, flag):
        sparse = BCOO((data, np.argwhere(MIXING)), shape=(3, 3))
        return fn(x, POINT, 2, flag, "fast", None, jnp.sin, key=key, sparse=sparse).sum()

    solve = root_of(lambda y, *a, **k: MIXING @ (y - target(*a, **k)), target, rule=rule)
    values = (POINT, MIXING[MIXING != 0], jax.random.key(0), True)
    found = maybe_jit(jax.grad(functools.partial(loss, solve), (0, 1)))(*values)
    expected = jax.jit(jax.grad(functools.partial(loss, target), (0, 1)))(*values)
    chex.assert_trees_all_close(found, expected, rtol=1e-10)


@pytest.mark.slow(but=["eager"])
def test_keywords_reach_only_the_functions_that_take_them(maybe_jit):
    @ij.implicit_root(lambda y, x, scale: y - scale * x, jacobian=lambda y, x: 1.0)
    def solve(y0, x, scale=3.0, *, tol, label="none"):
        assert label == "mine"
        return scale * x + 0 * tol

    slopes = jax.grad(lambda x, tol: solve(y0=0.0, x=x, tol=tol, label="mine"), (0, 1))
    assert maybe_jit(slopes)(2.0, 1e-3) == (3.0, 0.0)


@dataclasses.dataclass
class Square:
    area: object

    def residual(self, y):
        return y**2 - self.area


def closed_over(a, rule):
    @ij.implicit_root(lambda y: y**2 - a, rule=rule)
    def solve(y0):
        return bisect(lambda y: y**2 - a, low=y0)

    return solve(0.0)


def closed_over_by_a_callback(a, rule):
    solver = opaque(lambda y0, a: np.sqrt(a))
    return ij.implicit_root(lambda y: y**2 - a, rule=rule)(lambda y0: solver(y0, a))(0.0)


def in_a_field(a, rule):
    return accept(Square(a).residual, rule=rule)(2.0)


def in_an_opaque_argument(a, rule):
    return accept(lambda y, square: square.residual(y), rule=rule)(2.0, Square(a))


def by_a_traced_index(a, rule):
    table = jnp.stack([-a, a])
    index = jnp.argmax(table)
    return accept(lambda y: y**2 - table[index], rule=rule)(2.0)


@pytest.mark.slow(but=["eager-in_an_opaque_argument-vjp"])
@both_rules
@pytest.mark.parametrize(
    "root",
    [closed_over, closed_over_by_a_callback, in_a_field, in_an_opaque_argument, by_a_traced_index],
)
def test_closed_over_values_are_differentiated(root, rule, maybe_jit):
    with checking_leaks():
        assert_close(jax.grad(maybe_jit(lambda a: root(a, rule)))(4.0), 0.25)


HELPERS = {
    "solver": lambda a: {"linear_solver": lambda matvec, b: b / (2 * jnp.sqrt(a))},
    "preconditioner": lambda a: {"linear_solver": ij.GMRES(preconditioner=lambda v: v / a)},
    "jacobian": lambda a: {"jacobian": lambda y: 2 * jnp.sqrt(a)},
}


@pytest.mark.slow
@both_rules
@pytest.mark.parametrize("helper", HELPERS)
def test_helpers_may_close_over_tracers(helper, rule):
    @jax.jit
    def root(a):
        return accept(lambda y: y**2 - a, rule=rule, **HELPERS[helper](a))(jnp.sqrt(a))

    with checking_leaks():
        assert_close(jax.value_and_grad(jax.grad(root))(4.0), (1 / 4, -1 / 32))


@pytest.mark.slow(but=["eager-grad"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_aux_is_intact_and_constant(mode, maybe_jit):
    @ij.implicit_root(cubic, has_aux=True)
    def solve(y0, x):
        copy = jnp.asarray(x)
        return bisect_cubic(y0, x), {"steps": jnp.int32(60), "ok": x > 0, "copy": copy, "calls": 3}

    def total(x):
        y, aux = solve(None, x)
        return y + aux["copy"], aux

    expected = {"steps": 60, "ok": True, "copy": 2.0, "calls": 3}
    with pytest.warns(ij.ImplicitDiffWarning, match="depends on aux"):
        slope, aux = maybe_jit(mode(total, has_aux=True))(2.0)
        curvature, same = maybe_jit(jax.hessian(total, has_aux=True))(2.0)
    assert_close([slope, curvature], [0.25, -0.09375])
    assert aux == same == expected
    assert (aux["steps"].dtype, jnp.result_type(aux["ok"])) == (jnp.int32, bool)


@pytest.mark.slow(but=["eager-jvp-grad"])
@pytest.mark.parametrize(
    ("rule", "mode"), [("jvp", jax.jacfwd), ("jvp", jax.grad), ("vjp", jax.grad)]
)
def test_a_parameter_that_is_not_differentiated_is_not_touched(rule, mode, maybe_jit):
    solve = root_of(lambda y, p, q: y - p - jnp.sqrt(q), lambda p, q: p + jnp.sqrt(q), rule=rule)
    assert maybe_jit(mode(solve))(1.0, jnp.zeros(())) == 1


def coupled_jacobian(y, a, b):
    return (MIXING + b * np.eye(3)) * jnp.cosh(y)


OPTIONS = {
    "dense jacobian": {"jacobian": coupled_jacobian},
    "sparse jacobian": {"jacobian": lambda *xs: BCOO.fromdense(coupled_jacobian(*xs), nse=9)},
    "callable": {"linear_solver": richardson},
    "chunks": {"linear_solver": ij.Dense(chunk_size=2)},
    "no root check": {"root_tol": None},
    "ignore": {"on_failure": "ignore"},
}
exact_hessian = jax.jit(jax.hessian(coupled_exact, 1))


@pytest.mark.slow(but=["ignore-jvp"])
@pytest.mark.parametrize(
    ("option", "rule"),
    [*((option, "jvp") for option in OPTIONS), ("sparse jacobian", "vjp"), ("callable", "vjp")],
)
def test_options_leave_second_derivatives_unchanged(option, rule):
    outer = jax.jacfwd if rule == "jvp" else jax.jacrev
    solve = root_of(coupled, coupled_exact, rule=rule, **OPTIONS[option])
    found = jax.jit(outer(jax.jacrev(solve, 1), 1))(POINT, 0.7)
    assert_close(found, exact_hessian(POINT, 0.7))


def test_the_reverse_rule_saves_only_the_root_and_the_arguments():
    solve = accept(lambda y, x: jnp.exp(y) * jnp.roll(y, 1) - jnp.sin(x), rule="vjp")
    pull = jax.eval_shape(lambda x: jax.vjp(lambda x: solve(jnp.ones(7), x), x)[1], jnp.ones(7))
    assert sum(leaf.size for leaf in jax.tree.leaves(pull)) <= 14


@pytest.mark.slow
def test_empty_leaves_and_batches_are_allowed(maybe_jit):
    solve = root_of(lambda y, x: (y[0] - x, y[1] - 2 * x), lambda x: (jnp.zeros(0), 2 * x))
    assert maybe_jit(jax.grad(lambda x: solve(x)[1]))(1.0) == 2
    assert maybe_jit(jax.vmap(jax.grad(cubic_root())))(jnp.zeros(0)).shape == (0,)
