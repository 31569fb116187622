"""A solver inside a residual is checked at the outer root, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import accept, assert_close
from linear_problems import fails

import implicit_jax as ij
from benchmarks.harness import kernel_count

square_root = ij.newton(lambda z, q: z**2 - q)
WRAPPERS = {
    "plain": lambda q: square_root(1.0, q),
    "jit": jax.jit(lambda q: square_root(1.0, q)),
    "batch": lambda q: jax.vmap(square_root, (None, 0))(1.0, q * np.array([1, 4.0])).sum() / 3,
    "loop": lambda q: jax.lax.map(lambda q: square_root(1.0, q), q[None])[0],
}


@pytest.mark.slow(but=["plain"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_failure_at_a_rejected_trial_is_none(wrapper):
    """From 9, the first full step lands at a negative `y`, which has no square root."""
    solve = ij.newton(lambda y, p: WRAPPERS[wrapper](y) - p**2)
    value, slope = jax.jit(jax.value_and_grad(solve, 1))(9.0, 0.5)
    assert_close([value, slope], [0.5**4, 4 * 0.5**3])


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", ["plain", "loop"])
def test_an_inner_failure_at_the_outer_root_is_told_in_its_own_words(wrapper):
    solve = jax.jit(ij.newton(lambda y, p: y - WRAPPERS[wrapper](p), on_failure="nan"))
    with fails(r"newton\(<lambda>\): Newton's method did not converge"):
        solve(0.0, -4.0).block_until_ready()
    assert_close(solve(0.0, 4.0), 2)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["y", "p"])
def test_an_inner_root_that_is_repeated_or_no_root_is_reported(through):
    def residual(inner):
        return lambda y, p: y - p + inner(y if through == "y" else p)

    double = ij.newton(lambda z, q: (z - 1) ** 2 - q**2)
    with fails("inaccurate|singular"):
        jax.grad(accept(residual(lambda q: double(2.0, q) - 1)), 1)(0.0, 0.0)
    wrong = accept(lambda z, q: z - q - 1)
    with fails("not a root"):
        jax.grad(ij.newton(residual(lambda q: wrong(0.0, q))), 1)(0.0, 0.0)


@pytest.mark.slow
def test_second_and_fifth_derivatives_pass_through_both_solvers():
    def root(p):
        return ij.newton(lambda y, p: square_root(1.0, y) - jnp.exp(p))(1.0, p)

    assert_close(jax.jit(jax.hessian(root))(0.3), 4 * np.exp(0.6))
    assert_close(ij.derivatives(root, 0.3, order=5), 2.0 ** np.arange(6) * np.exp(0.6))


@pytest.mark.slow
def test_each_unrolled_stage_adds_a_modest_number_of_kernels():
    def kernels(stages):
        def residual(y, p):
            for _ in range(stages):
                y = square_root(1.0, y + p)
            return y - 2 * p

        return kernel_count(jax.jit(jax.grad(ij.newton(residual), 1)).lower(1.0, 1.0).compile())

    assert 0 < kernels(3) - kernels(1) < 2 * 150
