"""Each family of primitives agrees with nested `jvp`."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.scipy import linalg, special
from taylor_support import assert_as_nested_jvp, program_size, run

import implicit_jax as ij

RNG = np.random.default_rng(0)
BASE, SLOPE = RNG.normal(size=(2, 3, 3))
RATES = RNG.normal(size=3)


def vector(x):
    return RATES * x * x + RATES**2 * x + RATES[::-1]


def matrix(x):
    return BASE + 3 * np.eye(3) + x * x * SLOPE


def definite(x):
    return matrix(x) @ matrix(x).T


def complex_matrix(x):
    return matrix(x) + 1j * x * BASE


def coordinates(x):
    return sparse.BCOO((vector(x), np.array([[0, 1], [1, 2], [2, 2]])), shape=(3, 3))


def compressed(x):
    return sparse.BCSR((vector(x), np.array([1, 2, 2]), np.arange(4)), shape=(3, 3))


FAMILIES = {
    "layout": lambda x: jnp.pad(jnp.tile(vector(x), 2)[::-2], 1, constant_values=2.0).cumsum(),
    "join and split": lambda x: jnp.stack(jnp.split(jnp.append(vector(x), 1.0), 2)).T,
    "products": lambda x: jnp.convolve(vector(x) @ matrix(x), vector(x)) / (1 + x * x),
    "BCOO and its gradient": jax.grad(lambda x: (coordinates(x) @ vector(x)) @ vector(x)),
    "BCSR": lambda x: compressed(x) @ vector(x),
    "reductions": lambda x: vector(x).prod() * vector(x).max() * jnp.cumprod(vector(x)),
    "sort": lambda x: jnp.sort(vector(x)) * lax.top_k(vector(x), 1)[0],
    "gather": lambda x: vector(x).at[np.array([2, 7])].get(mode="fill", fill_value=3.0) * x,
    "scatter": lambda x: vector(x).at[np.array([0, 2])].set(x**3).at[np.array([1, 1])].add(x * x),
    "scatter max": lambda x: vector(x).at[np.array([0, 0, 1])].max(x**3),
    "two arguments": lambda x: jnp.arctan2(x, 1 + x * x) + (5 * x) % (x * x + 0.3),
    "moving exponent": lambda x: x**x + 2**x,
    "array of exponents": lambda x: (-x - x * x) ** jnp.arange(-2.0, 6.0),
    "endless chain": lambda x: special.gammaln(x * x),
    "complex": lambda x: jnp.log(x + 1j * x * x) ** (1 + 1j) * jnp.conj(jnp.exp(1j * x)),
    "fft": lambda x: jnp.abs(jnp.fft.fft(vector(x))),
    "solve": lambda x: jnp.linalg.solve(matrix(x), vector(x)),
    "lu": lambda x: linalg.lu_factor(matrix(x))[0],
    "cholesky": lambda x: jnp.linalg.cholesky(definite(x)),
    "eigh": lambda x: jnp.linalg.eigvalsh(definite(x)),
    "triangular": lambda x: linalg.solve_triangular(matrix(x), vector(x), lower=True, trans=1),
    "triangular from the right": lambda x: lax.linalg.triangular_solve(
        complex_matrix(x), complex_matrix(2 * x), conjugate_a=True, unit_diagonal=True
    ),
    "tridiagonal": lambda x: lax.linalg.tridiagonal_solve(
        vector(x).at[0].set(0), vector(x) + 5, vector(2 * x).at[-1].set(0), matrix(x)
    ),
    "scan": lambda x: lax.scan(lambda c, u: (c * u + x, c), 1.0, vector(x), reverse=True)[1],
    "while": lambda x: lax.while_loop(lambda c: c < 5, lambda c: c * (1 + x), 1.0),
    "batched while": lambda x: jax.vmap(
        lambda start: lax.while_loop(lambda c: c < 5, lambda c: c * (1 + x), start)
    )(jnp.array([1.0, 4.0])),
    "cond": lambda x: lax.cond(x > 0, jnp.sin, lambda _: 1.0, x) * lax.cond(x < 0, jnp.sin, abs, x),
    "by platform": lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
    "checkpoint and jit": lambda x: jax.checkpoint(jax.jit(jnp.sin))(x * x),
    "keys": lambda x: lax.scan(
        lambda key, _: (jax.random.fold_in(key, 1), jnp.exp(x * jax.random.normal(key))),
        jax.random.key(0),
        length=2,
    )[1],
    "integers": lambda x: vector(x)[jnp.argmax(vector(x))] * (5 * x).astype(int) * (x > 0),
    "stop_gradient": lambda x: x * x * lax.stop_gradient(x),
    "gradient": jax.grad(lambda x: jnp.linalg.solve(matrix(x), vector(x))[0]),
}


@pytest.mark.slow(but=["gather"])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_agrees_with_nested_jvp(name):
    assert_as_nested_jvp(FAMILIES[name], 0.6)


ELEMENTARY = {
    "exp": (jnp.exp, mpmath.exp),
    "log": (jnp.log, mpmath.log),
    "sin": (jnp.sin, mpmath.sin),
    "tan": (jnp.tan, mpmath.tan),
    "tanh": (jnp.tanh, mpmath.tanh),
    "asin": (jnp.arcsin, mpmath.asin),
    "sqrt": (jnp.sqrt, mpmath.sqrt),
    "erf": (special.erf, mpmath.erf),
    "power": (lambda x: x**2.5, lambda x: x**2.5),
    "reciprocal": (lambda x: x**-3, lambda x: x**-3),
    "softplus": (jax.nn.softplus, lambda x: mpmath.log1p(mpmath.exp(x))),
}


@pytest.mark.slow(but=["tan"])
@pytest.mark.parametrize("name", ELEMENTARY)
def test_order_20_is_accurate_and_takes_no_more_code_than_order_8(name):
    f, reference = ELEMENTARY[name]
    with mpmath.workdps(50):
        expected = [float(d) for d in mpmath.diffs(reference, mpmath.mpf(0.6), 20)]
    ours = run(lambda x: ij.derivatives(f, x, order=20), 0.6)
    np.testing.assert_allclose(ours, expected, rtol=1e-11)
    # A general power takes one more squaring for each bit of the order.
    assert program_size(f, 0.6, 20) <= 1.25 * program_size(f, 0.6, 8)


def test_a_shard_map_falls_back_on_nested_jvp():
    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    sine = jax.shard_map(jnp.sin, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    assert_as_nested_jvp(lambda x: sine(vector(x)), 0.6)
