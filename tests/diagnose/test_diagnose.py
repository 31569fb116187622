import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize
from support import opaque

import implicit_jax as ij

matplotlib.use("Agg")

A = np.array([[3.0, 100.0, 0.0], [0.0, 1.0, -2.0], [1.0, 0.0, 0.5]])


def linear(y, b):
    return A @ y - b


@pytest.mark.slow(but=["{'rule': 'vjp'}"])
@pytest.mark.parametrize("options", [{}, {"rule": "vjp"}, {"linear_solver": ij.GMRES()}], ids=str)
def test_a_sound_solver_gets_true_figures(options):
    offset = np.array([2e-6, 0.0, -1e-6])
    solve = ij.implicit_root(linear, **options)(
        opaque(lambda y0, b: np.linalg.solve(A, b) + offset)
    )
    report = ij.diagnose(solve, np.zeros(3), np.ones(3))
    assert report.ok
    assert report.residual_norm == pytest.approx(np.abs(A @ offset).max(), rel=1e-6)
    assert report.newton_step == pytest.approx(2e-6, rel=0.1)
    assert report.condition == pytest.approx(np.linalg.cond(A), rel=0.1)
    assert report.finite_difference_error < 1e-9
    assert ("GMRES" if "linear_solver" in options else "Dense") in report.linear_solver
    assert report.linear_solver in str(report)


@pytest.mark.slow(but=["<lambda>-<lambda>-not finite-raise"])
@pytest.mark.parametrize("policy", ["raise", "ignore"])
@pytest.mark.parametrize(
    ("residual", "solver", "words"),
    [
        (lambda y, p: y**2 - p, lambda y0, p: (y0 + p / y0) / 2, "not a root"),
        (lambda y, p: (y - p) ** 2, lambda y0, p: p, "singular"),
        (lambda y, p: y**2 + p, lambda y0, p: jnp.sqrt(-p), "not finite"),
        (lambda y, p: y - p - jax.lax.stop_gradient(p), lambda y0, p: 2 * p, "finite differences"),
        (
            lambda y, p: y**2 + p,
            lambda y0, p: scipy.optimize.newton(lambda y: y**2 + p, y0),
            "converge",
        ),
    ],
)
def test_failures_are_reported_and_not_raised(policy, residual, solver, words):
    report = ij.diagnose(ij.implicit_root(residual, on_failure=policy)(solver), 1.0, 9.0)
    assert not report.ok
    assert words in report.problems[0]


@pytest.mark.slow
def test_a_stalled_linear_solve_and_a_stalled_newton_are_reported():
    solve = ij.implicit_root(linear, linear_solver=lambda matvec, b: b)(
        lambda y0, b: jnp.linalg.solve(A, b)
    )
    assert "did not converge" in ij.diagnose(solve, None, np.ones(3)).problems[0]
    assert not ij.diagnose(ij.newton(lambda y, p: y**2 + p), 1.0, 9.0).ok


@pytest.mark.slow
def test_it_takes_every_problem_type_and_static_arguments():
    def top(A):
        values, vectors = jnp.linalg.eigh(A)
        return values[-2:], vectors[:, -2:] * jnp.sign(vectors[0, -2:])

    bounded = ij.implicit_minimum(
        lambda y, p: jnp.sum((y - p) ** 2), inequality=lambda y, p: y - 1, has_aux=True
    )(lambda y0, p, steps: (jnp.maximum(p, 1), steps))
    branching = ij.newton(lambda y, p, sign: y**3 + y - (p if sign > 0 else -p))
    reports = [
        ij.diagnose(ij.implicit_eig()(top), A + A.T),
        ij.diagnose(bounded, None, np.array([2.0, 0.0]), steps=3),
        ij.diagnose(jax.jit(branching), 0.0, np.array(2.0), 1.0),
    ]
    assert [report.problems for report in reports] == [()] * 3
    assert max(report.finite_difference_error for report in reports) < 1e-7


@pytest.mark.slow
def test_a_solver_may_choose_any_sign_for_its_eigenvectors():
    random = np.random.default_rng(0)

    @ij.implicit_eig(external=True)
    def flipping(A):
        values, vectors = np.linalg.eigh(A)
        return values, vectors * random.choice([-1, 1], 3)

    assert ij.diagnose(flipping, A + A.T).finite_difference_error < 1e-7


@pytest.mark.slow
def test_a_large_sparse_problem_is_described_and_drawn():
    n = 100_000
    solve = ij.newton(lambda y, x: y**3 + 3 * y - jnp.pad(y[1:], (0, 1)) - x)
    report = ij.diagnose(solve, jnp.zeros(n), jnp.linspace(1, 2, n))
    assert report.ok
    assert not report.calls_host
    assert "tridiagonal, 3 colours" in report.linear_solver
    assert report.pattern.nnz == 2 * n - 1
    figure = report.plot()
    pattern, errors = figure.axes
    assert np.diagonal(pattern.images[0].get_array()).all()
    np.testing.assert_array_equal(errors.lines[0].get_xdata(), report.finite_difference_steps)
    matplotlib.pyplot.close(figure)


def test_mistakes_name_their_fix():
    with pytest.raises(TypeError, match="decorated solver itself"):
        ij.diagnose(linear, np.zeros(3), np.ones(3))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda b: ij.diagnose(ij.newton(linear), np.zeros(3), b))(np.ones(3))
