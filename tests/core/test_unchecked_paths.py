"""The checks see values that only the solver takes, a NaN from `B`, and single broken entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import accept, assert_close
from linear_problems import fails

import implicit_jax as ij

WAYS = {
    "forward": ("jvp", jax.jacfwd),
    "reverse": ("jvp", jax.jacrev),
    "reverse rule": ("vjp", jax.jacrev),
    "Taylor": ("jvp", lambda f: lambda x: ij.derivatives(f, x, order=2)[1]),
}


def clipped(route, **options):
    """`cap -> min(2, cap)`, from a solver whose residual knows no cap."""
    if route == "argument":
        solve = ij.implicit_root(lambda y, cap: y - 2, **options)(
            lambda _, cap: jnp.minimum(2, cap)
        )
        return lambda cap: solve(0.0, cap)
    decorate = ij.implicit_root(lambda y: y - 2, **options)
    return {
        "keyword": lambda cap: decorate(lambda _, cap: jnp.minimum(2, cap))(0.0, cap=cap),
        "guess": decorate(lambda y0: jnp.minimum(2, y0)),
        "closure": lambda cap: decorate(lambda _: jnp.minimum(2, cap))(0.0),
    }[route]


@pytest.mark.slow(but=["eager-reverse-closure"])
@pytest.mark.parametrize("route", ["argument", "keyword", "guess", "closure"])
@pytest.mark.parametrize("way", WAYS)
def test_a_value_that_only_the_solver_takes_gets_the_root_checked(route, way, maybe_jit):
    rule, mode = WAYS[way]
    slope = maybe_jit(mode(clipped(route, rule=rule)))
    with pytest.raises(RuntimeError, match="not a root"):
        jax.block_until_ready(slope(1.0))
    assert slope(3.0) == 0


def test_such_a_value_follows_the_policy_member_by_member():
    caps = np.array([1.0, 3.0])
    assert_close(jax.vmap(jax.grad(clipped("guess", on_failure="nan")))(caps), [np.nan, 0])
    assert_close(jax.vmap(jax.grad(clipped("guess", on_failure="ignore")))(caps), 0)


def test_an_infinite_tangent_in_the_guess_does_no_harm():
    newton, given = ij.newton(lambda y: y**3 + y - 2), accept(lambda y: y)
    assert jax.grad(lambda t: t + newton(jnp.sqrt(t)))(0.0) == 1
    assert jax.jacfwd(lambda t: t + given(jnp.sqrt(t)))(0.0) == 1


@pytest.mark.slow(but=["eager-reverse"])
@pytest.mark.parametrize("way", ["forward", "reverse", "reverse rule"])
def test_a_nan_from_b_is_reported(way, maybe_jit):
    rule, mode = WAYS[way]
    slope = maybe_jit(mode(accept(lambda y, x: y - jnp.linalg.norm(x), rule=rule), 1))
    with fails("B.* not finite.*norm"):
        jax.block_until_ready(slope(0.0, jnp.zeros(2)))


@pytest.mark.slow
def test_a_nan_from_b_is_reported_only_in_the_mode_that_has_it():
    solve = accept(lambda y, x: y - x - jnp.where(x > 0, jnp.sqrt(x), 0))
    assert jax.jit(jax.jacfwd(solve, 1))(-1.0, -1.0) == 1
    with fails("B.* not finite"):
        jax.jit(jax.grad(solve, 1))(-1.0, -1.0).block_until_ready()


@pytest.mark.slow(but=["jit"])
def test_a_nan_that_the_user_brings_passes_through(maybe_jit):
    def root(x):
        return accept(lambda y, x: 2 * y - x)(1.0, x)

    assert np.isinf(maybe_jit(lambda: jax.jvp(root, (2.0,), (np.inf,))[1])())
    assert np.isnan(maybe_jit(lambda: jax.vjp(root, 2.0)[1](np.nan)[0])())


@pytest.mark.slow(but=["3-vjp-nan"])
@pytest.mark.parametrize("policy", ["raise", "nan"])
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
@pytest.mark.parametrize("size", [3, 40])
def test_a_masked_entry_of_an_elementwise_root_spoils_no_other(size, rule, policy):
    solve = accept(lambda y, p, k: k * y**2 - p, rule=rule, on_failure=policy)
    p = np.r_[-1.0, np.full(size - 1, 8.0)]

    def loss(p, k, masked=True):
        y = solve(jax.lax.stop_gradient(jnp.sqrt(p / k)) + 1e-9, p, k)
        return jnp.where(jnp.isfinite(y) | (not masked), y, 0).sum()

    by_p, by_k = jax.jit(jax.grad(loss, (0, 1)))(p, 2.0)
    assert_close(by_p, (p > 0) / 8, rtol=1e-8)
    assert_close(by_k, -0.5 * (size - 1), rtol=1e-8)
    if policy == "raise":
        with fails("not finite"):
            jax.grad(loss)(p, 2.0, False)
    else:
        assert_close(jax.grad(loss)(p, 2.0, False), np.where(p > 0, 1 / 8, np.nan), rtol=1e-8)


@pytest.mark.slow
def test_a_broken_entry_does_not_excuse_the_others():
    solve = accept(lambda y, p: y**2 - p)
    with fails("not a root"):
        jax.grad(lambda p: solve(np.array([np.nan, 2, 3]), p)[1])(np.full(3, 4.0))
