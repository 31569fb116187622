"""Differences in float32 are right or refused, and healthy functions are never refused."""

import jax
import numpy as np
import pytest

import implicit_jax as ij

f32 = np.float32
both_methods = pytest.mark.parametrize("method", ["central", "forward"])
POINTS = f32([2 * np.pi, 0.3, 1, -2.7, 5.1, 0.02, 40])


def slopes(fn, x, method, mode=jax.jacfwd):
    return np.diag(mode(ij.external_function(fn, method=method))(x))


@both_methods
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("k", [64, 1024])
def test_a_fast_wave(method, mode, k):
    found = slopes(lambda t: np.sin(k * t), POINTS, method, mode)
    np.testing.assert_allclose(found / k, np.cos(k * POINTS.astype(float)), atol=0.01)


@both_methods
@pytest.mark.parametrize(
    ("shape", "slope"),
    [
        (np.tanh, 1 / np.cosh(1) ** 2),
        (lambda u: np.exp(-(u**2)), -2 / np.e),
        (lambda u: 1 / u, -1),
        (np.sqrt, 0.5),
        (np.abs, 1),
        (lambda u: u + np.sin(u), 1 + np.cos(1)),
    ],
)
def test_a_feature_narrower_than_the_textbook_step(method, shape, slope):
    x, width = f32([0.5, 3, 6]), 2.0**-11
    with np.errstate(invalid="ignore"):
        found = slopes(lambda t: shape((t - x) / width + 1), x, method)
    np.testing.assert_allclose(found * width, slope, rtol=0.01)


@both_methods
def test_a_slope_beside_a_large_constant(method):
    found = slopes(lambda t: 1e4 + np.sin(t), POINTS, method)
    np.testing.assert_allclose(found, np.cos(POINTS), atol=0.02)


@both_methods
def test_a_long_tangent(method):
    random = np.random.default_rng(0)
    x, tangent = random.uniform(1, 7, 500).astype(f32), random.uniform(1, 2, 500).astype(f32)
    wave = ij.external_function(lambda t: np.sin(64 * t), method=method)
    found = jax.jvp(wave, (x,), (tangent,))[1]
    np.testing.assert_allclose(found / tangent / 64, np.cos(64 * x.astype(float)), atol=0.01)


@both_methods
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_wave_too_fast_for_any_step_is_refused(method, mode):
    with pytest.raises(ValueError, match=r"too fast for differences in float32.*Use float64"):
        slopes(lambda t: np.sin(1e6 * t), f32([2.7]), method, mode)


@both_methods
def test_zero_slopes_and_pure_rounding_raise_no_alarm(method):
    x = np.random.default_rng(0).uniform(0.2, 7, 20).astype(f32)

    def fn(t):
        d = t - x
        return np.stack([d**2, d**3, np.cos(d), 0.37 * (np.sin(t) ** 2 + np.cos(t) ** 2 - 1)])

    flat = ij.external_function(fn, method=method, result_like=fn(x))
    np.testing.assert_allclose(jax.jacrev(flat)(x), 0, atol=1e-3)
