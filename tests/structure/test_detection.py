"""What detection accepts, where it can be called, and when it gives up."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core
from jax.interpreters import mlir
from jax.sharding import Mesh, PartitionSpec as P

from implicit_jax._structure import jacobian_pattern, sparsity

REVERSAL = np.eye(4, dtype=bool)[::-1]


def struct(*shape):
    return jax.ShapeDtypeStruct(shape, float)


def test_pytrees_are_flattened_in_order():
    y = {"b": 1.0, "a": struct(2), "c": np.zeros(0, np.float32)}
    pattern = sparsity(lambda y: (y["a"] * y["b"], 3, {"z": y["a"][1]}, y["c"]), y)
    np.testing.assert_array_equal(pattern.toarray(), [[1, 0, 1], [0, 1, 1], [0, 0, 0], [0, 1, 0]])


def test_a_complex_entry_is_one_column_even_if_not_holomorphic():
    pattern = sparsity(lambda z: z.conj() + z[::-1].imag, np.zeros(4, complex))
    np.testing.assert_array_equal(pattern.toarray(), np.eye(4, dtype=bool) | REVERSAL)


@pytest.mark.parametrize("y", [np.arange(3), 1, "y", jax.ShapeDtypeStruct((2,), bool)])
def test_unknowns_that_are_not_floating_are_refused(y):
    with pytest.raises(TypeError, match="floating-point"):
        sparsity(lambda y: y, y)


def _shard_map(fn):
    mesh = Mesh(np.array(jax.devices()[:1]), ("i",))
    return jax.shard_map(fn, mesh=mesh, in_specs=P("i"), out_specs=P("i"))


@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        lambda f: lambda x: jax.vmap(f)(x[None]),
        lambda f: jax.grad(lambda x: f(x).sum()),
        _shard_map,
        lambda f: jax.jit(_shard_map(f)),
    ],
    ids=["jit", "vmap", "grad", "shard_map", "jit of shard_map"],
)
def test_detection_works_on_tracers_and_leaks_none(transform):
    found = []

    def outer(x):
        # The shift has no NumPy rule, so it is run by XLA in the middle of the trace.
        found.append(sparsity(lambda y: x * y[(6 - 2 * jnp.arange(4)) >> 1], x))
        return x

    with jax.checking_leaks():
        transform(outer)(jnp.ones(4))
    np.testing.assert_array_equal(found[0].toarray(), REVERSAL)


def test_detection_works_inside_a_lowering_rule():
    def count(x):
        return x + sparsity(lambda y: x * y[jnp.arange(4) >> 1], x).indices

    primitive = core.Primitive("count")
    primitive.def_abstract_eval(lambda aval: aval)
    mlir.register_lowering(primitive, mlir.lower_fun(count, multiple_results=False))
    np.testing.assert_array_equal(jax.jit(primitive.bind)(jnp.zeros(4)), [0, 0, 1, 1])


@pytest.mark.parametrize(
    "fn",
    [
        lambda y: y + y.mean(),
        jnp.cumsum,
        jnp.sort,
        lambda y: y.reshape(100, -1) @ jnp.ones((1000, 1000)),
        lambda y: (y[:, None] - y).sum(1),
        lambda y: jnp.convolve(y, jnp.ones(5000)),
        lambda y: lax.scan(lambda c, x: (c + x, c), 0.0, y)[1],
    ],
    ids=["mean", "cumsum", "sort", "matmul", "pairs", "convolution", "scan"],
)
def test_a_large_pattern_is_given_up_before_it_is_allocated(fn):
    tracemalloc.start()
    try:
        pattern = jacobian_pattern(
            lambda y, _: [fn(*y)], [struct(10**5)], [], max_entries=5 * 10**7
        )
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert pattern is None
    assert peak < 2 * 10**7


def test_the_limit_counts_distinct_entries():
    def smooth_twice(y, _):
        return [jnp.convolve(jnp.convolve(y[0], np.ones(9), "same"), np.ones(9), "same")]

    entries = 17 * 5000 - 8 * 9
    assert jacobian_pattern(smooth_twice, [struct(5000)], [], max_entries=entries).nnz == entries
    assert jacobian_pattern(smooth_twice, [struct(5000)], [], max_entries=entries - 1) is None


def test_a_dense_value_that_is_never_used_does_not_count():
    fn = jax.jit(lambda y: (y**2, y + y.mean()))
    assert sparsity(lambda y: fn(y)[0], struct(10**5)).nnz == 10**5


def test_sparsity_states_its_limit():
    with pytest.raises(ValueError, match="100,000,000 entries"):
        sparsity(lambda y: y - y.mean(), struct(10**6))


def test_a_long_map_is_read_at_once():
    assert sparsity(lambda y: lax.map(jnp.cumsum, y), struct(10**5, 2)).nnz == 3 * 10**5
