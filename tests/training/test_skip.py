"""`on_failure="skip"`: a failed member has a zero derivative, and the others keep theirs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import POINT, accept, assert_close, coupled, coupled_exact
from linear_problems import name_of

import implicit_jax as ij

modes = pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
DATA = POINT * np.array([[1.0], [0.5], [np.nan], [0.8], [1.2]])
GOOD = np.array([0, 4])


def batch_loss(**options):
    """Of five members, one has a NaN root, one NaN data, and one a wrong root. `b` is shared."""
    roots = jax.vmap(coupled_exact, (0, None))(DATA, 0.7) + np.array([[0, np.nan, 0, 0.3, 0]]).T
    solve = accept(coupled, on_failure="skip", **options)
    return lambda b: jax.vmap(solve, (0, 0, None))(roots, DATA, b).sum()


def sound_loss(b):
    return jax.vmap(coupled_exact, (0, None))(DATA[GOOD], b).sum()


@modes
@pytest.mark.slow(but=["Auto-grad"])
@pytest.mark.parametrize("solver", [ij.Auto(), ij.GMRES(), ij.LeastSquares()], ids=name_of)
def test_failed_members_leave_a_shared_parameter_alone(mode, solver):
    slope = jax.jit(mode(batch_loss(linear_solver=solver)))
    assert "callback" not in slope.lower(0.7).as_text()
    assert_close(slope(0.7), jax.grad(sound_loss)(0.7), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner", "rule"),
    [
        (jax.jacfwd, jax.grad, "jvp"),
        (jax.jacfwd, jax.jacfwd, "jvp"),
        (jax.grad, jax.jacfwd, "jvp"),
        (jax.grad, jax.grad, "jvp"),
        (jax.grad, jax.grad, "vjp"),
    ],
)
def test_they_are_skipped_at_second_order_too(outer, inner, rule):
    assert_close(jax.jit(outer(inner(batch_loss(rule=rule))))(0.7), jax.hessian(sound_loss)(0.7))


@pytest.mark.slow
def test_a_nan_loss_of_a_failed_member_gives_no_nan_gradient(maybe_jit):
    solve = accept(lambda y, a, x: a * y**2 - x, on_failure="skip")
    roots, xs = np.array([2, np.nan]), np.array([4.0, -1])

    def loss(a):
        return jnp.sum(jax.vmap(solve, (0, None, 0))(roots, a, xs) ** 2)

    assert_close(maybe_jit(jax.grad(loss))(1.0), -4)
    assert_close(maybe_jit(jax.grad(lambda a: jnp.sum(solve(roots, a, xs) ** 2)))(1.0), -4)


@modes
@pytest.mark.slow
@pytest.mark.parametrize("root", [jnp.sqrt, lambda s: jnp.where(s > 0, jnp.sqrt(s), 0)])
def test_a_member_whose_b_is_not_finite_is_skipped_and_counted(mode, root):
    solve = ij.with_status(accept(lambda y, a, x: y - root(a * x), on_failure="skip"))

    def loss(a):
        ys, status = jax.vmap(solve, (0, None, 0))(np.array([2.0, 0]), a, np.array([4.0, 0]))
        return ys.sum(), status.ok

    slope, ok = jax.jit(mode(loss, has_aux=True))(1.0)
    assert_close(slope, 1)
    assert ok.tolist() == [True, False]


@modes
@pytest.mark.slow
def test_newton_keeps_its_last_iterate_and_gives_it_no_derivative(mode):
    """The second member ends near enough to pass `root_tol`, but has run out of steps."""
    solve = ij.newton(lambda y, a, x: a * y**2 - x, max_steps=3, on_failure="skip")
    guesses, xs = np.array([2.0, 3, 1]), np.array([4.0, 4, -4])
    roots = lambda a: jax.vmap(solve, (0, None, 0))(guesses, a, xs)  # noqa: E731
    assert np.isfinite(roots(1.0)).all() and abs(roots(1.0)[1] - 2) < 1e-4
    assert_close(mode(lambda a: roots(a).sum())(1.0), -1)


@modes
@pytest.mark.slow
@pytest.mark.parametrize("solver", [ij.Auto(), ij.GMRES()], ids=name_of)
def test_a_singular_linear_system_is_skipped(mode, solver):
    matrices = np.array([[[2.0, 1], [0, 4]], [[1, 2], [2, 4]], [[3, 1], [0, 2]]])
    sides = np.array([[1.0, 2], [1, 0], [np.nan, 1]])

    def one(t, matrix, b):
        options = {"linear_solver": solver, "on_failure": "skip"}
        return ij.implicit_linear(t * matrix, b + t, **options).sum()

    expected = jax.grad(lambda t: jnp.linalg.solve(t * matrices[0], sides[0] + t).sum())(1.5)
    found = jax.jit(mode(lambda t: jax.vmap(one, (None, 0, 0))(t, matrices, sides).sum()))(1.5)
    assert_close(found, expected, rtol=1e-8)


@modes
@pytest.mark.slow
def test_a_constrained_minimum_is_skipped(mode):
    solve = ij.implicit_minimum(
        lambda y, a, x: jnp.sum((y - a * x) ** 2),
        inequality=lambda y, a, x: 1 - y[0],
        on_failure="skip",
    )(lambda y, a, x: y)
    answers, xs = np.array([[1.0, 3], [np.nan, 0], [0, 0]]), np.array([[2.0, 3]] * 3)
    assert_close(mode(lambda a: jax.vmap(solve, (0, None, 0))(answers, a, xs).sum())(1.0), 3)


@modes
@pytest.mark.slow
def test_eigenpairs_are_skipped(mode):
    matrix, change = np.array([[2.0, 1], [1, 3]]), np.array([[1.0, 0.5], [0.5, -1]])

    def loss(decompose, t, spoil):
        values, vectors = decompose(matrix + t * change, spoil=spoil)
        return values[0] + vectors[0, 0] ** 2

    def spoiled(a, *, spoil):
        values, vectors = jnp.linalg.eigh(a)
        return values + spoil, vectors

    solve, spoils = ij.implicit_eig(on_failure="skip")(spoiled), np.array([0, np.nan, 0.3])
    found = mode(lambda t: jax.vmap(lambda spoil: loss(solve, t, spoil))(spoils).sum())(0.0)
    assert_close(found, jax.grad(lambda t: loss(spoiled, t, 0))(0.0))


@pytest.mark.slow
def test_a_loss_that_depends_on_the_basis_of_a_repeated_level_is_skipped():
    solve = ij.implicit_eig(on_failure="skip")(lambda a: jnp.linalg.eigh(a))
    assert_close(jax.grad(lambda a: solve(a)[1][0, 1] + solve(a)[0][0])(np.eye(2)), 0)


@modes
@pytest.mark.slow
def test_a_residual_with_a_pole_at_one_is_skipped_at_second_order(mode):
    solve = accept(lambda y, a, x: y / (1 - y) - a**2 * jnp.log(1 - x), on_failure="skip")
    roots, xs = np.array([0.5, np.nan, 0.1]), 1 - np.full(3, np.e)
    found = jax.grad(mode(lambda a: jax.vmap(solve, (0, None, 0))(roots, a, xs).sum()))(1.0)
    assert_close(found, jax.hessian(lambda a: a**2 / (1 + a**2))(1.0))
