"""What a training loop is told: one warning for each cause, short messages, and a word on `aux`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import accept, assert_close, cubic

import implicit_jax as ij


def caught_by(action, run):
    with warnings.catch_warnings(record=True, action=action) as caught:
        jax.block_until_ready(run())
    return [str(each.message) for each in caught]


@pytest.mark.slow(but=["jit"])
def test_a_loop_warns_once_for_each_solver_and_cause(maybe_jit):
    first, second = (
        maybe_jit(jax.grad(accept(residual, on_failure="warn"), 1))
        for residual in (cubic, lambda y, x: y**2 - x)
    )

    def loop():
        return [(first(1.0, 9.0 + k), first(np.nan, 9.0), second(1.0, 9.0 + k)) for k in range(4)]

    found = caught_by("default", loop)
    assert sorted("not a root" in text for text in found) == [False, True, True]
    assert len(set(caught_by("always", loop))) == 9
    assert not caught_by("ignore", loop)


def test_a_message_is_short_and_names_what_fits_the_call():
    def message(residual, **options):
        with pytest.raises(ij.ImplicitDiffError) as error:
            jax.grad(accept(residual, **options), 1)(np.float32(1), np.float32(9))
        return str(error.value)

    plain = message(cubic)
    assert "budget=" in plain and len(plain.split()) < 75
    assert "SciPy" not in plain and "random" not in plain
    assert "SciPy" in message(cubic, external=True)
    assert "random numbers" in message(lambda y, x: y - x * jax.random.uniform(jax.random.key(0)))


@ij.implicit_root(cubic, has_aux=True)
def accept_with_misfit(y, x):
    return y, jnp.square(cubic(y, x))


def with_value(**options):
    @ij.implicit_minimum(lambda y, p: jnp.cosh(y - p) + p, has_aux=True, **options)
    def solve(y0, p):
        return p, {"value": 1 + p, "steps": 3, "state": jnp.zeros(2) + p}

    return solve


@pytest.mark.slow(but=["jit-jvp"])
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_a_loss_that_uses_aux_is_warned_of_and_its_gradient_is_unchanged(maybe_jit, rule):
    def loss(p):
        y, aux = jax.vmap(maybe_jit(with_value(rule=rule)))(p, p)
        return jnp.sum(y + aux["value"])

    with pytest.warns(ij.ImplicitDiffWarning, match="depends on aux"):
        assert_close(jax.grad(loss)(np.ones(2)), 1)


@pytest.mark.slow
def test_aux_that_no_gradient_reaches_is_not_warned_of(maybe_jit):
    solve = with_value()

    def carried(p):
        """`aux` is logged, and warms the next start."""

        def step(state, _):
            y, aux = solve(state[0], p)
            return aux["state"], (y, aux["value"])

        ys, values = jax.lax.scan(step, jnp.zeros(2), length=3)[1]
        return ys.mean(), values

    def stopped(p):
        y, aux = solve(p, p)
        return y * jax.lax.stop_gradient(aux["value"]) / 2

    assert_close(maybe_jit(jax.grad(carried, has_aux=True))(1.0)[0], 1)
    assert_close(maybe_jit(jax.grad(stopped))(1.0), 1)
    assert_close(maybe_jit(jax.hessian(stopped))(1.0), 0)
    assert_close(maybe_jit(jax.jacfwd(lambda p: solve(p, p)[1]["value"]))(1.0), 0)
    assert_close(jax.grad(lambda p: with_value(on_failure="ignore")(p, p)[1]["value"])(1.0), 0)


def test_forward_mode_takes_aux_as_a_constant(maybe_jit):
    solve = maybe_jit(accept_with_misfit)
    assert_close(jax.jacfwd(lambda x: solve(1.0, x)[0] + jnp.sqrt(solve(1.0, x)[1]))(2.0), 0.25)
