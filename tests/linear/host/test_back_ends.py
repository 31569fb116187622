"""The user's own factorisation, and what becomes of a back end's errors."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from linear_problems import assert_close, pull

import implicit_jax as ij

UNEVEN = sp.diags_array([1.0, 4, -2], offsets=[-1, 0, 1], shape=(30, 30)).tocsc()
V = np.cos(np.arange(30.0))


def cotangent(matrix, factorize, **options):
    stored, solver = BCOO.from_scipy_sparse(matrix), ij.Sparse(factorize=factorize)
    solve = ij.implicit_root(lambda y, x: stored @ y - x, linear_solver=solver, **options)(
        lambda y, x: y
    )
    return pull(lambda x: solve(0 * V, x), V)


@pytest.mark.slow(but=["function-False-2"])
@pytest.mark.parametrize(
    ("form", "symmetric", "count"),
    [("object", False, 1), ("function", False, 2), ("function", True, 1)],
)
def test_a_function_is_asked_for_the_transpose_only_if_that_differs(form, symmetric, count):
    matrix, made = UNEVEN + symmetric * UNEVEN.T, []

    def factorize(given):
        made.append(given.toarray())
        factors = sp.linalg.splu(given)
        given.data[:] = 0
        return factors if form == "object" else factors.solve

    assert_close(cotangent(matrix, factorize), sp.linalg.spsolve(matrix.T.tocsc(), V))
    assert len(made) == count and (made[0] == matrix.toarray()).all()


@pytest.mark.slow
def test_its_errors_and_wrong_answers_follow_the_policy():
    def broken(matrix):
        raise KeyError("out of licences")

    assert np.isnan(cotangent(UNEVEN, broken, on_failure="nan")).all()
    with pytest.raises(ij.ImplicitDiffError, match="out of licences"):
        cotangent(UNEVEN, broken)
    with pytest.raises(ij.ImplicitDiffError, match="did not converge"):
        cotangent(UNEVEN, lambda matrix: lambda b: b / 4)


def test_factorize_must_be_a_function():
    with pytest.raises(TypeError, match="splu"):
        ij.Sparse(factorize="pardiso")


@pytest.mark.slow
def test_superlu_never_sees_a_structurally_singular_matrix(monkeypatch):
    seen = []
    monkeypatch.setattr(sp.linalg, "splu", lambda matrix, **_: seen.append(matrix))
    solve = jax.jit(lambda matrix: ij.implicit_linear(matrix, np.ones(300), on_failure="nan"))
    for random in map(np.random.default_rng, range(20)):
        entries = random.uniform(1, 2, 900), random.integers(300, size=(900, 2))
        assert np.isnan(solve(BCOO(entries, shape=(300, 300)))).all()
    assert not seen


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_can_solve():
    code = """
import threading, numpy as np, scipy.sparse as sp, implicit_jax as ij
matrix = sp.diags_array([1.0, 4, -2], offsets=[-90, 0, 1], shape=(300, 300))
solve = lambda: ij.implicit_linear(matrix, matrix @ np.ones(300, "f"))
solve()
def later():
    threading.main_thread().join()
    print(np.allclose(solve(), 1))
threading.Thread(target=later).start()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "True", done.stderr
