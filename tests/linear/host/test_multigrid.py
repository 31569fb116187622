import ctypes
import importlib.util
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from linear_problems import assert_close, choice, planted, pull, push

import implicit_jax as ij
from implicit_jax._linear.algebra import Pattern
from implicit_jax._linear.host import adaptive
from implicit_jax._linear.host.hierarchy import node_blocks
from implicit_jax._linear.host.multigrid import Multilevel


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


@pytest.mark.slow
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


def set_up(matrix, modes=None):
    matrix = sp.csc_array(matrix)
    matrix.sum_duplicates()
    with np.errstate(all="ignore"):
        return Multilevel(matrix, Pattern.of(matrix), modes, 100)


def assert_solves(matrix, modes=None):
    levels, x = set_up(matrix, modes), 2 + np.cos(np.arange(matrix.shape[0]))
    assert_close(levels.solve((matrix @ x)[None], False, 1e-11)[0], x, 1e-7)
    z = x / np.abs(matrix.diagonal())
    assert_close(levels.solve((matrix.T @ z)[None], True, 1e-11)[0] / z, x / x, 1e-7)


def lattice(m):
    """The stiffness of a plane grid of bars with diagonals, held on one side; and its motions."""
    points = np.indices((m, m)).reshape(2, -1).T
    stiffness = sp.diags_array(np.repeat(points[:, 0] == 0, 2).astype(float))
    for step in np.array([[1, 0], [0, 1], [1, 1], [1, -1]]):
        starts = np.flatnonzero(((points + step >= 0) & (points + step < m)).all(axis=1))
        nodes = sp.eye_array(m * m, format="csr")
        stretch = sp.kron(nodes[starts + step @ [m, 1]] - nodes[starts], step[None], "csr")
        stiffness = stiffness + stretch.T @ stretch
    rotation = (points[:, ::-1] * [-1, 1]).reshape(-1, 1)
    return stiffness, np.hstack([np.tile(np.eye(2), (m * m, 1)), rotation])


@pytest.mark.parametrize("units", [1e-150, 1e-12, 1e30, "by field", "by row"])
def test_an_unsymmetric_matrix_is_solved_in_any_units(units):
    matrix = convection((40, 40))
    if units == "by field":
        matrix = sp.block_diag([matrix, 1e-20 * matrix])
    elif units == "by row":
        matrix = sp.diags_array(10 ** np.random.default_rng(0).uniform(-6, 6, 1600)) @ matrix
    else:
        matrix = units * matrix
    assert_solves(matrix)


@pytest.mark.parametrize(
    "case", ["motions", "repeated", "too few", "fields", "uncoupled", "weakly coupled", "positive"]
)
def test_a_regular_matrix_is_solved_whatever_its_coarse_levels(case):
    (bars, motions), grid = lattice(24), sp.csr_array(pyamg.gallery.poisson((80, 80)))
    matrix, modes = {
        "motions": (bars, motions),
        "repeated": (bars, np.hstack([motions, 2 * motions, 0 * motions])),
        "too few": (pyamg.gallery.linear_elasticity((24, 24))[0], np.ones((1152, 1))),
        "fields": (sp.block_diag([grid, 3 * grid]), np.repeat(np.eye(2), 6400, axis=0)),
        "uncoupled": (sp.kron(sp.eye_array(700), [[3.0, 1], [-1, 2]]), None),
        "weakly coupled": (sp.eye_array(6001) - 0.1 * sp.eye_array(6001, k=6000), None),
        "positive": (abs(grid), None),
    }[case]
    assert_solves(matrix, modes)


@pytest.mark.skipif(sys.platform == "win32", reason="flushes the C library's output")
def test_a_set_up_prints_nothing(capfd):
    grid = sp.csr_array(pyamg.gallery.poisson((31, 31)))
    for matrix in (lattice(25)[0], 1e30 * grid, grid - 2 * sp.eye_array(961)):
        set_up(matrix)
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")


def test_a_set_up_leaves_the_warning_filters_alone(monkeypatch):
    seen, real = [], pyamg.ruge_stuben_solver
    monkeypatch.setattr(
        pyamg,
        "ruge_stuben_solver",
        lambda *args, **kwargs: seen.append(warnings.filters) or real(*args, **kwargs),
    )
    set_up(convection((20, 20)))
    assert seen[0] is warnings.filters


@pytest.mark.parametrize("factorable", [False, True])
def test_one_stalled_side_leaves_the_others_alone(monkeypatch, factorable):
    monkeypatch.setattr(adaptive, "can_factor", lambda *_: factorable)
    matrix = sp.csc_array(convection((40, 40)))
    levels, x = adaptive._MultigridFirst(matrix, Pattern.of(matrix)), np.cos(np.arange(1600.0))
    before, levels.max_steps = levels.bytes, 3
    hard = levels.solve((matrix @ x)[None], False, 1e-14)
    assert np.isfinite(hard).all() == factorable == (levels.bytes > before)
    assert_close(levels.solve((matrix @ x)[None], False, 1e-3)[0], x, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_a_conservation_law_borders_multigrid(dtype, error):
    m = 24
    rates = np.random.default_rng(0).uniform(0.8, 1.2, (4, m, m)).astype(dtype)

    def balance(c, k):
        flows = rates * c.reshape(m, m)
        moves = zip(flows, (1, -1, 1, -1), (0, 0, 1, 1), (k, 1, 1, 1), strict=True)
        return sum(speed * (jnp.roll(f, s, axis) - f) for f, s, axis, speed in moves).ravel()

    def steady(total, k):
        with jax.enable_x64(True):
            generator = np.array(jax.jacfwd(balance)(np.ones(m * m), k))
        generator[0] = 1
        return np.linalg.solve(generator, total * np.eye(m * m)[0])

    root, weights = steady(500.0, 1.5).astype(dtype), np.cos(np.arange(m * m)).astype(dtype)
    solver = ij.Multigrid(near_nullspace=None if dtype == np.float64 else root)
    solve = planted(balance, conserved=lambda c, k: c.sum(), linear_solver=solver)
    by_start, by_speed = jax.jit(jax.grad(lambda *args: weights @ solve(*args), (0, 1)))(
        root, dtype(1.5)
    )
    assert_close(by_start, np.full(m * m, weights @ steady(1.0, 1.5)), error)
    change = (steady(500.0, 1.5 + 1e-5) - steady(500.0, 1.5 - 1e-5)) / 2e-5
    assert_close(by_speed, weights @ change, max(error, 1e-6))


@pytest.mark.slow
def test_a_missing_law_is_reported_under_multigrid():
    def rings(c, k):
        return k * (3 * c - 2 * jnp.roll(c, 1, 1) - jnp.roll(c, -1, 1))

    solve = planted(rings, conserved=lambda c, k: c.sum(), linear_solver=ij.Multigrid())
    with pytest.raises(ij.ImplicitDiffError, match="too few laws"):
        jax.grad(lambda c: solve(c, 1.0)[0, 0])(np.ones((2, 400)))


def test_too_many_laws_for_multigrid_name_the_fix():
    def rings(c):
        return 2 * c - jnp.roll(c, 1, 1) - jnp.roll(c, -1, 1)

    with pytest.raises(ValueError, match=r"at most 32 conserved.*There are 40"):
        choice(rings, np.ones((40, 9)), conserved=lambda c: c.sum(1), linear_solver=ij.Multigrid())
