"""Tiny entries keep their digits in every direct solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import assert_close, root_of
from linear_problems import name_of
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import implicit_jax as ij


def mixture(size, decades, dtype):
    """The residual and the closed form of mole fractions that span so many decades."""
    energy = np.linspace(decades * np.log(10), 0, size, dtype=dtype)
    slope = np.sin(np.arange(size, dtype=dtype))

    def residual(y, t):
        potential = jnp.log(y) + energy - t * slope
        return jnp.append(y.sum() - 1, potential[:-1] - potential[-1])

    return residual, lambda t: jax.nn.softmax(t * slope - energy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "size", "decades", "dtype"),
    [
        (ij.Auto(), 3, 60, "float64"),
        (ij.Auto(), 8, 16, "float32"),
        (ij.Dense(), 20, 80, "float64"),
        (ij.Sparse(), 40, 40, "float64"),
        (ij.Auto(), 300, 40, "float64"),
    ],
    ids=name_of,
)
def test_every_mole_fraction_has_its_own_derivative(solver, size, decades, dtype):
    residual, exact = mixture(size, decades, dtype)
    rough = root_of(residual, lambda t: exact(t) * (1 + 1e-9), linear_solver=solver)
    t, tolerance = np.asarray(0.3, dtype), 1e-7 if dtype == "float64" else 1e-4
    expected = jax.jacfwd(lambda t: jnp.log(exact(t)))(t)
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(lambda t: jnp.log(rough(t))))(t)
        assert_close(found, expected, rtol=0, atol=tolerance)


def test_a_plain_linear_solve_keeps_them_too():
    fractions = 10.0 ** -np.arange(0, 60, 10)[::-1]
    matrix = np.vstack([np.ones(6), np.c_[np.diag(1 / fractions[:-1]), -np.ones(5)]])
    found = ij.implicit_linear(matrix, np.eye(6)[0])
    assert_close(found, fractions / fractions.sum(), atol=0)


@pytest.mark.slow(but=["10"])
@pytest.mark.parametrize("size", [3, 10])
def test_newton_finds_them(size):
    residual, exact = mixture(size, 45, "float64")
    assert_close(ij.newton(residual)(exact(0.0), 0.3), exact(0.3), atol=0)


def traces_beside_noise(size, count=200):
    """Roots with entries down to 1e-60, and matrices in which only those entries fix each other."""
    random = np.random.default_rng(size)
    is_trace = random.permuted(np.arange(size) < random.integers(1, size, (count, 1)), axis=1)
    roots = random.uniform(0.5, 1.5, (count, size))
    roots *= np.where(is_trace, 10 ** -random.uniform(15, 60, (count, 1)), 1)
    matrices = random.normal(size=(count, size, size)) + 2 * np.eye(size)
    # Large coefficients in the other equations draw the pivots of the traces there.
    matrices *= np.where(is_trace[:, :, None], is_trace[:, None], 1 + 20 * is_trace[:, None])
    regular = np.linalg.cond(matrices) < 1e4
    return roots[regular], matrices[regular], is_trace[regular]


def cancelling(y, t, matrix, is_trace, size):
    """The main equations hold terms of this size, which cancel in their values and slopes."""
    mean = jnp.mean(y)
    noise = size * (jnp.exp(mean + 5) / np.exp(5) - jnp.exp(mean))
    return matrix @ (y + y**3) - t + jnp.where(is_trace, 0, noise)


@pytest.mark.slow(but=["Auto-3"])
@pytest.mark.parametrize(
    ("solver", "size"), [(ij.Auto(), 3), (ij.Auto(), 12), (ij.Sparse(), 12)], ids=name_of
)
def test_noise_in_the_other_equations_does_not_reach_a_tiny_entry(solver, size):
    roots, matrices, is_trace = traces_beside_noise(size)
    t = np.einsum("kij,kj->ki", matrices, roots + roots**3)
    # This noise comes in steps, which the check of the derivative's error can take for a jump.
    given = ij.implicit_root(cancelling, linear_solver=solver, derivative_tol=np.inf)(
        lambda y, *_: y
    )

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, 0, 0, None))
    def root_and_tangent(y, t, *rest):
        found = ij.newton(cancelling, linear_solver=solver)(1.3 * y, t, *rest)
        return found, jax.jvp(lambda t: given(y, t, *rest), (t,), (t,))[1]

    for cancelled in (1e2, 1e4):
        found, tangent = root_and_tangent(roots, t, matrices, is_trace, cancelled)
        assert_close(found, roots, rtol=1e-6, atol=0)
        assert_close(tangent, (roots + roots**3) / (1 + 3 * roots**2), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("matrix", "errors", "b"),
    [
        ([[2, 0.2, 0], [0, 2, 0], [0, 0.4, 0.8]], [0.7, -1.2, -0.2], [1, 1e-8, 0.1]),
        ([[2, 0, -1.4], [0, 1.7, 0], [0.4, -0.1, 2]], [0.1, 1.1, 0.2], [0, 1, 0]),
    ],
)
def test_a_stall_from_a_poor_jacobian_is_not_taken_for_noise(matrix, errors, b):
    matrix, b, zeros = np.float32(matrix), np.float32(b), np.zeros(3, np.float32)
    poor = jnp.asarray(matrix + np.diag(errors), np.float32)
    solve = ij.implicit_root(lambda y, x: matrix @ y - x, jacobian=lambda y, x: poor)(
        lambda y, x: y
    )
    found = jax.jvp(lambda x: solve(zeros, x), (zeros,), (b,))[1]
    assert_close(found, np.linalg.solve(np.float64(matrix), b), rtol=1e-5, atol=0)


@pytest.mark.slow(but=["40"])
@pytest.mark.parametrize("size", [40, 60, 200])
def test_pivot_growth_is_refined_away_or_reported(size):
    """Wilkinson's matrix is well conditioned, but its pivots double at every step."""
    matrix = np.eye(size) - np.tril(np.ones((size, size)), -1)
    matrix[:, -1] = 1
    y = 1.5 + np.sin(np.arange(size))
    found = ij.implicit_linear(matrix, matrix @ y, linear_solver=ij.Dense(), on_failure="nan")
    assert (size > 60 and np.isnan(found).all()) or np.abs(found - y).max() < 1e-10


