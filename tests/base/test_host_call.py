"""`host_call` gives NumPy code the same view of its operands under every transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.interpreters import mlir

from implicit_jax._base.host.calls import host_call


def scaled_sums(x, scale):
    return host_call(lambda x, scale: [scale * np.cumsum(x)], [x], x, scale)[0]


def test_concrete_calls_compile_nothing(caplog):
    x = jnp.arange(24.0).reshape(2, 3, 4)
    mapped = jax.vmap(jax.vmap(scaled_sums, (0, None)), (0, None))
    with jax.log_compiles():
        result = mapped(x, 2.0)
    assert not caplog.records
    np.testing.assert_array_equal(result, 2 * np.cumsum(x, axis=2))


def test_an_exception_is_unchanged_outside_jit_and_quoted_inside():
    def fail(x):
        raise KeyError("no such mesh")

    call = jax.vmap(lambda x: host_call(fail, [x], x)[0])
    with pytest.raises(KeyError, match="no such mesh"):
        call(jnp.ones(2))
    with pytest.raises(jax.errors.JaxRuntimeError, match="no such mesh"):
        jax.jit(call)(jnp.ones(2)).block_until_ready()
    assert jax.jit(scaled_sums)(jnp.ones(1), 3.0) == 3


def test_a_wrong_shape_is_not_broadcast(maybe_jit):
    with pytest.raises(Exception, match="returned the shapes"):
        maybe_jit(lambda x: host_call(lambda x: [1.0], [x], x))(jnp.ones(3))[0].block_until_ready()


def test_operands_are_copies_that_may_be_changed(maybe_jit):
    def double_in_place(x):
        assert type(x) is np.ndarray
        x *= 2
        return [x]

    for x in (np.ones(3), jnp.ones(3), np.array(1.0)):
        result = maybe_jit(lambda x: host_call(double_in_place, [x], x)[0])(x)
        np.testing.assert_array_equal(result, 2)
        np.testing.assert_array_equal(x, 1)


def test_nested_vmaps_may_map_any_axes(maybe_jit):
    x, scale = np.arange(24.0).reshape(4, 2, 3), np.array([1.0, -2.0])
    mapped = jax.vmap(jax.vmap(scaled_sums, (1, 0)), (2, None))
    expected = (np.cumsum(x, axis=0) * scale[:, None]).T
    np.testing.assert_array_equal(maybe_jit(mapped)(x, scale), expected)
    assert maybe_jit(mapped)(x[..., :0], scale).shape == (0, 2, 4)


def test_a_vectorized_function_runs_once_with_an_axis_per_vmap(maybe_jit):
    shapes = []

    def add(a, b):
        shapes.append((a.shape, b.shape))
        return [a + b]

    def call(a, b):
        return host_call(add, [a], a, b, vectorized=True)[0]

    a, b = np.arange(8.0).reshape(4, 2), np.arange(12.0).reshape(3, 4)
    result = maybe_jit(jax.vmap(jax.vmap(call, (None, 0)), (1, None)))(a, b)
    np.testing.assert_array_equal(result, a.T[:, None] + b)
    assert shapes == [((2, 1, 4), (1, 3, 4))]


def test_it_is_pure_inside_control_flow():
    def step(x, double):
        return jax.lax.cond(double, lambda: scaled_sums(x, 2.0), lambda: x), None

    def run(x):
        x = jax.lax.scan(jax.checkpoint(step), x, jnp.array([True, False]))[0]
        return jax.lax.while_loop(lambda x: x[0] < 5, lambda x: scaled_sums(x, 3.0), x)

    assert not jax.make_jaxpr(run)(jnp.ones(2)).effects
    np.testing.assert_array_equal(jax.jit(run)(jnp.ones(2)), [6, 18])


def test_it_may_be_used_by_a_lowering_rule():
    primitive = core.Primitive("sums")
    primitive.def_abstract_eval(lambda x: x)
    rule = mlir.lower_fun(lambda x: scaled_sums(x, 2.0), multiple_results=False)
    mlir.register_lowering(primitive, rule)
    twice = jax.jit(lambda x: primitive.bind(scaled_sums(primitive.bind(x), -1.0)))
    np.testing.assert_array_equal(twice(jnp.ones(2)), [-4, -16])


@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_sharded_operands_arrive_whole_except_under_shard_map(axis_type):
    mesh = jax.make_mesh((4,), ("i",), axis_types=(axis_type,))
    x = jax.device_put(np.ones(8), jax.NamedSharding(mesh, jax.P("i")))
    rows = jax.device_put(np.ones((4, 2)), jax.NamedSharding(mesh, jax.P("i")))

    def local(x):
        # A loop's carry has to keep its varying axes.
        return jax.lax.fori_loop(0, 2, lambda _, x: scaled_sums(x, 1.0), x)

    per_device = jax.shard_map(local, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    np.testing.assert_array_equal(jax.jit(scaled_sums)(x, 1.0), np.arange(1, 9))
    with jax.set_mesh(mesh):
        whole, shards = jax.jit(scaled_sums)(x, 1.0), jax.jit(per_device)(x)
        mapped = jax.jit(jax.vmap(lambda row: row + scaled_sums(row, 1.0)))(rows)
    np.testing.assert_array_equal(whole, np.arange(1, 9))
    np.testing.assert_array_equal(shards, [1, 3] * 4)
    np.testing.assert_array_equal(mapped, [[2, 3]] * 4)


def test_results_take_the_declared_dtype(maybe_jit):
    like = [jax.ShapeDtypeStruct((), np.float32), jax.ShapeDtypeStruct((), bool)]
    results = maybe_jit(lambda: host_call(lambda: [0.5, 1], like))()
    assert [(x.dtype, x.item()) for x in results] == [(np.float32, 0.5), (bool, True)]
