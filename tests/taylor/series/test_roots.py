"""High derivatives through roots, from solvers that AD cannot see into."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from support import opaque
from taylor_support import assert_as_nested_jvp, program_size, run

import implicit_jax as ij

LAMBERT = np.array([0.0] + [float((-k) ** (k - 1)) for k in range(1, 21)])
MIXING = np.array([[1.0, 0.5], [-0.25, 2.0]])


def lambert_with(calls=None, **options):
    def solver(y0, x):
        if calls is not None:
            calls.append(x)
        return scipy.special.lambertw(x).real

    solve = ij.implicit_root(lambda y, x: y * jnp.exp(y) - x, **options)(opaque(solver))
    return lambda x: solve(0.0, x)


lambert = lambert_with()


def mixed_lambert(**options):
    """`MIXING @ y = (W(x), W(2x))`, so that the Jacobian is unsymmetric."""

    def residual(y, x):
        return (MIXING @ y) * jnp.exp(MIXING @ y) - x * np.array([1, 2])

    def solver(y0, x):
        return np.linalg.solve(MIXING, scipy.special.lambertw(x * np.array([1, 2])).real)

    solve = ij.implicit_root(residual, **options)(opaque(solver))
    return lambda x: MIXING @ solve(np.zeros(2), x)


def test_lamberts_w_to_order_20(maybe_jit):
    result = maybe_jit(lambda x: ij.derivatives(lambert, x, order=20))(0.0)
    np.testing.assert_allclose(result, LAMBERT, rtol=1e-13)


def test_the_program_does_not_grow_with_the_order():
    assert program_size(lambert, 0.0, 20) == program_size(lambert, 0.0, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "linear_solver",
    [
        ij.Sparse(),
        ij.GMRES(rtol=1e-13),
        ij.LeastSquares(),
        lambda matvec, b: jnp.linalg.solve(jax.jacfwd(matvec)(b), b),
    ],
    ids=["Sparse", "GMRES", "LeastSquares", "callable"],
)
def test_each_kind_of_linear_solver_reaches_order_20(linear_solver):
    f = mixed_lambert(linear_solver=linear_solver)
    expected = LAMBERT[:, None] * np.array([1.0, 2.0]) ** np.arange(21)[:, None]
    result = run(lambda x: ij.derivatives(f, x, order=20), 0.0)
    np.testing.assert_allclose(result, expected, rtol=1e-8)


@pytest.mark.slow
def test_a_residual_may_hold_solves_loops_and_custom_rules():
    def h(y, x):
        solved = jnp.linalg.solve(3 * MIXING + jnp.outer(y, y), jnp.tan(y))
        looped = lax.scan(lambda c, u: (c * u + x, c), x, y)[1]
        return 2 * y + solved + 0.1 * looped + jax.nn.softplus(y).at[0].set(x * y[1])

    def path(x):
        return jnp.stack([jnp.sin(x), x / 2])

    # The root is planted, so its derivatives are those of `path`.
    solve = ij.implicit_root(lambda y, x: h(y, x) - h(path(x), x))(
        opaque(lambda y0, x: np.array([np.sin(x), x / 2]))
    )
    result = run(lambda x: ij.derivatives(lambda x: solve(np.zeros(2), x), x, order=6), 0.4)
    expected = np.stack([np.sin(0.4 + np.arange(7) * np.pi / 2), [0.2, 0.5, 0, 0, 0, 0, 0]], 1)
    np.testing.assert_allclose(result, expected, atol=1e-11)


@pytest.mark.slow
def test_chained_and_nested_roots_undo_each_other():
    # W(y) = x gives y = x eˣ, with one root inside the residual of another.
    inverse = ij.implicit_root(lambda y, x: lambert(y) - x)(opaque(lambda y0, x: x * np.exp(x)))
    result = run(lambda x: ij.derivatives(lambda x: lambert(inverse(0.0, x)), x, order=6), 0.5)
    np.testing.assert_allclose(result, [0.5, 1, 0, 0, 0, 0, 0], atol=1e-11)


@pytest.mark.slow
def test_roots_in_a_vmap_with_a_loss_after_them():
    def f(x):
        roots = jax.vmap(jax.vmap(lambert), in_axes=1)(x * MIXING)
        return (roots * jnp.exp(roots)).T

    result = run(lambda x: ij.derivatives(f, x, order=5), 0.3)
    np.testing.assert_allclose(result, np.multiply.outer([0.3, 1, 0, 0, 0, 0], MIXING), atol=1e-11)


def test_roots_in_a_scan_run_their_solver_once_a_step():
    calls = []

    @ij.implicit_root(lambda y, previous, k: y - previous + 0.1 * k * y, external=True)
    def step(y0, previous, k):
        calls.append(k)
        return previous / (1 + 0.1 * k)

    def f(k):
        return lax.scan(lambda y, _: (step(y, y, k), None), 1.0, length=10)[0]

    expected = [math.perm(9 + n, n) * (-0.1) ** n * 1.2 ** (-10 - n) for n in range(9)]
    np.testing.assert_allclose(ij.derivatives(f, 2.0, order=8), expected, rtol=1e-13)
    assert len(calls) == 10


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jacfwd, jax.jacrev])
def test_one_solver_run_and_one_factorisation_serve_all_orders(transform):
    calls, factorisations = [], []

    def jacobian(y, x):
        def on_host(y):
            factorisations.append(y)
            return np.reshape((1 + y) * np.exp(y), (1, 1))

        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((1, 1), float), y)

    f = lambert_with(calls, jacobian=jacobian, linear_solver=ij.Dense())
    result = run(transform(lambda x: ij.derivatives(f, x, order=6)), 0.0)
    shift = int(transform in (jax.jacfwd, jax.jacrev))
    np.testing.assert_allclose(result, LAMBERT[shift : shift + 7], rtol=1e-13)
    assert (len(calls), len(factorisations)) == (1, 1)


@pytest.mark.slow
def test_derivatives_of_a_gradient_are_one_order_higher():
    f = jax.grad(lambda x: mixed_lambert()(x)[1])
    result = run(lambda x: ij.derivatives(f, x, order=19), 0.0)
    np.testing.assert_allclose(result, (LAMBERT * 2.0 ** np.arange(21))[1:], rtol=1e-12)


def test_implicit_linear_agrees_with_a_plain_solve():
    def f(solve, x):
        return solve(MIXING + jnp.sin(x) * MIXING.T, jnp.stack([x, x * x]))

    def both(x):
        return ij.derivatives(
            lambda x: (f(ij.implicit_linear, x), f(jnp.linalg.solve, x)), x, order=8
        )

    np.testing.assert_allclose(*run(both, 0.3), rtol=1e-11)


@pytest.mark.slow
def test_a_minimum_norm_solution_follows_its_turning_null_space():
    solve = ij.implicit_root(lambda y, x: y[0] * y[1] - x + 0 * y, linear_solver=ij.LeastSquares())(
        opaque(lambda y0, x: y0)
    )

    # Steps along the gradient (y₁, y₀) keep y₀² - y₁² = 3, from (2, 1).
    def closed_form(x):
        square = jnp.sqrt(2.25 + x * x)
        return jnp.sqrt(jnp.stack([square + 1.5, square - 1.5]))

    def both(x):
        return ij.derivatives(lambda x: (solve(np.array([2.0, 1]), x), closed_form(x)), x, order=6)

    np.testing.assert_allclose(*run(both, 2.0), rtol=1e-10)


@pytest.mark.slow
def test_a_complex_residual_need_not_be_holomorphic():
    solve = ij.implicit_root(lambda z, p: z + 0.3 * z.conj() - jnp.exp(p))(
        opaque(lambda z0, p: (np.exp(p) - 0.3 * np.exp(p).conj()) / 0.91)
    )
    result = ij.derivatives(lambda p: solve(0j, p), 0.5j, order=4, direction=1 + 2j)
    rhs = np.exp(0.5j) * (1 + 2j) ** np.arange(5)
    np.testing.assert_allclose(result, (rhs - 0.3 * rhs.conj()) / 0.91, rtol=1e-13)


def test_a_solver_with_a_python_loop_works_outside_jit():
    @ij.implicit_root(lambda y, x: y * jnp.exp(y) - x)
    def solve(y, x):
        y, x = float(y), float(x)
        while abs(y * math.exp(y) - x) > 1e-16:
            y -= (y - x * math.exp(-y)) / (1 + y)
        return y

    result = ij.derivatives(lambda x: solve(0.5, x), 0.0, order=20)
    np.testing.assert_allclose(result, LAMBERT, rtol=1e-12, atol=1e-15)


def test_a_solver_that_closes_over_the_point_is_not_differentiated():
    def f(x):
        solver = opaque(lambda y0, x: np.sqrt(x))
        return ij.implicit_root(lambda y: y * y - x)(lambda y0: solver(y0, x))(1.0)

    np.testing.assert_allclose(ij.derivatives(f, 4.0, order=2), [2, 1 / 4, -1 / 32])


def test_a_users_rule_may_call_a_decorated_solver():
    f = jax.custom_jvp(lambda x: x * (lambert(x) - 1) + jnp.exp(lambert(x)))
    f.defjvps(lambda t, y, x: t * lambert(x))
    assert_as_nested_jvp(f, 0.5, order=2)


def stops_early(**options):
    solve = ij.implicit_root(lambda y, x: y * y - x, **options)(opaque(lambda y0, x: y0))
    return lambda x: ij.derivatives(lambda x: solve(2.0, x), x, order=2)


@pytest.mark.slow
def test_a_failure_raises_the_same_errors_as_a_gradient():
    with pytest.raises(ij.ImplicitDiffError, match="not a root"):
        stops_early()(9.0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="not a root"):
        run(stops_early(), 9.0).block_until_ready()


def test_a_failure_can_warn():
    with pytest.warns(ij.ImplicitDiffWarning, match="not a root"):
        result = stops_early(on_failure="warn")(9.0)
    np.testing.assert_allclose(result, [2, 1 / 4, -1 / 32])


@pytest.mark.slow
def test_only_the_failed_members_get_nan():
    result = run(jax.vmap(stops_early(on_failure="nan")), np.array([4.0, 9.0]))
    np.testing.assert_allclose(result, [[2, 1 / 4, -1 / 32], [2, np.nan, np.nan]])


def test_the_reverse_only_rule_is_named():
    with pytest.raises(TypeError, match='rule="vjp"'):
        ij.derivatives(lambert_with(rule="vjp"), 0.0, order=2)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5, 3), (2, 4)])
def test_least_squares_is_right_with_equations_in_odd_units(shape):
    base, change = np.random.default_rng(0).normal(size=(2, *shape))
    units = np.logspace(-9, 9, shape[0])

    def total(solve):
        def of(t):
            matrix = base + t * change
            return solve(matrix, matrix @ jnp.exp(t * jnp.arange(shape[1]))).sum()

        return lambda t: jnp.stack(jax.value_and_grad(of)(t))

    def scaled(matrix, b):
        solver = ij.LeastSquares()
        return ij.implicit_linear(units[:, None] * matrix, units * b, linear_solver=solver)

    def normal_equations(matrix, b):
        if shape[0] > shape[1]:
            return jnp.linalg.solve(matrix.T @ matrix, matrix.T @ b)
        return matrix.T @ jnp.linalg.solve(matrix @ matrix.T, b)

    found, expected = (ij.derivatives(total(s), 0.1, order=3) for s in (scaled, normal_equations))
    np.testing.assert_allclose(found, expected, rtol=1e-8)
