"""Differences and the complex step find the derivative whatever the size of the argument."""

import math
from warnings import catch_warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import implicit_jax as ij

TOLERANCE = {"forward": 1e-5, "central": 1e-7, "complex": 1e-13}
every_method = pytest.mark.parametrize("method", TOLERANCE)


@pytest.mark.slow(but=["exp-exp-1e-15-forward"])
@every_method
@pytest.mark.parametrize("unit", [1e-15, 1e-12, 1e-9, 1e-4, 1.0, 1e4, 1e12])
@pytest.mark.parametrize(
    ("shape", "slope"),
    [
        (np.exp, np.exp),
        (np.sin, np.cos),
        (lambda u: u**3 + u, lambda u: 3 * u**2 + 1),
        (lambda u: u + u / (1 + u), lambda u: 1 + 1 / (1 + u) ** 2),
        (lambda u: np.exp(-((u - 1) ** 2)), lambda u: 2 * (1 - u) * np.exp(-((u - 1) ** 2))),
    ],
)
def test_units_do_not_matter(method, unit, shape, slope):
    f = ij.external_function(lambda x: shape(x / unit), method=method)
    u = np.array([0.0, 0.7, -0.4, 2.5])
    found = jnp.diag(jax.jacrev(f)(u * unit))
    np.testing.assert_allclose(found * unit, slope(u), rtol=TOLERANCE[method])


@every_method
@pytest.mark.parametrize("x", [0.0, 1e-300, 1e-17, -3e-16, 1e-12, 1e-8, -1e-4])
def test_a_zero_spoilt_by_rounding_is_not_taken_for_a_small_unit(method, x):
    def fn(x):
        return np.array([x + (np.exp(x) - 1), x, np.cos(x), 5 + 0 * x, (100 + x) - 100])

    found = jax.jacfwd(ij.external_function(fn, result_like=np.zeros(5), method=method))(x)
    np.testing.assert_allclose(found, [1 + np.exp(x), 1, -np.sin(x), 0, 1], atol=1e-7)


def test_a_large_offset_is_not_taken_for_a_large_unit():
    np.testing.assert_allclose(jax.grad(ij.external_function(np.sin))(1e6), np.cos(1e6), rtol=1e-7)


def test_steps_stay_in_the_domain_and_short_of_kinks():
    def slope(fn, x):
        return jax.grad(ij.external_function(fn))(x)

    np.testing.assert_allclose(slope(math.log, 1e-20), 1e20, rtol=1e-8)
    np.testing.assert_allclose(slope(lambda x: math.exp(1e9 * x), 1e-9), 1e9 * np.e, rtol=1e-8)
    assert slope(lambda x: max(x, 0.0), -1e-9) == 0
    assert slope(lambda x: max(x - 2e-9, 0.0), 1e-9) == 0
    assert slope(lambda x: 1 + np.round(x), 0.0) == 0


@pytest.mark.parametrize(
    ("method", "rtol"), [("forward", 3e-3), ("central", 1e-3), ("complex", 1e-6)]
)
def test_float32_gets_steps_of_its_own(method, rtol):
    x = np.array([0, 1e-8, 1e-3, 0.5, -1.2, 20], np.float32)
    found = jnp.diag(jax.jacfwd(ij.external_function(np.exp, method=method))(x))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, np.exp(x), rtol=rtol)


def test_steps_follow_a_function_that_returns_less_precision():
    f = ij.external_function(lambda x: np.exp(x.astype(np.float32)))
    np.testing.assert_allclose(jax.grad(f)(0.7), np.exp(0.7), rtol=1e-4)


@pytest.mark.slow(but=["complex"])
@every_method
def test_a_long_tangent_takes_few_evaluations_and_suits_every_entry(method):
    random = np.random.default_rng(0)
    unit = np.repeat([1e-9, 1.0, 1e6], 10_000)
    u, tangent = random.uniform(-1, 1, unit.size), random.normal(size=unit.size)
    u[::100] = 0
    calls = []

    def fn(x):
        calls.append(None)
        return np.exp(x / unit)

    found = jax.jvp(ij.external_function(fn, method=method), (u * unit,), (tangent,))[1]
    np.testing.assert_allclose(found, np.exp(u) * tangent / unit, rtol=10 * TOLERANCE[method])
    assert len(calls) < unit.size / 10


def through_a_real_buffer(x):
    out = np.zeros(x.shape)
    out[:] = x**2
    return out


@pytest.mark.slow(but=["error-absolute"])
@pytest.mark.parametrize(
    "fn",
    [
        np.abs,
        through_a_real_buffer,
        lambda x: x**2 + 1e-3 * np.abs(x),
        lambda x: x / np.linalg.norm(x),
        lambda x: x * float(x[0]),
        lambda x: x * x.conj(),
        lambda x: np.arctan2(x, 1.0),
    ],
)
@pytest.mark.parametrize("warnings", ["error", "ignore"])
def test_a_dropped_imaginary_part_is_reported(fn, warnings):
    f = ij.external_function(fn, method="complex")
    with catch_warnings(action=warnings):
        for mode in (jax.jacfwd, jax.jacrev):
            with pytest.raises((TypeError, ValueError), match="imaginary part"):
                mode(f)(np.array([0.5, -1.5]))


def test_the_complex_step_refuses_complex_arguments():
    with pytest.raises(TypeError, match="needs real arguments"):
        jax.jvp(ij.external_function(np.exp, method="complex"), (1j,), (1j,))


def test_cancellation_in_a_stencil_is_not_taken_for_a_dropped_imaginary_part():
    def fn(x):
        return 1e6 * (np.roll(x, 1) - 2 * x + np.roll(x, -1)) + x**2

    x = np.sin(np.linspace(0, 2 * np.pi, 20_000))
    found = jax.jvp(ij.external_function(fn, method="complex"), (x,), (np.ones_like(x),))[1]
    np.testing.assert_allclose(found, 2 * x, atol=1e-8)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-6), (np.float32, 1e-2)])
def test_sums_that_swallow_small_entries_keep_their_slopes(dtype, atol):
    random = np.random.default_rng(0)

    def fn(x, matrix, xp=np):
        return xp.tanh(matrix @ x) + xp.exp(x) - 1 + x * xp.roll(x, 1)

    found = jax.jit(jax.jacfwd(ij.external_function(fn)))
    expected = jax.jit(jax.jacfwd(lambda *args: fn(*args, jnp)))
    for _ in range(40):
        x = random.normal(size=4) * random.choice([1, 1e-3, 1e-9, 1e-17, 0], 4)
        args = x.astype(dtype), random.normal(size=(4, 4)).astype(dtype) / 2
        np.testing.assert_allclose(found(*args), expected(*args), atol=atol)
