"""SuperLU factors each matrix once, and its store of factors stays small."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from linear_problems import Cubic, assert_close, matrix, planted

import implicit_jax as ij

N = 40
A = matrix("general", N)
ROWS, COLUMNS = np.nonzero(A)
solve = planted(
    lambda y, x, values: jax.ops.segment_sum(values * y[COLUMNS], ROWS, N) - x,
    linear_solver=ij.Sparse(),
)


def inverse(values):
    return jax.jacrev(solve, argnums=1)(np.zeros(N), np.zeros(N), values)


def matrices(*batch):
    dense = A * np.random.default_rng(0).uniform(0.5, 1.5, (*batch, N, N))
    return dense, dense[..., ROWS, COLUMNS]


@pytest.fixture
def factorisations(monkeypatch):
    calls, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k)
    )
    return calls


@pytest.mark.slow
def test_one_factorisation_serves_all_directions_and_orders(factorisations):
    problem = Cubic(A)
    z_of = problem.solution(linear_solver=ij.Sparse())
    hessian = jax.jit(jax.hessian(lambda x: problem.weights @ z_of(x)))(problem.x)
    assert_close(hessian @ problem.direction, problem.expected("second"))
    assert len(factorisations) == 1


@pytest.mark.slow
def test_a_batch_of_100_matrices_is_as_a_loop(factorisations):
    dense, values = matrices(100)
    assert_close(jax.jit(jax.vmap(inverse))(values), np.linalg.inv(dense))
    assert len(factorisations) == 100


@pytest.mark.slow
def test_nested_batches_share_factors_where_they_share_the_matrix(factorisations):
    dense, values = matrices(2, 3)

    def scaled(scale, values):
        return jax.grad(lambda x: scale * solve(np.zeros(N), x, values).sum())(np.zeros(N))

    nested = jax.vmap(jax.vmap(jax.vmap(scaled, (None, 0)), (0, None)), (None, 1))
    expected = np.einsum("s,abij->bsaj", np.arange(4.0), np.linalg.inv(dense))
    assert_close(jax.jit(nested)(np.arange(4.0), values), expected)
    assert len(factorisations) == 6


@pytest.mark.slow
@pytest.mark.parametrize("steps", [5, 150])
def test_a_scan_is_right_whether_or_not_its_factors_stay_in_the_store(steps, factorisations):
    dense, values = matrices(steps)

    def loss(x):
        return jax.lax.scan(lambda x, v: (4 * solve(np.zeros(N), x, v), None), x, values)[0].sum()

    expected = np.ones(N)
    for a in dense[::-1]:
        expected = 4 * np.linalg.solve(a.T, expected)
    assert_close(jax.jit(jax.grad(loss))(np.zeros(N)), expected)
    assert len(factorisations) == 5 if steps == 5 else steps < len(factorisations) < 2 * steps


@pytest.mark.slow
def test_lost_factors_are_computed_again_once(factorisations):
    dense, values = matrices()
    pull = jax.vjp(lambda x: solve(np.zeros(N), x, values), np.zeros(N))[1]
    jax.jit(lambda: jax.lax.map(inverse, matrices(140)[1]))().block_until_ready()
    factorisations.clear()
    for v in np.eye(N)[:3]:
        assert_close(pull(v)[0], np.linalg.solve(dense.T, v))
    assert len(factorisations) == 1


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's memory counters")
def test_host_memory_is_flat_over_1000_calls():
    ring = planted(
        lambda y, x: 3 * y - jnp.roll(y, 1) - jnp.roll(y, 5) - x, linear_solver=ij.Sparse()
    )
    zero = jnp.zeros(600)
    gradient = jax.jit(jax.grad(lambda x: ring(zero, x).sum()))

    def resident_after(calls):
        for _ in range(calls):
            gradient(zero).block_until_ready()
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    before = resident_after(200)
    # Each factorisation holds over 100 kB, so a leak would be five times this.
    assert resident_after(1000) - before < 20e6
    assert_close(gradient(zero), np.ones(600))
