import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from linear_problems import assert_close, choice, planted, pull, push

import implicit_jax as ij
from implicit_jax._linear.host.hierarchy import node_blocks


def convection(shape, speed=0.4):
    matrix = sp.lil_array(pyamg.gallery.poisson(shape))
    size = matrix.shape[0]
    matrix = sp.lil_array(matrix + speed * (sp.eye_array(size) - sp.eye_array(size, k=-1)))
    matrix[::97] = sp.eye_array(size, format="lil")[::97]
    return sp.csr_array(matrix)


def solution_of(matrix, dtype=float, **options):
    stored = BCOO.from_scipy_sparse(matrix.astype(dtype))
    solve = planted(lambda y, x: stored @ y - x, **options)
    return lambda x: solve(jnp.zeros_like(x), x)


def counted(monkeypatch, name):
    calls, real = [], getattr(pyamg, name)
    monkeypatch.setattr(
        pyamg, name, lambda a, *args, **kwargs: calls.append(a) or real(a, *args, **kwargs)
    )
    return calls


@pytest.mark.slow(but=["float64-1e-08"])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_one_set_up_serves_both_directions(monkeypatch, dtype, error):
    calls, matrix = counted(monkeypatch, "ruge_stuben_solver"), -convection((40, 40))
    v = np.cos(np.arange(1600.0)).astype(dtype)
    fn = solution_of(matrix, dtype, linear_solver=ij.Multigrid())
    found = jax.jit(lambda v: push(jax.grad(lambda x: jnp.sum(fn(x) ** 2) / 2), v))(v)
    factors = sp.linalg.splu(matrix.tocsc())
    assert_close(found, factors.solve(factors.solve(v.astype(float)), "T"), tolerance=error)
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.parametrize("by_component", [False, True])
def test_elasticity_is_aggregated_by_nodes(monkeypatch, by_component):
    calls = counted(monkeypatch, "smoothed_aggregation_solver")
    matrix, modes = pyamg.gallery.linear_elasticity((30, 30))
    order = np.arange(1800).reshape(-1, 2).T.ravel() if by_component else np.arange(1800)
    matrix, v = sp.csr_array(matrix)[order][:, order], np.cos(np.arange(1800.0))
    state = np.random.get_state()[1].copy()
    solver = ij.Multigrid(near_nullspace=modes[order] if by_component else None)
    found = jax.jit(lambda v: pull(solution_of(matrix, linear_solver=solver), v))(v)
    assert_close(found, sp.linalg.spsolve(matrix.tocsc(), v), tolerance=1e-8)
    assert calls[0].blocksize == (2, 2) and (np.random.get_state()[1] == state).all()


@pytest.mark.parametrize("shape", [(60, 60), (12, 12, 12)])
def test_a_scalar_problem_has_no_blocks(shape):
    full = pyamg.gallery.stencil_grid(np.ones((3,) * len(shape)), shape, format="csr")
    assert node_blocks(sp.csr_array(full))[0] == node_blocks(convection(shape))[0] == 1


@pytest.mark.slow
def test_auto_picks_multigrid_on_a_solid_and_factors_where_that_stalls(monkeypatch):
    calls, solid = counted(monkeypatch, "ruge_stuben_solver"), convection((30, 30, 30), 0.1)
    stored, v = BCOO.from_scipy_sparse(solid), np.cos(np.arange(27_000.0))

    def residual(y, x, waves):
        return stored @ y - waves * y - x

    assert choice(residual, v, v, 0.0).startswith("Multigrid")
    gradient = jax.jit(lambda waves: pull(lambda x: planted(residual)(0 * v, x, waves), v))
    for waves, set_ups in ((-20.0, 0), (0.0, 1), (2.3, 2)):
        found = np.asarray(gradient(waves))
        assert_close(solid.T @ found - waves * found, v, tolerance=1e-7)
        assert len(calls) == set_ups


@pytest.mark.slow
def test_what_multigrid_cannot_solve_is_a_failure():
    matrix, v = convection((40, 40)), np.cos(np.arange(1600.0))
    with pytest.raises(ij.ImplicitDiffError, match="by Multigrid did not converge"):
        pull(solution_of(matrix, linear_solver=ij.Multigrid(max_steps=1)), v)
    with pytest.raises(ij.ImplicitDiffError, match=r"singular.*diagonal with no zeros"):
        pull(solution_of(matrix[::-1], linear_solver=ij.Multigrid()), v)


def test_without_pyamg_auto_iterates_and_multigrid_says_what_to_install(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "pyamg" else find(name)
    )
    stored, v = BCOO.from_scipy_sparse(convection((40, 40, 40))), np.zeros(64_000)
    assert "matrix-free" in choice(lambda y: stored @ y, v)
    with pytest.raises(ImportError, match="pip install pyamg"):
        ij.Multigrid()


def test_bad_options_name_their_fix():
    with pytest.raises(ValueError, match="would accept any answer"):
        ij.Multigrid(rtol=1)
    with pytest.raises(ValueError, match=r"shape \(9, k\)"):
        choice(lambda y: y, np.zeros(9), linear_solver=ij.Multigrid(near_nullspace=np.ones((4, 2))))