def without_pivoting(lower, middle, upper, b):
    """The Thomas algorithm. Like cuSPARSE on a batch, it never swaps rows."""

    def forward(above, row):
        pivot = row[1] - row[0] * above[0]
        scaled = jnp.stack([row[2], row[3] - row[0] * above[1]]) / pivot
        return scaled, scaled

    rows = jax.lax.scan(forward, jnp.zeros(2), jnp.stack([lower, middle, upper, b[:, 0]], 1))[1]
    x = jax.lax.scan(lambda x, row: (row[1] - row[0] * x,) * 2, 0.0, rows, reverse=True)[1]
    return x[:, None]


@pytest.mark.slow(but=["vjp"])
@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_a_tridiagonal_solve_that_does_not_pivot_is_refined_or_reported(mode, monkeypatch):
    traced = []
    monkeypatch.setattr(
        jax.lax.linalg, "tridiagonal_solve", lambda *a: traced.append(1) or without_pivoting(*a)
    )
    # No other case has this size, so none shares the compiled code.
    size = 118 if mode == "jvp" else 122
    lower, upper, side = np.random.default_rng(0).uniform(1, 1.2, (3, size))
    lower[::2] = upper[1::2] = 0.1
    diagonals = np.array([3, 1e-3, 1e-9, 1e-13, 1e-17, 1e-40, 0])

    def residual(y, x, diagonal):
        return lower * jnp.pad(y[:-1], (1, 0)) + diagonal * y + upper * jnp.pad(y[1:], (0, 1)) - x

    solve = ij.implicit_root(residual, linear_solver=ij.Sparse(), on_failure="nan")(lambda y, *_: y)

    def product(diagonal):
        fn, zeros = lambda x: solve(np.zeros(size), x, diagonal), np.zeros(size)
        if mode == "jvp":
            return jax.jvp(fn, (zeros,), (side,))[1]
        return jax.vjp(fn, zeros)[1](side)[0]

    found = np.array(jax.jit(jax.vmap(product))(diagonals))
    assert traced
    assert np.isfinite(found[:3]).all()
    for x, diagonal in zip(found, diagonals, strict=True):
        matrix = np.diag(lower[1:], -1) + diagonal * np.eye(size) + np.diag(upper[:-1], 1)
        if not np.isnan(x).all():
            expected = np.linalg.solve(matrix if mode == "jvp" else matrix.T, side)
            np.testing.assert_allclose(x, expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("given", ["factors", "jacobian"])
def test_a_small_error_in_the_factors_of_an_ill_conditioned_matrix_is_not_rounding(given):
    size, below, middle = 400, np.float32(1.01), np.float32(2.01)
    A = middle * np.eye(size) - below * np.eye(size, k=-1) - np.eye(size, k=1)
    nearby, ones = A + 1e-5 * np.eye(size), np.ones(size, np.float32)

    def residual(y, x):
        return middle * y - below * jnp.pad(y[:-1], (1, 0)) - jnp.pad(y[1:], (0, 1)) - x

    def solver(y0, x):
        y = np.linalg.solve(A, x).astype(np.float32)
        return ij.with_factors(y, splu(csc_array(nearby))) if given == "factors" else y

    jacobian = None if given == "factors" else lambda y, x: jnp.asarray(nearby, np.float32)
    solve = ij.implicit_root(residual, external=True, jacobian=jacobian)(solver)
    found, expected = jax.grad(lambda x: solve(ones, x).sum())(ones), np.linalg.solve(A.T, ones)
    # Rounding alone may cost `eps` times the condition number. Unrefined, the error is 10%.
    assert np.abs(found - expected).max() < 1.2e-7 * np.linalg.cond(A) * expected.max()
