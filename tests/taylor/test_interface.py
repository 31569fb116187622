"""Arguments, results, transforms of the result, and calls outside `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from taylor_support import nested_jvp, run

import implicit_jax as ij


def test_pytrees_go_in_and_come_out():
    def f(x):
        return {"product": x["a"] * x["b"], "positive": x["b"] > 0, "constant": 2.0}

    x, direction = {"a": 2.0, "b": np.array([1.0, -1.0])}, {"a": 1, "b": np.array([3.0, 0.0])}
    result = ij.derivatives(f, x, order=2, direction=direction)
    np.testing.assert_array_equal(result["product"], [[2, -2], [7, -1], [6, 0]])
    np.testing.assert_array_equal(result["positive"], [[True, False], [False] * 2, [False] * 2])
    np.testing.assert_array_equal(result["constant"], [2, 0, 0])


def test_order_zero_is_the_value():
    np.testing.assert_array_equal(ij.derivatives(jnp.exp, 0.0, order=0), [1])


def test_a_complex_direction_need_not_meet_a_holomorphic_function():
    result = ij.derivatives(lambda z: z * z.conj(), 1 + 2j, order=3, direction=1j)
    np.testing.assert_array_equal(result, [5, 4, 2, 0])


@pytest.mark.slow(but=["jacfwd"])
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_the_result_can_be_vmapped_and_differentiated(transform):
    def f(x):
        return jax.lax.fori_loop(0, 2, lambda _, c: jax.nn.softplus(c) / x, x**3)

    points = np.array([0.6, 1.1])
    ours = run(jax.vmap(transform(lambda x: ij.derivatives(f, x, order=2))), points)
    expected = run(jax.vmap(lambda x: nested_jvp(f, x, 3)[1:]), points)
    np.testing.assert_allclose(ours, expected, rtol=1e-12)


@pytest.mark.parametrize("g", [jnp.sin, jax.nn.softplus])
def test_calls_outside_jit_compile_once_and_see_changed_values(g, caplog):
    scale = np.ones(2)
    first = np.asarray(ij.derivatives(lambda x: scale * g(x), 0.5, order=3))
    scale[:] = 3
    with jax.log_compiles():
        second = ij.derivatives(lambda x: scale * g(x), 0.5, order=3)
    np.testing.assert_allclose(second, 3 * first, rtol=1e-14)
    assert "Compiling" not in caplog.text


def test_python_control_flow_works_outside_jit():
    def f(x):
        while x < 3:
            x = jax.nn.relu(x) * x
        return x

    np.testing.assert_array_equal(ij.derivatives(f, 1.5, order=2), [1.5**4, 13.5, 27])
    assert jax.grad(lambda x: ij.derivatives(f, x, order=2)[2])(1.5) == 36


@pytest.mark.parametrize(
    ("x", "options", "error", "words"),
    [
        (1.0, {"order": -1}, ValueError, "negative"),
        (1.0, {"order": 2.0}, TypeError, "Python integer"),
        (1.0, {"order": 171}, ValueError, "limit of 170 for float64"),
        (np.float32(1), {"order": 35}, ValueError, "limit of 34 for float32"),
        (1, {"order": 2}, TypeError, "floating point"),
        (np.ones(2), {"order": 2}, ValueError, "direction is missing"),
        (np.ones(2), {"order": 2, "direction": np.ones(3)}, ValueError, "shape of x"),
        (np.ones(2), {"order": 2, "direction": (1.0, 1.0)}, ValueError, "structure of x"),
        (1.0, {"order": 2, "direction": 1j}, TypeError, "complex"),
    ],
)
def test_bad_arguments_are_named(x, options, error, words):
    with pytest.raises(error, match=words):
        ij.derivatives(jnp.sin, x, **options)


def test_the_limit_follows_the_dtype_of_the_result_too():
    with pytest.raises(ValueError, match="limit of 34 for float32"):
        ij.derivatives(lambda x: x.astype(np.float32), 1.0, order=35)


def test_a_mutable_array_is_refused():
    def f(x):
        cell = jax.new_ref(0.0)
        cell[...] = x
        return cell[...]

    with pytest.raises(TypeError, match="mutable array"):
        ij.derivatives(f, 1.0, order=1)
