"""`matrix_function` against differences of mpmath's eigenpairs, in 120 digits."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from support import central_jacobian, opaque

import implicit_jax as ij

GAPS = [1.0, 0.3, 0.1, 3e-2, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-11, 1e-14, 0.0]
# Each has a parameter, and takes its elementary functions from `jnp` or from `mp`.
FUNCTIONS = {
    "fermi": lambda lib, x, p: 1 / (1 + lib.exp((x - p) / 0.3)),
    "steep": lambda lib, x, p: lib.tanh((x - p) * 40),
    "root": lambda lib, x, p: lib.sqrt(x + p),
    "phase": lambda lib, x, p: lib.exp(1j * p * x),
    "kink": lambda lib, x, p: abs(x - p) * x,
}
PARAMETER = 0.45


def hermitian(seed, dtype, size=4):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, size, size))
    matrix = real + 1j * imaginary if np.dtype(dtype).kind == "c" else real
    return ((matrix + matrix.conj().T) / 4).astype(dtype)


def with_levels(levels, dtype):
    basis = np.linalg.eigh(hermitian(0, dtype, len(levels)))[1]
    matrix = ((basis * levels) @ basis.conj().T).astype(dtype)
    return (matrix + matrix.conj().T) / 2


def exact_derivatives(f, A, directions, weights):
    """The gradient and Hessian at zero of `Re Σ weights * f(A + t₀E₀ + t₁E₁; PARAMETER + t₂)`."""
    with mp.workdps(120):
        A, E, G = (mp.matrix(each.tolist()) for each in (A, *directions))
        h, units = mp.mpf(10) ** -30, np.eye(3, dtype=int)

        @functools.cache
        def at(*t):
            levels, V = mp.eigh(A + h * int(t[0]) * E + h * int(t[1]) * G)
            F = V * mp.diag([f(mp, x, PARAMETER + h * int(t[2])) for x in levels]) * V.H
            return mp.re(sum(complex(w) * F[index] for index, w in np.ndenumerate(weights)))

        gradient = [(at(*u) - at(*0 * u)) / h for u in units]
        hessian = [
            [(at(*u + v) - at(*u) - at(*v) + at(*0 * u)) / h**2 for u in units] for v in units
        ]
    return np.array(gradient, float), np.array(hessian, float)


def problem(f, dtype):
    """A loss of `(t, A)`, and its exact derivatives as a function of `A`."""
    E, G = hermitian(1, dtype), hermitian(2, dtype)
    weights = np.triu(hermitian(3, np.result_type(dtype, np.complex64))) + 0.3

    def loss(t, A):
        F = ij.matrix_function(lambda x: f(jnp, x, PARAMETER + t[2]), A + t[0] * E + t[1] * G)
        return jnp.sum(weights * F).real

    return loss, lambda A: exact_derivatives(f, A, (E, G), weights)


def assert_near(found, expected, share):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.mark.slow(but=["fermi-float64"])
@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32", "complex64"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_orders_at_every_gap(name, dtype):
    loss, exact = problem(FUNCTIONS[name], dtype)
    stack = np.stack([with_levels([-0.2, 0.5, 0.5 + gap, 0.5 + 1.7 * gap], dtype) for gap in GAPS])
    t = np.zeros(3, np.finfo(dtype).dtype)
    both = jax.jit(jax.vmap(lambda A: (jax.grad(loss)(t, A), jax.hessian(loss)(t, A))))(stack)
    assert both[1].dtype == t.dtype
    first, second = (1e-12, 1e-10) if t.dtype == np.float64 else (1e-4, 1e-3)
    for A, gradient, hessian in zip(stack, *both, strict=True):
        expected = exact(A)
        assert_near(gradient, expected[0], first)
        assert_near(hessian, expected[1], second)


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("outer", ["jacfwd", "jacrev"])
def test_every_mix_of_modes_through_a_scan(outer, inner):
    loss, exact = problem(FUNCTIONS["phase"], "complex128")
    A = np.diag([0.5, 0.5, 0.5, 1 + 0j])

    def scanned(t):
        return jax.lax.scan(lambda total, A: (total + loss(t, A), None), 0.0, A[None])[0]

    found = getattr(jax, outer)(getattr(jax, inner)(scanned))(np.zeros(3))
    assert_near(found, exact(A)[1], 1e-12)


def shifted_log(x):
    return jnp.log(1 + x)


WRAPPED = {
    "plain": shifted_log,
    "cond": lambda x: jax.lax.cond(x > -0.5, shifted_log, jnp.sin, x),
    "loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y + shifted_log(x) / 2, 0 * x),
}


@pytest.mark.parametrize("size", [1e-9, 1e-17])
@pytest.mark.parametrize("name", WRAPPED)
def test_cancellation_inside_the_function(name, size):
    A, E = with_levels(size * np.array([1, 1 + 1e-9, 2, 3]), float), hermitian(1, float)
    found = jax.jvp(lambda A: ij.matrix_function(WRAPPED[name], A), (A,), (E,))[1]
    assert_near(found, E - (A @ E + E @ A) / 2, 1e-14)


def corner(f, t, low, high):
    """Its slope at `t = 0` is the divided difference `f[low, high]`."""
    return ij.matrix_function(f, jnp.array([[low, t], [t, high]]))[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "exact", "low"),
    [
        (jax.scipy.special.gammaln, mp.loggamma, 1.5),
        (jax.scipy.special.log_ndtr, lambda x: mp.log(mp.ncdf(x)), 5.0),
        (lambda x: jax.nn.relu(x - 1) + 1, lambda x: max(x - 1, 0), 1 - 2.0**-30),
    ],
    ids=["gammaln", "log_ndtr", "kink"],
)
def test_a_function_whose_own_operations_lose_digits(f, exact, low):
    slope = jax.jit(jax.grad(functools.partial(corner, f)))
    for high in low + 10.0 ** np.arange(-15, 1):
        with mp.workdps(60):
            expected = (exact(mp.mpf(high)) - exact(mp.mpf(low))) / (high - low)
        assert slope(0.0, low, high) == pytest.approx(float(expected), rel=1e-5, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "p", "order", "by_p"),
    [
        (lambda x, p: x**p, 0.0, 1, np.log),
        (lambda x, p: x**p, 1.0, 1, lambda x: x * np.log(x)),
        (lambda x, p: x + p * jnp.sin(3 * x), 0.0, 1, lambda x: np.sin(3 * x)),
        (lambda x, p: x + p * p * jnp.log(x) / 2, 0.0, 2, np.log),
    ],
)
def test_a_parameter_at_which_the_function_is_a_polynomial(f, p, order, by_p):
    low, high = 0.01, 10.0
    found = jax.grad(lambda t, p: corner(lambda x: f(x, p), t, low, high))
    for _ in range(order):
        found = jax.grad(found, 1)
    assert found(0.0, p) == pytest.approx((by_p(high) - by_p(low)) / (high - low), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("decorated", [True, False])
def test_the_function_may_hold_a_solver(decorated):
    def residual(y, x):
        return y * jnp.exp(y) - x

    by_scipy = opaque(lambda y0, x: scipy.special.lambertw(x).real)
    lambert = ij.implicit_root(residual)(by_scipy) if decorated else ij.newton(residual)
    found = jax.grad(lambda t: corner(lambda x: lambert(1.0, x), t, np.e, np.e))(0.0)
    assert found == pytest.approx(1 / (2 * np.e), rel=1e-10)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(unit):
    A, E = with_levels([1, 1, 1.001, 5], float), hermitian(1, float)
    found = jax.jvp(lambda A: ij.matrix_function(jnp.sqrt, A), (unit * A,), (E,))[1]
    root = scipy.linalg.sqrtm(A)
    assert_near(found * unit**0.5, scipy.linalg.solve_sylvester(root, root, E), 1e-12)


def test_a_step_between_two_clusters():
    """The slope is zero at every node of the quadrature."""
    A, E = np.diag([-1.0, -1, 2, 2]), hermitian(1, float)
    found = jax.jvp(lambda A: ij.matrix_function(lambda x: x < 0, A), (A,), (E,))[1]
    assert_near(found, -E * np.kron([[0, 1], [1, 0]], np.ones((2, 2))) / 3, 1e-14)


@pytest.mark.slow
def test_a_pole_between_two_levels():
    def loss(t):
        A = jnp.array([[1, t[0]], [t[0], -1]])
        return ij.matrix_function(lambda x: 1 / (x - t[1]), A).sum()

    def by_inverse(t):
        return jnp.linalg.inv(jnp.array([[1 - t[1], t[0]], [t[0], -1 - t[1]]])).sum()

    found, expected = (jax.jacrev(jax.grad(fn))(np.zeros(2)) for fn in (loss, by_inverse))
    assert_near(found, expected, 1e-13)


@pytest.mark.slow(but=["0-0-0"])
@pytest.mark.parametrize("path", ["-".join(f"{k:03b}") for k in range(8)])
def test_a_third_derivative_is_right_or_refused(path):
    A, E = np.diag([0.5, 0.5, 1, 2]), hermitian(1, float)
    fns = [
        lambda t, p: ij.matrix_function(lambda x: jnp.exp(p * x), A + t * E)[0, 1],
        lambda t, p: jax.scipy.linalg.expm(p * (A + t * E))[0, 1],
    ]
    for argument in path.split("-"):
        fns = [jax.jacfwd(fn, int(argument)) for fn in fns]
    try:
        found = float(fns[0](0.0, 0.7))
    except NotImplementedError as error:
        assert "first and second derivatives only" in str(error)
    else:
        assert found == pytest.approx(float(fns[1](0.0, 0.7)), rel=1e-10, abs=1e-13)


@pytest.mark.slow(but=["1"])
@pytest.mark.parametrize("order", [1, 2])
def test_inside_the_residual_of_a_symmetric_molecule(order):
    hopping, sites = np.eye(4) - 1, np.arange(4.0)

    def hamiltonian(q, x):
        return hopping + np.eye(4) * (q + 0.3 * (q[np.array([1, 2, 3, 0])] - q) + x * sites)

    def step(q, x):
        density = ij.matrix_function(lambda e: jax.nn.sigmoid(1 + x - e), hamiltonian(q, x))
        return jnp.diag(density)

    def iterate(q, x):
        for _ in range(100):
            shifted = hamiltonian(q, x) - (1 + x) * np.eye(4)
            q = np.diag(np.linalg.inv(np.eye(4) + scipy.linalg.expm(shifted)))
        return q

    solve, start = ij.implicit_fixed_point(step)(opaque(iterate)), np.full(4, 0.5)
    found, expected = (lambda x: solve(start, x)[0]), (lambda x: iterate(start, x)[0])
    for _ in range(order):
        found, expected = jax.grad(found), functools.partial(central_jacobian, expected, step=1e-3)
    assert jax.jit(found)(0.0) == pytest.approx(expected(0.0), rel=1e-5)


@pytest.mark.slow
def test_inside_an_objective():
    """The minimum of `tr exp(Y) - tr(XY)` is `log X`, and its Hessian takes both orders."""

    def objective(y, x):
        Y = jnp.array([[y[0], y[1]], [y[1], y[2]]])
        return jnp.trace(ij.matrix_function(jnp.exp, Y)) - 2 * (y[0] + y[2]) - 2 * x * y[1]

    solve = ij.implicit_minimum(objective)(lambda y0, x: np.log(2) * jnp.array([1.0, 0, 1]))
    assert jax.grad(lambda x: solve(None, x)[1])(0.0) == pytest.approx(0.5, rel=1e-12)


@pytest.mark.slow
def test_taylor_mode_to_second_order():
    loss, exact = problem(FUNCTIONS["fermi"], "float64")
    A = np.diag([0.5, 0.5, 0.5, 1])
    found = ij.derivative_tensors(lambda t: loss(t, A), np.zeros(3), order=2)
    assert_near(found[2], exact(A)[1], 1e-12)


@pytest.mark.slow
def test_a_parameter_for_each_device():
    mesh, A = jax.sharding.Mesh(np.array(jax.devices()), "d"), np.diag([1.0, 1, 2])

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=(jax.P("d"), jax.P()), out_specs=jax.P())
    def loss(p, A):
        return jax.lax.psum(jnp.trace(ij.matrix_function(lambda x: jnp.exp(p[0] * x), A)), "d")

    p = np.arange(4.0)
    expected = np.diag(p @ np.exp(np.outer(p, np.diag(A))))
    assert_near(jax.jit(jax.grad(loss, 1))(p, A), expected, 1e-13)


def test_stacks_and_integers():
    stack = np.array([[[2, 1], [1, 2]], [[1, 0], [0, 1]]])
    assert_near(ij.matrix_function(jnp.square, stack), stack @ stack, 1e-14)


@pytest.mark.parametrize(
    ("f", "A", "error", "words"),
    [
        (np.eye(2), jnp.exp, TypeError, "f must be a function"),
        (jnp.exp, scipy.sparse.eye_array(2), TypeError, "dense array"),
        (jnp.exp, np.ones((2, 3)), ValueError, "square"),
        (lambda x: x * np.ones(2), np.eye(2), ValueError, "one eigenvalue to one number"),
        (np.exp, np.eye(2), TypeError, "jax.numpy"),
    ],
)
def test_bad_input(f, A, error, words):
    with pytest.raises(error, match=words):
        ij.matrix_function(f, A)
