"""The few members of a large batch that need rare work get it, and the others are left alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import POINT, accept, assert_close, coupled, coupled_exact, root_of

import implicit_jax as ij
from implicit_jax._base import across_members
from implicit_jax._base.batching.chunks import rarely
from implicit_jax._base.batching.members import while_any

SIZE = 3 * 4096
FEW = np.array([1, 4, 5000, SIZE - 1])


@pytest.mark.parametrize("shape", [(SIZE,), (8209,), (2, SIZE), (SIZE, 2)], ids=str)
def test_each_result_goes_back_to_its_member(shape):
    x = np.arange(np.prod(shape), dtype=float).reshape(shape)

    def member(x, shared):
        return rarely(x % 3000 == 1, lambda: (shared * x, x > 4000), (-shared, x < 0))

    for _ in shape:
        member = jax.vmap(member, (0, None))
    scaled, large = jax.jit(member)(x, POINT)
    needed = x % 3000 == 1
    np.testing.assert_array_equal(scaled, np.where(needed[..., None], x[..., None] * POINT, -POINT))
    np.testing.assert_array_equal(large, needed & (x > 4000))


@pytest.mark.parametrize("size", [65536, 65537, 2 * 32771], ids=["even", "prime", "twice a prime"])
def test_a_batch_of_any_size_is_taken_in_chunks(size):
    def member(x):
        def count():
            return across_members(1 + 0 * x, jnp.sum) + 0 * x

        return rarely(x >= size - 2, count, -x)

    found = np.array(jax.jit(jax.vmap(member))(np.arange(size, dtype=float)))
    np.testing.assert_array_equal(found[:-2], -np.arange(size - 2))
    assert np.isin(found[-2:], (4096, 4097)).all()


@pytest.mark.parametrize(("entries", "together"), [(0, 64), (128**2, 16), (10**8, 4)])
def test_members_with_larger_matrices_go_in_smaller_chunks(entries, together):
    def member(x):
        return rarely(x >= 0, lambda: across_members(1 + 0 * x, jnp.sum) + 0 * x, -x, entries)

    np.testing.assert_array_equal(jax.jit(jax.vmap(member))(np.arange(64.0)), together)


@pytest.mark.parametrize(("starts", "steps"), [([5, 1, 4], 4), ([5, 7], 0), ([], 0)])
def test_a_loop_advances_all_members_until_none_is_going(starts, steps):
    starts = np.array(starts, int)
    found = jax.vmap(lambda start: while_any(lambda k: k < 5, lambda k: k + 1, start))(starts)
    np.testing.assert_array_equal(found, starts + steps)


def test_rough_roots_are_found_among_exact_ones():
    b = np.linspace(0.5, 1.5, SIZE)
    roots = np.array(jax.vmap(coupled_exact, (None, 0))(POINT, b))
    roots[FEW] += 1e-2
    solve = accept(coupled, root_tol=1.0, derivative_tol=1e-4, on_failure="nan")
    slope = jax.jit(jax.vmap(jax.grad(lambda b, y: solve(y, POINT, b)[0])))(b, roots)
    expected = np.array(jax.vmap(jax.grad(lambda b: coupled_exact(POINT, b)[0]))(b))
    expected[FEW] = np.nan
    assert_close(slope, expected)


@pytest.mark.slow
def test_singular_members_are_found_among_regular_ones():
    def residual(y, x, gap):
        return jnp.array([[1, 2], [3, 6 + gap]]) @ y - x * jnp.array([1.0, 3.0])

    solve = root_of(residual, lambda x, gap: jnp.array([x, 0.0]), on_failure="nan")
    gaps = np.ones(SIZE)
    gaps[FEW] = 1e-15
    slope = jax.jit(jax.vmap(jax.grad(lambda x, gap: solve(x, gap)[0]), (None, 0)))(2.0, gaps)
    assert_close(slope, np.where(gaps == 1, 1, np.nan))


@pytest.mark.slow
def test_newton_damps_the_members_that_start_far_away():
    solve = ij.newton(lambda y, a, b: jnp.arctan(coupled(y, a, b)))
    b = np.linspace(0.5, 1.5, SIZE)
    roots = np.array(jax.vmap(coupled_exact, (None, 0))(POINT, b))
    guesses = roots + 1e-2
    guesses[FEW] += 1.0
    assert_close(jax.jit(jax.vmap(solve, (0, None, 0)))(guesses, POINT, b), roots)
