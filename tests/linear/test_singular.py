"""A singular Jacobian is reported by every solver, in both modes."""

import jax
import numpy as np
import pytest
from linear_problems import (
    assert_close,
    fails,
    linear_solution,
    matrix,
    name_of,
    planted,
    pull,
    push,
)

import implicit_jax as ij

N = 36


def singular(kind, dtype=np.float64):
    """A matrix with the pattern of `kind` that is singular, though only up to rounding."""
    a = np.abs(matrix(kind, N))
    null = np.random.default_rng(3).uniform(1, 2, N)
    return (a - np.diag(a @ null / null)).astype(dtype)


DIRECT = [
    (ij.Dense(), "general", np.float32),
    (ij.Cholesky(), "symmetric", np.float32),
    (ij.Sparse(), "tridiagonal", np.float64),
    (ij.Sparse(), "blocks", np.float64),
    (ij.Sparse(), "general", np.float32),
]
KRYLOV = [
    (ij.CG(), "symmetric", np.float64),
    (ij.BiCGStab(), "general", np.float32),
    (ij.GMRES(), "general", np.float64),
]


@pytest.mark.slow(but=["Dense-general-float32"])
@pytest.mark.parametrize(("solver", "kind", "dtype"), DIRECT + KRYLOV, ids=name_of)
def test_singular_up_to_rounding_gives_nan_whatever_the_right_hand_side(solver, kind, dtype):
    a, v = singular(kind, dtype), np.random.default_rng(4).uniform(1, 2, N).astype(dtype)
    y_of = linear_solution(a, linear_solver=solver, on_failure="nan", root_tol=None)
    both = jax.jit(lambda tangent, cotangent: (push(y_of, tangent), pull(y_of, cotangent)))
    assert np.isnan(both(v, v)).all()
    assert np.isnan(both(0 * v, v)[0]).all()
    tangent, cotangent = both(a @ v, a.T @ v)
    assert np.isnan(tangent).all()
    if (solver, kind, dtype) in DIRECT:
        assert np.isnan(cotangent).all()
    else:
        # This loss is blind to the null space, so each change that keeps a root has a slope.
        assert_close(a.T @ cotangent, a.T @ v, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [ij.Sparse(), ij.CG()],
    ids=name_of,
)
def test_a_fold_is_singular_even_where_the_loss_does_not_touch_it(solver):
    # y₁ = p exactly, but the linearised equations say that it stands still.
    solve = planted(lambda y, p: [y[0] ** 2 - p, y[1] - y[0] ** 2], linear_solver=solver)
    with fails("singular"):
        jax.grad(lambda p: solve(np.zeros(2), p)[1])(0.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["diagonal", "tridiagonal", "general"])
def test_a_zero_pivot_spoils_only_its_own_member(kind):
    problem, ones = matrix(kind, N), np.ones(N)
    i, j = np.nonzero(problem)

    def residual(y, x, gate):
        return jax.ops.segment_sum(problem[i, j] * (gate * y)[j], i, N) - x

    solve = planted(residual, linear_solver=ij.Sparse(), on_failure="nan")
    gates = np.stack([ones, np.arange(N) != 7, 2 * ones])
    found = jax.jit(jax.vmap(lambda gate: pull(lambda x: solve(0 * ones, x, gate), ones)))(gates)
    expected = np.linalg.solve(problem.T, ones)
    assert_close(found[::2], [expected, expected / 2])
    assert np.isnan(found[1]).all()
