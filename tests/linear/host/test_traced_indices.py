"""Indices that are arguments of `jit`, against SciPy's solve of the assembled matrix."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from linear_problems import assert_close, choice, planted, pull

import implicit_jax as ij

SIDE = 36
N = SIDE**2
RANDOM = np.random.default_rng(9)
V = RANDOM.normal(size=N)


def grid_edges(seed):
    at = np.random.default_rng(seed).permutation(N).reshape(SIDE, SIDE)
    return np.concatenate(
        [np.c_[np.delete(at, 0, a).ravel(), np.delete(at, -1, a).ravel()] for a in (0, 1)]
    )


WEIGHTS = 1e6 ** -RANDOM.uniform(size=len(grid_edges(0)))


def network(y, edges):
    flow = WEIGHTS * (1.2 * y[edges[:, 0]] - y[edges[:, 1]])
    return (1e-7 * y).at[edges[:, 0]].add(flow).at[edges[:, 1]].add(-flow)


def as_matrix(edges):
    return sp.coo_array(np.array(jax.jacfwd(network)(V, edges)))


def held(y, edges):
    first = edges[:40, 0]
    return network(y.at[first].set(0), edges).at[first].set(y[first], unique_indices=True)


def padded(y, edges):
    some = jnp.where(np.arange(len(edges))[:, None] % 9, edges, N)
    flow = WEIGHTS * y.at[some[:, 0]].get(mode="fill", fill_value=0)
    return network(y, edges) + jax.ops.segment_sum(flow, some[:, 0], N)


def in_complex(y, edges):
    rotated = jnp.zeros(N, complex).at[edges[:, 0]].add(WEIGHTS * ((1 + 2j) * y)[edges[:, 1]])
    return network(y, edges) + (jnp.conj(rotated) * (0.01 - 0.02j)).real


def in_two_hops(y, edges):
    count = len(edges)
    places = jnp.stack([np.repeat(np.arange(count), 2), edges.ravel()], axis=1)
    across = BCOO((np.tile([1.0, -1], count), places), shape=(count, N))
    return (
        jax.checkpoint(lambda y: across.T @ (WEIGHTS * (across @ y)))(y)
        .at[edges[0, 0]]
        .add(y.mean())
    )


def edge_by_edge(y, edges, batch_size=None):
    drops = jax.lax.map(lambda ends: 1.2 * y[ends[0]] - y[ends[1]], edges, batch_size=batch_size)
    return (1e-7 * y).at[edges[:, 0]].add(WEIGHTS * drops).at[edges[:, 1]].add(-WEIGHTS * drops)


def in_batches(y, edges):
    return edge_by_edge(y, edges, 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    "linear", [network, held, padded, in_complex, in_two_hops, edge_by_edge, in_batches]
)
def test_new_indices_of_the_same_shape_give_their_own_answer(linear):
    def residual(y, x, edges):
        return linear(y, edges) - x

    @jax.jit
    def gradient(edges):
        assert "in pieces" in choice(residual, V, V, edges)
        return pull(lambda x: planted(residual)(0 * V, x, edges), V)

    for edges in map(grid_edges, (0, 1)):
        matrix = np.array(jax.jacfwd(linear)(V, edges))
        assert_close(gradient(edges), np.linalg.solve(matrix.T, V), tolerance=1e-6)


class Model(equinox.Module):
    matrix: BCSR

    def __call__(self, y, x):
        return self.matrix @ jnp.sinh(y) - x


@pytest.mark.slow
def test_a_sparse_field_of_a_module_serves_newton_and_second_derivatives():
    matrix = as_matrix(grid_edges(2))
    direction = matrix @ np.abs(V)

    def middle(t, model):
        return ij.newton(model)(jnp.zeros(N), t * direction)[N // 2]

    found = jax.jit(jax.hessian(middle))(0.5, Model(BCSR.from_scipy_sparse(matrix)))
    assert found == pytest.approx(
        float(jax.hessian(lambda t: jnp.arcsinh(t * abs(V[N // 2])))(0.5)), rel=1e-6
    )


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_mesh_and_its_own_method():
    def residual(y, x, edges, mass):
        return network(y, edges) + mass * y - x

    meshes, masses = np.stack([grid_edges(3), grid_edges(4)]), np.array([0.0, 9.0])
    solve = planted(residual, linear_solver=ij.Auto())
    found = jax.jit(jax.vmap(lambda *data: pull(lambda x: solve(0 * V, x, *data), V)))(
        meshes, masses
    )
    for each, edges, mass in zip(found, meshes, masses, strict=True):
        assert_close(
            each,
            sp.linalg.spsolve((as_matrix(edges) + mass * sp.eye_array(N)).T.tocsc(), V),
            tolerance=1e-6,
        )


@pytest.mark.slow
def test_a_singular_network_is_reported_and_a_gauge_solves_it():
    def laplacian(y, x, edges):
        flow = np.sqrt(WEIGHTS) * (y[edges[:, 0]] - y[edges[:, 1]])
        return (x.mean() - x).at[edges[:, 0]].add(flow).at[edges[:, 1]].add(-flow)

    def gradient(edges, **options):
        return pull(
            lambda x: planted(laplacian, on_failure="nan", **options)(0 * V, x, edges), V - V.mean()
        )

    edges = grid_edges(5)
    assert np.isnan(jax.jit(gradient)(edges)).all()
    found = jax.jit(lambda edges: gradient(edges, gauge=True))(edges)
    assert_close(laplacian(found, jnp.zeros(N), edges), V - V.mean(), tolerance=1e-6)


@pytest.mark.slow
def test_an_export_iterates_on_the_device():
    edges, solve = (
        grid_edges(7),
        planted(lambda y, x, e: network(y, e) + 0.01 * y - x, on_failure="nan"),
    )
    gradient = jax.jit(lambda edges: pull(lambda x: solve(0 * V, x, edges), V))
    found = jax.export.export(gradient)(edges).call(edges)
    assert_close(as_matrix(edges).T @ np.asarray(found) + 0.01 * found, V)


@pytest.mark.slow
def test_diagnose_names_the_method_of_the_jitted_call():
    solve = planted(lambda y, x, edges: network(y, edges) - x)
    report = ij.diagnose(solve, 0 * V, 0 * V, grid_edges(0))
    assert report.linear_solver.startswith("Sparse") and "at run time" in report.linear_solver
    assert report.calls_host


def test_a_constant_matrix_of_nearly_all_zeros_is_sparse():
    matrix = as_matrix(grid_edges(6)).toarray()

    def residual(y, x):
        return (
            (matrix * jnp.sin(y[None] - y[:, None] + 0.3)).sum(axis=1) + (1j * matrix @ y).imag - x
        )

    assert "SuperLU" in choice(residual, V, V)
    assert "SuperLU" not in choice(lambda y, x: (matrix + 1) @ y - x, V, V)


@pytest.mark.slow
def test_the_zeros_of_a_constant_may_change_between_calls_and_have_a_gradient():
    matrix = as_matrix(grid_edges(6)).toarray()[:300, :300] + np.eye(300)
    solve, b = ij.newton(lambda y, matrix, b: matrix @ y - b), V[:300]
    for _ in range(2):
        assert_close(pull(lambda b: solve(0 * b, matrix, b), b), np.linalg.solve(matrix.T, b))
        matrix[5, 200] = 3
    expected = -np.outer(np.linalg.solve(matrix.T, np.ones(300)), np.linalg.solve(matrix, b))
    assert_close(jax.grad(lambda m: solve(0 * b, m, b).sum())(matrix), expected)
