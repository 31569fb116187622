"""The shortcuts that make the direct solvers fast give the answers of the plain ways."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import assert_close, choice, planted

import implicit_jax as ij
from implicit_jax._linear.direct.columns import all_columns

RANDOM = np.random.default_rng(0)
W, D = RANDOM.normal(size=(6, 6)), RANDOM.normal(size=6)
MAPS = {
    "scaled product": lambda v: D * v - W @ (v / D),
    "product on the right": lambda v: jnp.where(D > 0, v, 0) @ W[:, :4],
    "stacked product": lambda v: jnp.einsum("aib,i->ab", W.reshape(2, 6, 3), v).ravel(),
    "reshaped": lambda v: (W[:2, :2] @ (v.reshape(2, 3) * D[:3][None])).T.ravel(),
    "moved and summed": lambda v: jax.jit(jnp.cumsum)(jnp.roll(v, 1)) * v.size + v.sum() * D + v,
    "zero": lambda v: jnp.zeros(3),
}


@pytest.mark.slow(but=["product on the right"])
@pytest.mark.parametrize("name", MAPS)
def test_all_columns_are_the_images_of_the_unit_vectors(name):
    expected = np.array([MAPS[name](unit) for unit in np.eye(6)])
    chex.assert_trees_all_close(all_columns(MAPS[name], 6, np.float64), expected, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("n", [7, 20])
def test_a_batch_that_lapack_takes_in_chunks_is_as_a_loop(n):
    matrices = np.roll(4 * np.eye(n), 1, axis=0) + RANDOM.uniform(-1, 1, (1200, n, n)) / n**0.5
    solve = planted(lambda y, x, a: a @ y - x, linear_solver=ij.Dense())

    def both_modes(a):
        return [mode(solve, 1)(np.zeros(n), np.zeros(n), a) for mode in (jax.jacfwd, jax.jacrev)]

    for inverses in jax.jit(jax.vmap(both_modes))(matrices):
        assert_close(inverses, np.linalg.inv(matrices))


N, OFFSETS = 240, (-5, -1, 0, 2)
banded = planted(
    lambda y, x, bands: (
        sum(b * jnp.pad(y, 5)[5 + k : 5 + k + N] for b, k in zip(bands, OFFSETS, strict=True)) - x
    ),
    on_failure="nan",
)


@pytest.mark.slow
def test_a_narrow_band_is_solved_with_pivoting_in_any_units_and_fails_if_singular():
    bands = RANDOM.uniform(0.1, 0.3, (3, 4, N))
    # Rows pair up through the outer bands, and the diagonal is tiny.
    bands[:, 1, 1::3] = bands[:, 1, 2::3] = bands[:, 3, ::3] = 4
    bands[:, 2] *= 1e-12
    bands[1] *= np.logspace(-10, 10, N)
    bands[2, :, 100] = 0
    dense = sum(bands[:2, i, :, None] * np.eye(N, k=k) for i, k in enumerate(OFFSETS))
    zeros = np.zeros(N)

    def both_modes(bands):
        return [mode(banded, 1)(zeros, zeros, bands) for mode in (jax.jacfwd, jax.jacrev)]

    for inverses in jax.jit(jax.vmap(both_modes))(bands):
        assert_close(inverses[:2] @ dense, np.broadcast_to(np.eye(N), dense.shape))
        assert np.isnan(inverses[2]).all()
    assert "banded LU" in ij.diagnose(banded, zeros, zeros, bands[0]).linear_solver


def test_auto_takes_a_single_block_for_dense():
    assert choice(lambda y: y + y.sum(), np.zeros(50)).startswith("Dense")


def test_a_pullback_keeps_the_numpy_arrays_that_it_was_made_with():
    a = np.array([2.0, 4.0])
    pull = jax.vjp(lambda x: planted(lambda y, x: a * y - x)(np.zeros(2), x), np.zeros(2))[1]
    a[:] = 8
    assert_close(pull(np.ones(2))[0], [0.5, 0.25])


@pytest.mark.slow
def test_a_linearisation_made_outside_jit_can_be_transformed():
    solve = planted(lambda y, x: W @ y - x)
    push = jax.linearize(lambda x: solve(np.zeros(6), x), np.zeros(6))[1]
    for transform in (jax.jacfwd, jax.jacrev):
        assert_close(jax.jit(transform(push))(D), np.linalg.inv(W))
    assert_close(jax.vmap(push)(W.T), np.eye(6))
