"""On a grid, `Auto` iterates where the diagonal dominates, to the accuracy of a factorisation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import assert_close, fails, planted

import implicit_jax as ij
from implicit_jax._linear.host.banded import Banded

SIDE = 15
N, OFFSETS = SIDE**2, (-SIDE, -1, 0, 1, SIDE)
RANDOM = np.random.default_rng(0)
ROOT, V, W = RANDOM.uniform(0.5, 1, (3, N))


def product(bands, y):
    padded = jnp.pad(y, SIDE)
    return sum(b * padded[SIDE + k : SIDE + k + N] for b, k in zip(bands, OFFSETS, strict=True))


def residual(y, x, bands):
    return product(bands, y + y**3 / 10) - x


def grid(radius, weights=(1, 1.5, 0, 1, 1)):
    """Bands whose rows have `radius` times as much off the diagonal as on it."""
    bands = -np.array(weights)[:, None] * RANDOM.uniform(0.9, 1, (5, N))
    bands[2] = np.abs(bands).sum(0) / radius
    return bands


def inverse(bands, root):
    linear = sum(b[:, None] * np.eye(N, k=k) for b, k in zip(bands, OFFSETS, strict=True))
    return np.linalg.inv(linear / bands[2][:, None] * (1 + 0.3 * root**2)) / bands[2]


@functools.partial(jax.jit, static_argnames="on_failure")
def both_modes(root, x, bands, v, w, on_failure="raise"):
    def y_of(x):
        return planted(residual, on_failure=on_failure)(root, x, bands)

    return jax.jvp(y_of, (x,), (v,))[1], jax.vjp(y_of, x)[1](w)[0]


def at_root(bands, v=V, w=W, root=ROOT, dtype=np.float64):
    arrays = (root, residual(root, 0, bands), bands, v, w)
    return both_modes(*(np.asarray(each, dtype) for each in arrays))


@pytest.fixture
def factorisations(monkeypatch):
    calls, make = [], Banded.factor
    monkeypatch.setattr(Banded, "factor", lambda *args: calls.append(1) or make(*args))
    jax.clear_caches()
    return calls


@pytest.mark.slow
def test_only_a_weak_diagonal_or_many_sides_reach_the_host(factorisations):
    rows = 10.0 ** RANDOM.uniform(-15, 15, N)
    for bands, units in ((grid(0.7), 1), (grid(0.5, (1, 3, 0, -2, 1)), rows), (grid(1.05), 1)):
        assert not factorisations
        tangent, cotangent = at_root(units * bands, units * V)
        assert_close(tangent, inverse(bands, ROOT) @ V, 1e-11)
        assert_close(cotangent * units, W @ inverse(bands, ROOT), 1e-11)
    assert len(factorisations) == 2
    bands = grid(0.7)
    found = jax.jacfwd(planted(residual), 1)(ROOT, residual(ROOT, 0, bands), bands)
    assert_close(found, inverse(bands, ROOT), 1e-13)
    assert len(factorisations) == 3


@pytest.mark.slow(but=["0.05", "0.7"])
@pytest.mark.parametrize("radius", [1e-6, 0.05, 0.7])
def test_entries_far_from_a_point_source_keep_their_digits(radius):
    bands, source = grid(radius), np.eye(N)[0]
    tangent, cotangent = at_root(bands, source, source)
    # No term of this inverse cancels, so NumPy has every entry to full precision.
    np.testing.assert_allclose(tangent, inverse(bands, ROOT)[:, 0], rtol=1e-11)
    np.testing.assert_allclose(cotangent, inverse(bands, ROOT)[0], rtol=1e-11)


def test_an_iteration_that_diverges_is_replaced():
    # Flow in random directions puts the spectrum far from where the momentum expects it.
    bands = -(RANDOM.uniform(0, 1, (5, N)) ** 2)
    bands[2] = 0
    bands[2] = -bands.sum(0) / 0.985
    assert_close(at_root(bands, root=0 * ROOT)[0], inverse(bands, 0) @ V, 1e-12)


@pytest.mark.slow
def test_float32_is_right_to_its_own_precision():
    bands = grid(0.7)
    tangent, _ = at_root(bands, dtype=np.float32)
    assert tangent.dtype == np.float32
    assert_close(tangent, inverse(bands, ROOT) @ V, 1e-5)


@pytest.mark.slow
def test_members_go_their_own_ways_and_fail_alone():
    bands = np.stack([grid(0.7), grid(1.05), grid(0.7), grid(0.7), grid(0.7)])
    x = np.stack([residual(ROOT, 0, each) for each in bands])
    bands[2, :, 7], bands[3, 2, 7], x[4, 7] = 0, np.inf, 100
    tangents, cotangents = jax.vmap(lambda x, b: both_modes(ROOT, x, b, V, W, "nan"))(x, bands)
    assert_close(tangents[:2], [inverse(each, ROOT) @ V for each in bands[:2]], 1e-11)
    assert_close(cotangents[:2], [W @ inverse(each, ROOT) for each in bands[:2]], 1e-11)
    assert np.isnan(tangents[2:]).all()
    assert np.isnan(cotangents[2:]).all()


def test_the_root_check_is_settled_by_the_true_step():
    # The bound on the step is several times too large for a checkerboard.
    bands, board = grid(0.7), (-1.0) ** np.arange(N)
    x = residual(ROOT, 0, bands)
    assert np.isfinite(both_modes(ROOT + 1.5e-3 * board, x, bands, V, W)).all()
    with fails("not a root"):
        jax.grad(lambda x: planted(residual)(ROOT + 2.5e-3 * board, x, bands).sum())(x)


@pytest.mark.slow
def test_newton_and_second_derivatives_need_no_factors(factorisations):
    bands, solve = grid(0.7), ij.newton(residual)
    x = residual(ROOT, 0, bands)

    def loss(x):
        y = solve(0.9 * ROOT, x, bands)
        return W @ y, y

    (_, root), (second, _) = jax.jit(lambda: jax.jvp(jax.grad(loss, has_aux=True), (x,), (V,)))()
    moves = inverse(bands, ROOT)
    assert_close(root, ROOT, 1e-12)
    assert_close(second, -(W * 0.6 * ROOT / (1 + 0.3 * ROOT**2) * (moves @ V)) @ moves, 1e-10)
    assert not factorisations


@pytest.mark.slow
def test_a_diagonal_that_barely_dominates_is_not_taken_for_singular():
    # Centred advection at a Courant number of one. Its condition number is under two.
    bands = np.array([-0.25, -0.25, 1 + 4e-16, 0.25, 0.25])[:, None] * np.ones(N)
    assert_close(at_root(bands, root=0 * ROOT)[0], inverse(bands, 0) @ V, 1e-13)


@pytest.mark.slow
def test_factors_that_were_put_off_are_made_once(factorisations):
    bands, zeros = grid(0.8), np.zeros(N)
    pull = jax.vjp(lambda x: planted(residual)(zeros, x, bands), zeros)[1]
    assert not factorisations
    for _ in range(2):
        assert_close(jax.vmap(pull)(np.eye(N))[0], inverse(bands, 0), 1e-13)
    assert len(factorisations) == 1
    kept = ij.factorize(functools.partial(product, bands), like=zeros)
    assert len(factorisations) == 2
    assert_close(ij.implicit_linear(kept, V), inverse(bands, 0) @ V, 1e-13)
    assert len(factorisations) == 2


@pytest.mark.slow
def test_healthy_problems_pass_jaxs_strict_settings():
    bands = grid(1.5)
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        assert_close(
            ij.implicit_linear(functools.partial(product, bands), V), inverse(bands, 0) @ V
        )
        assert_close(ij.newton(lambda y, x: y**3 + y - x)(0.0, 2.0), 1.0)
