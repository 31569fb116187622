"""Large systems on default settings: what `Auto` picks, and that it is right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from linear_problems import assert_close, choice, name_of, planted, pull

import implicit_jax as ij


def stencil(y, x):
    return 9 * y - sum(jnp.roll(y, shift, axis) for axis in range(y.ndim) for shift in (1, -1)) - x


def mean_field(y, x):
    return 3 * y - jnp.roll(y, 1) + jnp.mean(y) - x


def scratch_bytes(fn, *args):
    """The result of `fn`, and the memory that XLA needs besides its arguments and results."""
    compiled = jax.jit(fn).lower(*args).compile()
    return compiled(*args), compiled.memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize(
    ("residual", "shape", "expected"),
    [
        (stencil, (4, 4), "Dense: LU: small"),
        (stencil, (12, 12), "Dense: LU: small"),
        (stencil, (30, 30), "SuperLU"),
        (stencil, (36, 36, 36), "Multigrid"),
        (mean_field, (500,), "Dense"),
        (mean_field, (5000,), "matrix-free: no sparse pattern"),
        (lambda y, x: jnp.tanh(y[:, None] - y).sum(axis=1) + y - x, (1000,), "then Dense"),
        (lambda y, x: jnp.diff(y, prepend=0) - x, (5000,), "tridiagonal"),
        (lambda y, x: y + y.sum(axis=0) - x, (5, 1000), "1,000 blocks of size up to 5"),
    ],
)
def test_auto_chooses_by_size_and_structure(residual, shape, expected):
    assert expected in choice(residual, np.zeros(shape), np.zeros(shape))


@pytest.mark.slow
def test_a_million_elementwise_equations_take_linear_memory():
    y = np.linspace(-2, 2, 10**6)
    solve = planted(lambda y, x: y**3 + y - x)
    found, scratch = scratch_bytes(jax.grad(lambda x, y: solve(y, x).sum()), y**3 + y, y)
    assert_close(found, 1 / (3 * y**2 + 1))
    assert scratch < 16 * y.nbytes


@pytest.mark.slow
def test_3000_blocks_take_linear_memory():
    rng = np.random.default_rng(0)
    blocks, v = 2 * np.eye(3) + rng.uniform(-0.5, 0.5, (3000, 3, 3)), rng.normal(size=(3000, 3))
    solve = planted(lambda y, x, blocks: jnp.einsum("bij,bj->bi", blocks, y) - x)
    found, scratch = scratch_bytes(lambda a: pull(lambda x: solve(0 * v, x, a), v), blocks)
    assert_close(found, np.linalg.solve(blocks.mT, v[..., None])[..., 0])
    assert scratch < 16 * blocks.nbytes


@pytest.mark.slow
def test_a_mean_in_every_equation_builds_no_dense_matrix():
    v = np.random.default_rng(0).normal(size=50_000)
    solve = planted(mean_field, root_tol=None)
    found, scratch = scratch_bytes(lambda v: pull(lambda x: solve(0 * v, x), v), v)
    assert_close(3 * found - np.roll(found, -1) + found.mean(), v)
    assert scratch < 500 * v.nbytes


@pytest.mark.slow
def test_auto_falls_back_to_gmres_where_bicgstab_stalls():
    def residual(y, x):
        turned = jnp.stack([-y[1], y[0]])
        return (1 + np.arange(3000) % 7) * turned + jnp.mean(y[0]) * np.c_[[0, 1e-3]] - x

    v = np.random.default_rng(0).normal(size=(2, 3000))
    assert "matrix-free" in choice(residual, v, v)

    def cotangent(**options):
        solve = planted(residual, root_tol=None, **options)
        return jax.jit(lambda v: pull(lambda x: solve(0 * v, x), v))(v)

    assert np.isnan(cotangent(linear_solver=ij.BiCGStab(), on_failure="nan")).all()
    assert_close(pull(lambda y: residual(y, 0), cotangent()), v)


@pytest.mark.slow
def test_a_stalled_iteration_is_rescued_member_by_member():
    random = np.random.default_rng(0)
    turn = np.linalg.qr(random.normal(size=(40, 40)))[0]
    one, v = np.eye(20), random.normal(size=(4, 40, 40))
    springs = np.eye(20, k=1) + np.eye(20, k=-1) - 2 * one
    drifts = np.array(
        [
            turn @ np.block([[0 * one, one], [springs, -k * one]]) @ turn.T
            for k in np.linspace(0.01, 0.02, 4)
        ]
    )
    solve = planted(lambda y, x, drift: drift @ y + y @ drift.T - x)
    found, scratch = scratch_bytes(
        jax.vmap(lambda v, drift: pull(lambda x: solve(0 * v, x, drift), v)), v, drifts
    )
    assert_close(
        found[3], scipy.linalg.solve_continuous_lyapunov(drifts[3].T, v[3]), tolerance=1e-8
    )
    assert scratch < 6 * 8 * 1600**2


@pytest.mark.slow
def test_a_bar_of_alternating_stiffness_agrees_with_dense():
    stiffness = np.where(np.arange(400) % 2, 1e-6, 1.0)

    def residual(u, stiffness):
        tension = stiffness * jnp.diff(u, prepend=0)
        return tension - jnp.append(tension[1:], 1.0)

    for solver in (ij.Auto(), ij.Dense()):
        solve = planted(residual, linear_solver=solver)
        tip = jax.grad(lambda k, solve=solve: solve(np.cumsum(1 / stiffness), k)[-1])
        np.testing.assert_allclose(jax.jit(tip)(stiffness), -1 / stiffness**2, rtol=1e-5)


@pytest.mark.slow
def test_finite_elements_are_right_with_constant_and_with_traced_indices():
    side, rng = 34, np.random.default_rng(0)
    n, grid = side**2, rng.permutation(side**2).reshape(side, side)
    corners = [grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]]
    elements = np.stack(corners, axis=-1).reshape(-1, 4)
    local, v = np.eye(4) - rng.uniform(0, 0.3, (len(elements), 4, 4)), rng.normal(size=n)

    def residual(y, x, elements):
        forces = jnp.einsum("eij,ej->ei", local, y[elements])
        return jax.ops.segment_sum(forces.ravel(), elements.ravel(), n) - x

    def gradient(elements):
        return pull(lambda x: planted(residual, root_tol=None)(0 * v, x, elements), v)

    positions = np.repeat(elements, 4, axis=1).ravel(), np.tile(elements, 4).ravel()
    a = scipy.sparse.csc_array((local.ravel(), positions))
    expected = scipy.sparse.linalg.splu(a).solve(v, "T")
    assert "SuperLU" in choice(residual, v, v, elements)
    assert_close(jax.jit(lambda: gradient(elements))(), expected)
    assert_close(jax.jit(gradient)(elements), expected)


@pytest.mark.parametrize("solver", [ij.Dense(), ij.Cholesky(), ij.LeastSquares()], ids=name_of)
def test_a_dense_matrix_that_cannot_fit_is_refused(solver, maybe_jit):
    solve = planted(lambda y, x: y - x, linear_solver=solver)
    with pytest.raises(ValueError, match=r"8,000\.0 GB.*Sparse.*GMRES"):
        maybe_jit(jax.grad(lambda x: solve(np.zeros(10**6), x).sum()))(0.0)


@pytest.mark.parametrize(
    ("solver", "words"),
    [(ij.GMRES(restart=10**6), "Lower restart"), (ij.Sparse(), "GMRES")],
    ids=name_of,
)
def test_other_methods_that_cannot_fit_are_refused(solver, words):
    solve = planted(mean_field, linear_solver=solver)
    with pytest.raises(ValueError, match=words):
        jax.grad(lambda x: solve(np.zeros(10**6), x).sum())(0.0)


def test_an_iteration_falls_back_on_lu_while_that_fits_in_memory(monkeypatch):
    monkeypatch.setattr("implicit_jax._linear.solvers.auto.device_bytes", lambda: 16e9)
    assert "then Dense" in choice(mean_field, np.zeros(6400), np.zeros(6400))
    assert "then GMRES" in choice(mean_field, np.zeros(12_000), np.zeros(12_000))
