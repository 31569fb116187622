"""Precisions and complex numbers, under both rules."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import MIXING, POINT, assert_close, coupled, coupled_exact, richardson, root_of

import implicit_jax as ij

rules_and_modes = pytest.mark.parametrize(
    ("rule", "mode"), [("jvp", jax.jacfwd), ("jvp", jax.jacrev), ("vjp", jax.jacrev)]
)


def squares(y, x):
    return MIXING.astype(np.float32) @ (y**2 - x)


@pytest.mark.slow(but=["eager-float64-float32-vjp-jacrev"])
@rules_and_modes
@pytest.mark.parametrize(("root", "argument"), [("float32", "float64"), ("float64", "float32")])
def test_the_root_keeps_its_dtype(root, argument, rule, mode, maybe_jit):
    solve = root_of(squares, lambda x: jnp.sqrt(x).astype(root), rule=rule)
    x = np.array([1, 4, 16], argument)
    jacobian, y = maybe_jit(mode(lambda x: (solve(x),) * 2, has_aux=True))(x)
    assert y.dtype == root
    assert jacobian.dtype == (root if mode is jax.jacfwd else argument)
    assert_close(jacobian, np.diag([0.5, 0.25, 0.125]), atol=2e-7)


@pytest.mark.slow
@rules_and_modes
def test_leaves_may_differ_in_precision(rule, mode):
    def exact(x):
        return jnp.float32(x**2), x**3

    solve = root_of(lambda y, x: (y[0] * x - y[1], y[1] - x**3), exact, rule=rule)
    assert_close(jax.jit(mode(solve))(2.0), [4, 12], rtol=1e-6)


@pytest.mark.slow
@rules_and_modes
def test_everything_works_with_x64_off(rule, mode, maybe_jit):
    with jax.enable_x64(False):
        external = ij.implicit_root(squares, external=True, rule=rule)(lambda y0, x: np.sqrt(x))
        for solve in (external, ij.newton(squares, rule=rule)):
            x = np.array([1.0, 4, 16])
            jacobian = maybe_jit(mode(solve, 1))(np.ones(3), x)
            assert jacobian.dtype == np.float32
            assert_close(jacobian, np.diag([0.5, 0.25, 0.125]), atol=1e-6)


@pytest.mark.slow(but=["jvp-jacrev-raise"])
@pytest.mark.parametrize("policy", ["raise", "skip"])
@rules_and_modes
def test_a_solve_may_be_in_double_precision_within_a_program_that_is_not(rule, mode, policy):
    solve = ij.newton(coupled, rule=rule, on_failure=policy)
    expected = jax.jacfwd(coupled_exact, 1)(POINT, 1.0)

    def error(b):
        with jax.enable_x64(True):
            slope = mode(solve, 2)(jnp.zeros(3), POINT, b.astype(np.float64))
            return (slope - np.asarray(expected)).astype(np.float32)

    with jax.enable_x64(False):
        assert np.abs(jax.jit(error)(np.float32(1))).max() < 1e-12


def conjugate_exact(p):
    return (p - 0.3 * jnp.conj(p)) / 0.91


@pytest.mark.slow(but=["eager-vjp"])
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_a_residual_need_not_be_holomorphic(rule, maybe_jit):
    solve = root_of(lambda z, p: z + 0.3 * jnp.conj(z) - p, conjugate_exact, rule=rule)

    def products(fn, p):
        pulled = jax.vjp(fn, p)[1](0.4 - 1.3j)
        return (pulled, jax.jvp(fn, (p,), (2 + 1j,))) if rule == "jvp" else pulled

    found = maybe_jit(lambda p: products(solve, p))(1 + 2j)
    chex.assert_trees_all_close(found, products(conjugate_exact, 1 + 2j), rtol=1e-12)


TWISTED = MIXING + 0.3j * MIXING.T


def mixed_exact(p, t):
    z = jnp.exp(t * p) + jnp.conj(p)
    return z, jnp.sum(jnp.abs(z) ** 2) * t


def mixed_residual(y, p, t):
    error = y[0] - mixed_exact(p, t)[0]
    return y[1] - t * jnp.sum(jnp.abs(y[0]) ** 2), TWISTED @ error + 0.4j * y[1] * jnp.conj(error)


def second_derivatives(fn):
    def loss(p, t):
        z, size = fn(p, t)
        return jnp.imag(z[0] * z[1] ** 2) + size

    def slope(p, t):
        by_p, by_t = jax.grad(loss, (0, 1))(p, t)
        return jnp.imag(by_p @ TWISTED[0]) + by_t

    return jax.jit(jax.value_and_grad(slope, (0, 1)))(POINT + 0.5j, 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_real_and_complex_leaves_mix_to_second_order(rule):
    found = second_derivatives(root_of(mixed_residual, mixed_exact, rule=rule))
    chex.assert_trees_all_close(found, second_derivatives(mixed_exact), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
@pytest.mark.parametrize(
    "options", [{"jacobian": lambda z, p: TWISTED}, {"linear_solver": richardson}]
)
def test_complex_systems_take_a_jacobian_or_a_callable(options, rule):
    inverse = np.linalg.inv(TWISTED)
    solve = root_of(lambda z, p: TWISTED @ z - p, lambda p: inverse @ p, rule=rule, **options)
    assert_close(jax.jit(jax.jacrev(solve, holomorphic=True))(POINT + 1j), inverse)


@pytest.mark.slow
def test_no_jax_setting_is_changed():
    script = (
        "import jax, jax.numpy\n"
        "before = dict(jax.config.values)\n"
        "import implicit_jax as ij\n"
        "jax.grad(ij.newton(lambda y, x: y**2 - x), 1)(1.0, 4.0)\n"
        "assert {name: jax.config.values[name] for name in before} == before\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
