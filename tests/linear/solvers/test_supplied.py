"""Patterns and sparse Jacobians that the user supplies, and patterns that are detected."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from linear_problems import Cubic, assert_close, choice, fails, matrix, planted, pull

import implicit_jax as ij
from implicit_jax._core.derivative import planning

N = 36


def sparse_jacobian(problem, positions, scale=1.0):
    i, j = np.nonzero(problem.linear)

    def jacobian(y, x):
        values = problem.linear[i, j] + scale * 3 * problem.cubic[i, j] * y[j] ** 2
        return BCOO((values, positions), shape=problem.linear.shape)

    return jacobian


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, BCOO.fromdense])
def test_every_form_of_a_pattern_gives_the_same_solver(form):
    a = matrix("general", N)
    assert ij.Sparse(form(a)) == ij.Sparse(a != 0) != ij.Sparse(a.T != 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["diagonal", "tridiagonal", "blocks", "general"])
def test_a_supplied_pattern_is_right_and_one_that_misses_entries_is_right_or_fails(kind):
    a = matrix(kind, N)
    solver = ij.Sparse(a != 0)
    Cubic(a).check("reverse", linear_solver=solver)
    assert a[20, 3] == 0
    a[20, 3] = 0.01
    mode = "forward" if kind == "general" else "reverse"
    Cubic(a).check(mode, linear_solver=solver)
    a += (a == 0) * np.random.default_rng(0).normal(size=a.shape) * 3
    with fails("did not converge"):
        Cubic(a).check(mode, linear_solver=solver)


def test_a_pattern_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="one row and one column"):
        Cubic(matrix("general")).check("reverse", linear_solver=ij.Sparse(np.eye(5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method"), [("tridiagonal", "tridiagonal"), ("general", "SuperLU")]
)
def test_a_sparse_jacobian_with_constant_indices_keeps_its_structure(kind, method):
    problem = Cubic(matrix(kind, 210))
    jacobian = sparse_jacobian(problem, np.argwhere(problem.linear))
    assert method in choice(problem.residual, problem.root, problem.x, jacobian=jacobian)
    problem.check("reverse", jacobian=jacobian)


@pytest.mark.slow
def test_a_sparse_jacobian_may_have_traced_repeated_and_padded_indices():
    problem = Cubic(matrix("general", 210))
    positions = np.argwhere(problem.linear)
    values = problem.jacobian[tuple(positions.T)] / 2

    @jax.jit
    def gradient(positions):
        given = BCOO((np.concatenate([values, values, [7.0]]), positions), shape=(210, 210))
        return problem.computed(problem.solution(jacobian=lambda y, x: given), "reverse")

    found = gradient(np.concatenate([positions, positions, [[210, 210]]]))
    assert_close(found, problem.expected("reverse"))


@pytest.mark.slow(but=["solver0"])
@pytest.mark.parametrize("solver", [ij.Sparse(), ij.BiCGStab()])
def test_a_wrong_jacobian_is_refined_away_or_fails(solver):
    problem = Cubic(matrix("general", N))
    positions, options = np.argwhere(problem.linear), {"linear_solver": solver, "root_tol": None}
    problem.check("reverse", jacobian=sparse_jacobian(problem, positions, scale=0.9), **options)
    shuffled = np.c_[positions[:, 0], 5 * positions[:, 1] % N]
    with fails("did not converge"):
        problem.check("reverse", jacobian=sparse_jacobian(problem, shuffled), **options)


@pytest.mark.slow
def test_an_entry_that_starts_at_zero_and_a_straight_through_rule_are_in_the_pattern():
    rounded = jax.custom_jvp(lambda y: jnp.round(y))
    rounded.defjvps(lambda tangent, *_: tangent)
    solve = planted(
        lambda y, x, c: 4 * y + c * jnp.roll(y, 1) + rounded(jnp.roll(y, -3)) - x,
        linear_solver=ij.Sparse(),
    )
    v, eye = np.cos(np.arange(N)), np.eye(N)
    gradient = jax.jit(lambda c: pull(lambda x: solve(0 * v, x, c), v))
    for c in (np.zeros(N), np.ones(N)):
        a = 4 * eye + c * np.roll(eye, 1, axis=0) + np.roll(eye, -3, axis=0)
        assert_close(gradient(c), np.linalg.solve(a.T, v))


@pytest.mark.slow
def test_detection_runs_once_per_problem_and_sees_a_changed_index_array(monkeypatch):
    runs, detect = [], planning.jacobian_pattern
    monkeypatch.setattr(
        planning, "jacobian_pattern", lambda *a, **k: runs.append(1) or detect(*a, **k)
    )
    solve = planted(lambda y, x, partner, c: c * y + y[partner] - x)
    v, partner = np.cos(np.arange(N)), np.arange(N) ^ 1

    def check(c, transform=lambda fn: fn):
        found = transform(lambda c: pull(lambda x: solve(0 * v, x, partner, c), v))(np.full(N, c))
        assert_close(found, np.linalg.solve((c * np.eye(N) + np.eye(N)[partner]).T, v))

    check(3.0), check(4.0), check(5.0, jax.jit)
    assert len(runs) == 1
    partner[:] = np.arange(N)[::-1]
    check(3.0)
    assert len(runs) == 2
