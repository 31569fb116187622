"""Functions of a vector of 12 entries, and an independent way to find their Jacobians' nonzeros."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import sparse

SIZE = 12
RNG = np.random.default_rng(0)
INDICES = np.array([3, 3, 0, 11, 7, -2, 5])
OUTSIDE = np.array([1, 14, -20, 4, 12])
MASK = RNG.random(SIZE) < 0.5
SPARSE = (RNG.random((9, SIZE)) < 0.25) * RNG.normal(size=(9, SIZE))
BCOO, BCSR = sparse.BCOO.fromdense(SPARSE), sparse.BCSR.fromdense(SPARSE)
BLOCKS = sparse.BCOO.fromdense(
    np.einsum("bi,j->bij", [[1, 0], [0, 0], [1, 1]], [1.0, 2.0]), n_batch=1, n_dense=1
)


def nonzeros(fn, points=1, size=SIZE, mode=jax.jacfwd):
    """Where the dense Jacobian is nonzero, at any of several random points."""
    ys = np.random.default_rng(1).normal(size=(points, size))
    jacobian = jax.jit(mode(lambda y: fn(y).ravel()))
    return np.any([np.asarray(jacobian(y)) != 0 for y in ys], axis=0)


def weights(*shape):
    return np.random.default_rng(2).uniform(1, 2, shape)


def _blocks(y):
    return weights(4, 3, 3) + 5 * np.eye(3) + jnp.sin(y.reshape(4, 3, 1))


def _convolve(y, kernel, **options):
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(y, kernel, dimension_numbers=layout, **options)


def _relax(i, y):
    return y.at[i].set(y[i - 1] * y[i + 1])


# The detected pattern is that of the Jacobian at a random point.
EXACT = {
    "elementwise": lambda y: jnp.tanh(y) * y**3 / (2 + jnp.cos(y)),
    "complex": lambda y: jnp.abs(lax.complex(y[:6], y[6:]).conj() ** 2),
    "broadcast": lambda y: y[:3, None] * y[None, 8:] + y[5],
    "transpose": lambda y: y.reshape(2, 3, 2).transpose(2, 0, 1),
    "reshape with axes": lambda y: lax.reshape(y.reshape(3, 4), (2, 6), (1, 0)),
    "strided slice": lambda y: y[10:1:-3] + y[1:8:3],
    "pad": lambda y: lax.pad(y.reshape(3, 4), y[0], [(-1, 2, 1), (2, -3, 2)]),
    "pad modes": lambda y: jnp.pad(y, 2, "reflect") + jnp.pad(y, (3, 1), "edge"),
    "roll": lambda y: jnp.roll(y.reshape(3, 4), (1, -1), (0, 1)),
    "roll by an array": lambda y: jnp.roll(y, jnp.asarray(-17)),
    "concatenate": lambda y: jnp.concatenate([y[8:], jnp.ones(2), y[:0], y[:3]]),
    "split and stack": lambda y: jnp.stack(jnp.split(y, 3)[::-1], 1),
    "unstack": lambda y: jnp.unstack(y.reshape(3, 4), axis=1)[2],
    "tile": lambda y: jnp.tile(y.reshape(3, 4), (2, 1, 2)),
    "repeat": lambda y: jnp.repeat(y[:4], jnp.array([2, 0, 3, 1]), total_repeat_length=6),
    "gather": lambda y: y[INDICES],
    "gather of rows": lambda y: y.reshape(2, 3, 2)[:, np.array([[2], [0]]), ::-1],
    "gather that fills": lambda y: y.at[OUTSIDE].get(mode="fill", fill_value=1.0),
    "gather that clips": lambda y: y.at[OUTSIDE].get(mode="clip"),
    "gather out of bounds": lambda y: y[OUTSIDE],
    "batched gather": lambda y: jnp.take_along_axis(y.reshape(3, 4), INDICES[:3, None], 1),
    "batched windows": lambda y: jax.vmap(lambda v, i: lax.dynamic_slice(v, [i], [2]))(
        y.reshape(3, 4), np.array([1, 9, 0])
    ),
    "set": lambda y: y.at[INDICES[1:]].set(y[:6] ** 2),
    "set that drops": lambda y: y.at[OUTSIDE].set(y[5:10], mode="drop"),
    "set a border": lambda y: y.reshape(3, 4).at[0].set(0.0).at[:, -1].set(y[:3]),
    "add that clips": lambda y: y.at[OUTSIDE].add(y[5:10], mode="clip"),
    "subtract": lambda y: y.at[INDICES].subtract(2 * y[:7]),
    "multiply": lambda y: y.at[INDICES[1:]].multiply(y[:6], unique_indices=True),
    "segment_sum": lambda y: jax.ops.segment_sum(y, np.arange(SIZE) % 5 - 1, 3),
    "dynamic slices": lambda y: lax.dynamic_update_slice(y, lax.dynamic_slice(y, [20], [3]), [2]),
    "sum": lambda y: y.reshape(2, 3, 2).sum((0, 2)),
    "product": lambda y: y.reshape(4, 3).prod(1),
    "softmax": lambda y: jax.nn.softmax(y.reshape(3, 4)),
    "cumsum": lambda y: lax.cumsum(y.reshape(4, 3), 0, reverse=True),
    "cumprod": lambda y: jnp.cumprod(y.reshape(2, 6), 1),
    "convolve": lambda y: jnp.convolve(y, weights(3), "same"),
    "grouped convolution": lambda y: _convolve(
        y.reshape(1, 3, 2, 2),
        weights(2, 2, 1, 4),
        window_strides=(2, 1),
        padding=[(1, 2), (2, -1)],
        lhs_dilation=(1, 2),
        rhs_dilation=(2, 1),
        feature_group_count=2,
    ),
    "unknown kernel": lambda y: _convolve(
        weights(2, 3, 3, 1), y.reshape(2, 2, 1, 3), window_strides=(1, 1), padding="VALID"
    ),
    "pooling": lambda y: lax.reduce_window(y.reshape(3, 4), 0.0, lax.add, (2, 2), (1, 2), "SAME"),
    "matrix products": lambda y: weights(2, 3) @ y.reshape(3, 4) + y[:6].reshape(2, 3)[:, :1],
    "batched product": lambda y: jnp.einsum("ibk,kbj->bji", *[y.reshape(2, 3, 2)] * 2),
    "product with eye": lambda y: (jnp.eye(3) - jnp.eye(3, k=1) / 2) @ y.reshape(3, 4) @ jnp.tri(4),
    "BCOO": lambda y: BCOO @ y,
    "BCOO on the right": lambda y: y[:9] @ BCOO,
    "BCOO of unknowns": lambda y: sparse.BCOO((y[:5], BCOO.indices[:5]), shape=BCOO.shape) @ y,
    "batched BCOO": lambda y: sparse.bcoo_dot_general(
        BLOCKS, y.reshape(2, 3, 2), dimension_numbers=(([1], [0]), ([0], [1]))
    ),
    "BCOO made dense": lambda y: sparse.BCOO((y[:5], BCOO.indices[:5]), shape=BCOO.shape).todense(),
    "BCSR": lambda y: BCSR @ y,
    "where": lambda y: jnp.where(MASK, y, y[::-1]),
    "mask as a factor": lambda y: MASK * y + ~MASK * y[::-1],
    "triangle": lambda y: jnp.tril(y.reshape(3, 4)),
    "diagonal": lambda y: jnp.diag(y[:3]) + jnp.diagonal(y.reshape(3, 4), 1),
    "switch": lambda y: lax.switch(1, [jnp.sin, jnp.flip, jnp.cumsum], y),
    "scan": lambda y: lax.scan(lambda c, x: (x, c * x), y[0], y, reverse=True)[1],
    "map": lambda y: lax.map(lambda row: row * row[0], y.reshape(4, 3)),
    "loop counter": lambda y: lax.fori_loop(1, 6, _relax, y),
    "counted while": lambda y: lax.while_loop(
        lambda c: c[0] < 4, lambda c: (c[0] + 2, _relax(*c)), (1, y)
    )[1],
    "nested calls": lambda y: jax.jit(jax.checkpoint(lambda v: jax.nn.softplus(v[::2])))(y),
    "stop_gradient": lambda y: y * lax.stop_gradient(y.sum()),
    "batched solve": lambda y: jnp.linalg.solve(_blocks(y), y.reshape(4, 3, 1)),
    "batched determinant": lambda y: jnp.linalg.det(y.reshape(3, 2, 2)),
    "ldexp": lambda y: jnp.ldexp(y, 2),
    "batched fft": lambda y: jnp.abs(jnp.fft.rfft(y.reshape(4, 3))),
    "batched tridiagonal solve": lambda y: lax.linalg.tridiagonal_solve(
        *(weights(3, 3, 4) + np.reshape([0, 4, 0], (3, 1, 1))), y.reshape(3, 4, 1)
    ),
    "gradient": jax.grad(lambda y: jnp.sum(jnp.diff(y) ** 4) + jnp.sum(y[INDICES] ** 3)),
}

# Which entries are nonzero depends on the point, or on XLA, so the pattern only covers them.
COVERED = {
    "where on values": lambda y: jnp.where(y > 0, y, y[::-1]),
    "cond": lambda y: lax.cond(y[0] > 0, jnp.flip, lambda v: jnp.roll(v, 1), y),
    "while": lambda y: lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 0.7, jnp.roll(c[1], 4)), (y[0], y)
    )[1],
    "sort": lambda y: jnp.sort(y.reshape(3, 4)),
    "top_k": lambda y: lax.top_k(y.reshape(3, 4), 2)[0],
    "max": lambda y: y.reshape(3, 4).max(0),
    "cummax": lambda y: lax.cummax(y.reshape(3, 4), 1),
    "max pooling": lambda y: lax.reduce_window(y, -np.inf, lax.max, (3,), (2,), "SAME"),
    "segment_max": lambda y: jax.ops.segment_max(y, np.arange(SIZE) % 3, 3),
    "set twice": lambda y: y.at[INDICES].set(y[5:]),
    "broken promise": lambda y: y.at[OUTSIDE].add(y[:5], mode="promise_in_bounds"),
    "computed gather": lambda y: y.reshape(3, 4)[jnp.argmax(y[:3])],
    "computed scatter": lambda y: y.reshape(3, 4).at[jnp.argsort(y[:3])[:2], 1:3].set(y[7]),
    "partly computed gather": lambda y: y.reshape(3, 4)[np.arange(3), jnp.argsort(y[:3])],
    "partly computed scatter": lambda y: (
        y.reshape(3, 4).at[np.array([2, 0, 7]), jnp.argsort(y[:3])].set(y[9:])
    ),
    "computed update": lambda y: lax.dynamic_update_slice(y, y[:2], [jnp.argmax(y)]),
    "interp": lambda y: jnp.interp(y[:4], np.linspace(-2, 2, 8), y[4:]),
    "cholesky": lambda y: jnp.linalg.cholesky(_blocks(y) @ _blocks(y).mT),
}
