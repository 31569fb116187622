"""JAX operations evaluated by NumPy match XLA's in type and value, and launch no program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg

import implicit_jax as ij
from implicit_jax._base.host import host_trace
from implicit_jax._base.host.calls import host_call

pytestmark = pytest.mark.skipif(not host_trace.NEEDED, reason="This JAX uses the device.")

EDGES = np.array([0.0, -0.0, 0.3, -0.5, 1, -1, 2.5, -3.7, 1e-9, 1e30, np.inf, -np.inf, np.nan])
INTEGERS = np.array([0, 1, -1, 3, -7, 31, 32, 100, -128, 127])
INDICES = np.array([3, 3, 0, 9, -20])
QUICK = {"xla_backend_optimization_level": 0}
RNG = np.random.default_rng(0)
REAL = RNG.normal(size=(2, 4, 4))
COMPLEX = REAL + 1j * RNG.normal(size=(2, 4, 4))


def unary(names):
    return lambda x: {name: getattr(lax, name)(x) for name in names.split()}


def binary(names):
    return lambda x: {name: getattr(lax, name)(*jnp.meshgrid(x, x)) for name in names.split()}


def conversions(x):
    return [x.astype(dtype) for dtype in (bool, "int8", "uint32", "int64", "float16", "complex64")]


def orderings(x):
    found = jnp.searchsorted(jnp.sort(x), x), jnp.argsort(x), jnp.argmax(x), jnp.argmin(x[:-1])
    return found, x.max(), lax.cummin(x), lax.clamp(x[3], x, x[4]), (x > 0).any(), x[:0].sum()


def bits(x):
    halves = lax.bitcast_convert_type(x, "uint16")
    rounded = jnp.round(x), lax.round(x), jnp.signbit(x), x**-2, x**3
    return rounded, halves, lax.bitcast_convert_type(halves, x.dtype), x.at[:2].set(x[-2:])


def special(x):
    a = jnp.abs(x) + 0.5
    polygammas = lax.polygamma(np.broadcast_to(np.arange(4.0), a.shape), a)
    gammas = lax.igamma(a, a.mT), lax.igammac(a, a.mT), lax.cumlogsumexp(x, 1)
    return polygammas, gammas, lax.zeta(a + 1, a), lax.betainc(a, a.mT, 1 / (1 + a))


def sums(x):
    products = x @ x[0], jnp.einsum("bij,bki->kbj", x, x), x[..., :0] @ x[:, :0], x[0, 0] @ x[1, 1]
    return products, x.sum((0, 2)), x.prod(1), lax.cumsum(x, 1, reverse=True), x.cumprod(2)


def indexing(x):
    x = x.reshape(8, 4)
    at = x.at[INDICES]
    written = at.add(x[:5]), at.multiply(2), at.max(x[:5]), at.set(7), x.at[1:3, ::2].subtract(1)
    moved = jnp.pad(x, 1), jnp.roll(x, 3), jnp.split(x.T, 2), jnp.tile(x, 2), jnp.diagonal(x)
    sliced = lax.dynamic_update_slice(x, lax.dynamic_slice(x, (7, 1), (2, 2)), (0, 9))
    return written, moved, sliced, x[INDICES], at.get(mode="fill", fill_value=5), list(x[:2])


def convolutions(x):
    grouped = lax.conv_general_dilated(
        x.reshape(1, 4, 4, 2),
        x[0].reshape(2, 2, 1, 4),
        *((2, 1), [(1, 2), (2, -1)], (1, 2), (2, 1), ("NHWC", "HWIO", "NHWC"), 2),
    )
    spectra = jnp.fft.ifft(jnp.fft.fft2(x)), jnp.fft.irfft(jnp.fft.rfft(x.real))
    return grouped, jnp.convolve(x.ravel(), x[0, 0], "same"), spectra


def factorizations(x):
    gram = x @ x.conj().mT + jnp.eye(4, dtype=x.dtype)
    solves = [
        lax.linalg.triangular_solve(gram, x, left_side=a, lower=b, transpose_a=c, conjugate_a=d)
        for a, b, c, d in [(True, True, False, True), (False, False, True, True)]
    ]
    factors = lax.linalg.lu(x[:, :3]), jnp.linalg.cholesky(jnp.stack([gram[0], -gram[1]]))
    singular = jnp.isfinite(jnp.linalg.inv(0 * x[0])).all()
    return solves, factors, singular, linalg.lu_solve(linalg.lu_factor(gram[0]), x[0])


@jax.custom_vjp
def doubled_gradient(x):
    return x


doubled_gradient.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))


def transforms(x):
    def loss(v):
        total, ys = lax.scan(jax.checkpoint(lambda c, y: (c * y + v[0], c)), 1.0, v, reverse=True)
        v = lax.cond(total > 0, jax.nn.relu, jnp.cos, ys)
        return jnp.linalg.solve(x[0] + jnp.diag(v), v).sum()

    grow = jax.vmap(lambda v: lax.while_loop(lambda v: v @ v < 50, lambda v: 1.5 * v, v))
    gradient = jax.grad(jax.jit(lambda v: loss(doubled_gradient(v))))
    return jax.vmap(gradient)(x[1]), jax.jacfwd(loss)(x[0, 0]), grow(x[0])


def weak_types(x):
    return jnp.asarray(2.0), jnp.sin(jnp.full(4, 2.0)), jnp.full(4, 2.0) * x, jnp.arange(3) / 2


SMOOTH = "exp expm1 log log1p sqrt rsqrt tanh logistic sin cos tan asin acos atan asinh acosh atanh"
SMOOTH += " sinh cosh abs sign neg square"
ONLY_REAL = "exp2 cbrt floor ceil is_finite erf erfc erf_inv lgamma digamma bessel_i0e bessel_i1e"
ARITHMETIC = "add sub mul max min eq ne lt le gt ge"
SHIFTS = "shift_left shift_right_logical shift_right_arithmetic bitwise_and bitwise_or bitwise_xor"
CASES = {
    "real functions": (unary(f"{SMOOTH} {ONLY_REAL}"), EDGES, "d"),
    "complex functions": (unary(f"{SMOOTH} real imag conj"), COMPLEX, "D"),
    "real pairs": (binary(f"{ARITHMETIC} div rem pow atan2 complex"), EDGES, "fd"),
    "complex pairs": (binary("add mul div pow eq"), COMPLEX[0, 0], "F"),
    "integer pairs": (binary(f"{ARITHMETIC} {SHIFTS}"), INTEGERS, "bI"),
    "integer division": (binary("div rem"), INTEGERS[1:], "i"),
    "conversions": (conversions, EDGES, "f"),
    "orderings": (orderings, EDGES, "d"),
    "bits": (bits, EDGES, "f"),
    "special": (special, REAL, "d"),
    "sums": (sums, 3 * REAL, "f"),
    "integer sums": (lambda x: (x @ x[0], x.sum(1), x.prod(2)), 30 * REAL, "b"),
    "indexing": (indexing, REAL, "d"),
    "convolutions": (convolutions, COMPLEX, "D"),
    "real factorizations": (factorizations, REAL, "f"),
    "complex factorizations": (factorizations, COMPLEX, "D"),
    "transforms": (transforms, REAL, "d"),
    "weak types": (weak_types, REAL, "e"),
}


def assert_alike(found, expected):
    def compare(path, x, y):
        assert isinstance(x, jax.Array)
        assert jax.typeof(x) == jax.typeof(y), path
        error = 100 * jnp.finfo(x.dtype).eps if x.dtype.kind in "fc" else 0
        check = np.testing.assert_allclose if error else np.testing.assert_array_equal
        check(x, y, err_msg=str(path), **({"rtol": error, "atol": error} if error else {}))

    jax.tree.map_with_path(compare, found, expected)


def on_numpy_alone(function, x, caplog):
    with jax.log_compiles(), host_trace.on_numpy():
        result = function(x)
    assert "Compiling" not in caplog.text
    return result


@pytest.mark.slow(but=["sums-f"])
@pytest.mark.parametrize(("name", "dtype"), [(k, t) for k, case in CASES.items() for t in case[2]])
def test_numpy_agrees_with_xla(name, dtype, caplog):
    function, values, _ = CASES[name]
    x = jax.device_put(values.astype(dtype))
    found = [on_numpy_alone(f, x, caplog) for f in (function, jax.jit(function))]
    assert_alike(found, [jax.jit(function, compiler_options=QUICK)(x)] * 2)


def test_host_calls_inside_stay_on_numpy(caplog):
    sine = ij.external_function(lambda x: jnp.sin(x), jvp=lambda x, dx: jnp.cos(x) * dx)

    def function(x):
        return jax.jacfwd(sine)(x), host_call(lambda x: [jnp.sinh(x)], [x], x)[0]

    x = REAL[0, 0, :3]
    for f in (function, jax.jit(function)):
        slopes, values = on_numpy_alone(f, x, caplog)
        np.testing.assert_allclose(slopes, np.diag(np.cos(x)))
        np.testing.assert_allclose(values, np.sinh(x))


@pytest.mark.slow(but=["jit"])
def test_what_numpy_lacks_runs_on_the_device(maybe_jit):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))

    def function(x):
        total = jax.new_ref(x)
        total[0] += jax.random.uniform(jax.random.key(0))
        sharded = jax.shard_map(jnp.flip, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
        small = x.astype(jnp.bfloat16) * 2
        return total[...], lax.top_k(x, 2)[0], small.astype(float), x.astype(int) // 0, sharded(x)

    x = jnp.asarray(REAL[0, 0])
    with host_trace.on_numpy():
        found = maybe_jit(function)(x)
    jax.tree.map(np.testing.assert_array_equal, found, maybe_jit(function)(x))


def test_a_result_does_not_share_memory_with_an_operand():
    x = np.ones(4)
    with host_trace.on_numpy():
        results = jnp.asarray(x), lax.reshape(x, (2, 2))
    x[:] = 2
    assert all((np.asarray(result) == 1).all() for result in results)
