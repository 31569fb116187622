"""Index arithmetic is followed on the host, and gives what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from implicit_jax._structure import jacobian_pattern

SIZE = 31
VALUES = np.array([5, -7, 0, 12, -1, 3, 3, 8], np.int32)
ARITHMETIC = {
    "division": lambda i: i // 3 + lax.div(i, np.int32(-2)) * lax.rem(i, np.int32(5)),
    "overflow": lambda i: (i.astype(np.int8) * np.int8(100)).astype(np.uint8),
    "bits": lambda i: (i << 2) ^ (~i & 6) | (i >> 1),
    "comparisons": lambda i: jnp.select([i < 0, i == 3, i >= 8], [abs(i), i**2, -i], jnp.sign(i)),
    "running": lambda i: jnp.cumsum(i) + lax.cummax(i, reverse=True) + i.min() + (i > 9).any(),
    "sorting": lambda i: jnp.argsort(i) + 2 * jnp.sort(i) + jnp.argmax(i),
    "search": lambda i: jnp.searchsorted(jnp.sort(i), jnp.arange(6)),
    "scatter": lambda i: i.at[i].add(i).at[i[::-1]].max(i, mode="clip").at[2:4].set(9),
    "gather": lambda i: i.at[i].get(mode="fill", fill_value=4) + i[i] + jnp.clip(i, 1, 4),
    "windows": lambda i: lax.dynamic_update_slice(i, lax.dynamic_slice(i, [i[3]], [2]), [i[5]]),
    "nonzero": lambda i: jnp.nonzero(i > 0, size=6)[0],
    "product": lambda i: (i.reshape(2, 4) @ i.reshape(4, 2)).ravel(),
    "scan": lambda i: lax.scan(lambda c, x: (c + x, c), i[0], i)[1],
}


@pytest.mark.parametrize("name", ARITHMETIC)
def test_indices_computed_from_known_integers_are_exact(name):
    def indices(i):
        return ARITHMETIC[name](i).astype(int) % SIZE

    state = [jax.ShapeDtypeStruct((SIZE,), float)]
    pattern = jacobian_pattern(lambda y, args: [y[0][indices(*args)]], state, [VALUES])
    np.testing.assert_array_equal(pattern.indices, jax.jit(indices)(VALUES))


def test_unknown_indices_are_dense_along_their_own_axis_only():
    state = [jax.ShapeDtypeStruct((3, 2), float)]
    unknown = jax.ShapeDtypeStruct((3,), int)
    for fn in (lambda y, i: y[i], lambda y, i: jax.ops.segment_sum(y, i, 3)):
        pattern = jacobian_pattern(lambda y, args, fn=fn: [fn(*y, *args)], state, [unknown])
        np.testing.assert_array_equal(pattern.toarray(), np.kron(np.ones((3, 3)), np.eye(2)))


def test_a_random_mask_is_unknown():
    def dropout(y, args):
        return [jnp.where(jax.random.bernoulli(args[0], 0.1, (SIZE,)), y[0], 0)]

    state = [jax.ShapeDtypeStruct((SIZE,), float)]
    assert jacobian_pattern(dropout, state, [jax.typeof(jax.random.key(0))]).nnz == SIZE
