"""The user's own factorisation, and what becomes of a back end's errors."""

import subprocess
import sys
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from linear_problems import assert_close, planted, pull

import implicit_jax as ij
from implicit_jax._linear.host import store
from implicit_jax._linear.host.banded import Banded
from implicit_jax._linear.host.host_sparse import HostSparse
from implicit_jax._linear.host.superlu import SuperLU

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


def test_a_back_end_may_return_one_buffer_for_all_sides():
    def factorize(matrix):
        inverse, out = np.linalg.inv(matrix.toarray()), np.empty(30)
        return lambda b: np.matmul(inverse, b, out=out)

    sides = np.cos(np.arange(90.0)).reshape(30, 3)
    found = ij.implicit_linear(UNEVEN, sides, linear_solver=ij.Sparse(factorize=factorize))
    assert_close(found, sp.linalg.spsolve(UNEVEN, sides))


@pytest.mark.slow(but=["jit"])
def test_a_back_end_has_the_precision_of_its_caller(maybe_jit):
    seen = set()

    def factorize(matrix):
        seen.add(jnp.zeros(1).dtype)
        return sp.linalg.splu(matrix)

    with jax.enable_x64(False):
        solver = ij.Sparse(factorize=factorize)
        solve = maybe_jit(lambda b: ij.implicit_linear(UNEVEN, b, linear_solver=solver))
        assert_close(solve(V.astype(np.float32)), sp.linalg.spsolve(UNEVEN, V), 1e-5)
    assert seen == {np.dtype(np.float32)}


@pytest.mark.slow(but=["1e-07-1"])
@pytest.mark.parametrize(("skew", "count"), [(1e-7, 1), (1e-3, 2)])
def test_float32_rounding_is_no_asymmetry(skew, count):
    matrix, made = (UNEVEN + UNEVEN.T + skew * sp.eye_array(30, k=1)).astype(np.float32), []
    stored, v = BCOO.from_scipy_sparse(matrix), V.astype(np.float32)
    solver = ij.Sparse(factorize=lambda given: made.append(1) or sp.linalg.splu(given).solve)
    solve = planted(lambda y, x: stored @ y - x, linear_solver=solver)
    expected = np.linalg.solve(matrix.toarray().T.astype(float), V)
    assert_close(pull(lambda x: solve(0 * v, x), v), expected, 1e-5)
    assert (matrix != matrix.T).nnz and len(made) == count


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_an_eigenproblem_keeps_its_back_end(own):
    made, matrix = [], np.diag(np.arange(1.0, 7)) + np.triu(np.full((6, 6), 0.3), -1)

    def lowest(matrix):
        values, vectors = map(np.real, np.linalg.eig(matrix))
        return values[[values.argmin()]], vectors[:, [values.argmin()]]

    def factorize(given):
        made.append(given.shape)
        return sp.linalg.splu(given)

    solver, pair = ij.Sparse(factorize=factorize if own else None), lowest(matrix)
    solve = ij.implicit_eig(linear_solver=solver)(lambda _: pair)
    found = jax.grad(lambda t: solve(matrix + t * np.eye(6, k=1))[1][0, 0] ** 2)(0.0)
    up, down = (lowest(matrix + t * np.eye(6, k=1))[1][0, 0] ** 2 for t in (1e-6, -1e-6))
    assert_close(found, (up - down) / 2e-6, 1e-6)
    assert made == own * [(7, 7)]


@pytest.mark.slow
@pytest.mark.parametrize("inner", [None, sp.linalg.splu], ids=["built-in", "own"])
def test_a_back_end_may_solve_through_the_library(inner, maybe_jit):
    def factorize(matrix):
        solver = ij.Sparse(factorize=inner)
        return lambda b: ij.implicit_linear(matrix, b, linear_solver=solver)

    matrix, found = UNEVEN + sp.eye_array(30, k=7), []
    solver = ij.Sparse(factorize=factorize)
    solve = maybe_jit(lambda b: ij.implicit_linear(matrix, b, linear_solver=solver))
    thread = threading.Thread(target=lambda: found.append(np.asarray(solve(V))), daemon=True)
    thread.start()
    thread.join(600)
    assert_close(found[0], sp.linalg.spsolve(matrix.tocsc(), V))


@pytest.mark.slow
def test_late_factors_are_counted_and_clearing_the_caches_frees_all_on_their_thread():
    made_on, freed_on, counted = [], [], []

    def factorize(matrix):
        def solve(b, lu=sp.linalg.splu(matrix)):  # noqa: B008
            return lu.solve(b)

        made_on.append(threading.get_ident())
        weakref.finalize(solve, lambda: freed_on.append(threading.get_ident()))
        counted.append(store.STORE._bytes)
        return solve

    jax.clear_caches()
    cotangent(UNEVEN, factorize)
    assert 0 == counted[0] < counted[1] < store.STORE._bytes and not freed_on
    jax.clear_caches()
    assert freed_on == made_on


def test_an_error_is_quoted_only_for_its_own_problem():
    def method(backend, size):
        return HostSparse(backend, size=size)

    def assemble():
        raise MemoryError("too large")

    failed, *others = method(SuperLU(), 30), method(SuperLU(), 20), method(Banded(), 30)
    failed._maker(assemble, 30)()
    for other in others:
        assert "too large" not in str(other.traits.advice.singular)
        other._maker(assemble, 30).forget_errors()
    assert "too large" in str(failed.traits.advice.singular)
    failed._maker(assemble, 30).forget_errors()


def test_a_pattern_needs_no_diagonal():
    matrix = UNEVEN.toarray()[np.roll(np.arange(30), 4)]
    solver = ij.Sparse(matrix != 0, factorize=sp.linalg.splu)
    solve = planted(lambda y, x: matrix @ y - x, linear_solver=solver)
    assert_close(pull(lambda x: solve(0 * V, x), V), np.linalg.solve(matrix.T, V))
