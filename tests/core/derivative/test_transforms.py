"""Derivatives are unchanged by the transformations around, and inside, a decorated solver."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import (
    CUBIC_DERIVATIVES,
    POINT,
    assert_close,
    bisect,
    bisect_cubic,
    coupled,
    coupled_exact,
    cubic,
    cubic_root,
    root_of,
)
from jax import lax

import implicit_jax as ij

AROUND = {
    "jit": jax.jit,
    "vmap": lambda f: lambda x: jax.vmap(f)(jnp.stack([x, 2 * x])).prod(),
    "scan": lambda f: lambda x: lax.scan(lambda c, _: (f(c) + x, None), x, length=2)[0],
    "cond": lambda f: lambda x: lax.cond(x > 0, f, jnp.sin, x),
    "checkpoint": jax.checkpoint,
}
SECOND_ORDER = {
    "hessian": ("jvp", jax.hessian),
    "forward twice": ("jvp", lambda f: jax.jacfwd(jax.jacfwd(f))),
    "reverse over forward": ("jvp", lambda f: jax.jacrev(jax.jacfwd(f))),
    "reverse twice": ("jvp", lambda f: jax.grad(jax.grad(f))),
    "reverse rule twice": ("vjp", lambda f: jax.grad(jax.grad(f))),
}


def pair_residual(y, x):
    return jnp.stack([y[0] ** 2 + x * y[1] - x - x**3, jnp.log(y[1]) + 2 * jnp.log(y[0] / x**1.5)])


def pair_exact(x):
    return jnp.stack([jnp.sqrt(x), x**2])


@functools.cache
def expected_second_derivative(around):
    return jax.jit(jax.hessian(AROUND[around](lambda x: pair_exact(x).sum())))(0.6)


@pytest.mark.slow(but=["jit-hessian"])
@pytest.mark.parametrize(
    ("around", "modes"),
    # `scan` is where JAX drops custom rules, so it gets every mix.
    [
        *(("scan", modes) for modes in SECOND_ORDER),
        *((around, "hessian") for around in ("jit", "vmap", "cond", "checkpoint")),
        *((around, "reverse rule twice") for around in ("vmap", "cond", "checkpoint")),
        ("jit", "forward twice"),
        ("cond", "reverse over forward"),
        ("checkpoint", "reverse twice"),
    ],
)
def test_second_derivatives_pass_through_transformations(around, modes):
    rule, second = SECOND_ORDER[modes]
    solve = root_of(pair_residual, pair_exact, rule=rule)
    found = jax.jit(second(AROUND[around](lambda x: solve(x).sum())))(0.6)
    assert_close(found, expected_second_derivative(around))


@pytest.mark.slow(but=["vjp-checkpoint"])
@pytest.mark.parametrize("around", ["cond", "checkpoint"])
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_control_flow_works_outside_jit(around, rule):
    assert_close(jax.grad(AROUND[around](cubic_root(rule=rule)))(2.0), 0.25)


def test_a_linearisation_can_be_reused_and_transposed(maybe_jit):
    def products(x):
        push = jax.linearize(cubic_root(), x)[1]
        return push(1.0), push(-4.0), jax.linear_transpose(push, x)(2.0)[0]

    assert_close(maybe_jit(products)(2.0), [0.25, -1.0, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["hessian", "reverse twice", "reverse rule twice"])
def test_implicit_euler_in_a_scan_has_the_right_curvature(modes, maybe_jit):
    rule, second = SECOND_ORDER[modes]

    def residual(y, previous, k):
        return y - previous + 0.1 * k * y

    step = ij.implicit_root(residual, rule=rule)(lambda _, *xs: bisect(lambda y: residual(y, *xs)))

    def final(k):
        return lax.scan(lambda y, _: (step(y, y, k), None), 1.0, length=10)[0]

    assert_close(maybe_jit(second(final))(2.0), 0.12337232026307665)


@pytest.mark.slow(but=["jit-jvp"])
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_a_batched_loss_may_use_one_leaf_of_the_root(rule, maybe_jit):
    solve = root_of(
        lambda y, x: [y["u"] * y["v"] - x**3, y["v"] - x],
        lambda x: {"u": x**2, "v": x},
        rule=rule,
    )
    gradient = maybe_jit(jax.grad(lambda xs: jax.vmap(solve)(xs)["u"].sum()))
    assert_close(gradient(jnp.array([1.0, 3.0])), [2.0, 6.0])


@pytest.mark.slow(but=["jit-jvp"])
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_vmap_over_the_guess_alone_follows_each_branch(rule, maybe_jit):
    solve = ij.implicit_root(lambda y, x: y**2 - x, rule=rule)(lambda y0, x: jnp.sign(y0) * x**0.5)
    roots = functools.partial(jax.vmap(solve, (0, None)), jnp.array([-1.0, 3.0]))
    assert_close(maybe_jit(jax.jacrev(roots))(4.0), [-0.25, 0.25])


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_vmap_under_jit_may_map_a_numpy_constant(rule):
    solve = jax.vmap(root_of(lambda y, x, k: y - k * x, jnp.multiply, rule=rule), (0, None))

    def total(k):
        return solve(POINT, k).sum()

    assert_close(jax.jit(lambda k: (total(k), jax.grad(total)(k)))(2.0), [2, 1])


@pytest.mark.slow
def test_nested_vmaps_may_map_different_arguments_and_axes():
    def gradient(solve):
        grid = jax.vmap(jax.vmap(solve, (1, None)), (None, 0))
        return jax.jit(jax.grad(lambda a, b: jnp.cos(grid(a, b)).sum(), (0, 1)))(
            np.stack([POINT, 2 * POINT], axis=1), np.array([0.2, 0.5, 0.9, 1.1])
        )

    found = gradient(root_of(coupled, coupled_exact))
    chex.assert_trees_all_close(found, gradient(coupled_exact), rtol=1e-10)


INSIDE = {
    "map": lambda y, x: lax.map(lambda power: y**power, jnp.array([3.0, 1.0])).sum() - x,
    "scan": lambda y, x: lax.scan(lambda c, _: (c * y, None), y, length=2)[0] + y - x,
    "cond": lambda y, x: lax.cond(y > 0, cubic, jnp.add, y, x),
    "checkpoint": jax.checkpoint(cubic),
    "solver": lambda y, x: jnp.exp(y) - jnp.exp(cubic_root()(x + cubic(y, x) / 2)),
}


@pytest.mark.slow(but=["eager-checkpoint"])
@pytest.mark.parametrize("inside", INSIDE)
def test_a_residual_may_hold_control_flow_or_another_solver(inside, maybe_jit):
    solve = functools.partial(ij.implicit_root(INSIDE[inside])(bisect_cubic), None)
    both = maybe_jit(lambda x: jax.jvp(jax.grad(solve), (x,), (1.0,)))
    assert_close(both(2.0), CUBIC_DERIVATIVES[:2])


@jax.custom_vjp
def reverse_only_cube(y):
    return lax.stop_gradient(y) ** 3


reverse_only_cube.defvjp(lambda y: (reverse_only_cube(y), y), lambda y, bar: (3 * y**2 * bar,))


def reverse_only_cubic(y, x):
    return reverse_only_cube(y) + y - x


@pytest.mark.slow(but=["eager"])
def test_a_residual_with_only_reverse_rules_needs_the_reverse_rule(maybe_jit):
    def solve(rule):
        return functools.partial(
            ij.implicit_root(reverse_only_cubic, rule=rule)(bisect_cubic), None
        )

    found = maybe_jit(jax.value_and_grad(jax.grad(solve("vjp"))))(2.0)
    assert_close(found, CUBIC_DERIVATIVES[:2])
    with pytest.raises(TypeError, match='rule="vjp"'):
        maybe_jit(jax.grad(solve("jvp")))(2.0)


def test_the_reverse_rule_refuses_forward_mode(maybe_jit):
    with pytest.raises(TypeError, match="forward-mode"):
        maybe_jit(jax.jacfwd(cubic_root(rule="vjp")))(2.0)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_value_and_gradient(self):
        assert_close(self.variant(jax.value_and_grad(cubic_root()))(2.0), (1.0, 0.25))
