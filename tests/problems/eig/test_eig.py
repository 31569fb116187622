import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import implicit_jax as ij
from implicit_jax._linear.algebra import memory

MODES = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
RANDOM = np.random.default_rng(0)
M, E, F = RANDOM.normal(size=(3, 5, 5))


def pairs(size, count, dtype=float):
    return np.zeros(count, dtype), np.zeros((size, count), dtype)


def top_of_eig(A, B=None):
    values, vectors = scipy.linalg.eig(A, B)
    chosen = np.argsort(-values.real - 1e-3 * values.imag)[:2]
    return values[chosen], vectors[:, chosen] / np.linalg.norm(vectors[:, chosen], axis=0)


def differences(fn, step=1e-3):
    """The first and second derivatives at zero, to fourth order in the step."""
    samples = [fn(k * step) for k in range(-2, 3)]

    def combine(weights):
        return jax.tree.map(lambda *v: sum(map(np.multiply, weights, v)), *samples)

    return (
        combine(np.array([1, -8, 0, 8, -1]) / (12 * step)),
        combine(np.array([-1, 16, -30, 16, -1]) / (12 * step**2)),
    )


def in_phase(result, weight):
    """Turn each vector so that its product with the same column of `weight` is positive."""
    overlap = np.sum(weight.conj() * result[1], axis=0)
    return result[0], result[1] * np.abs(overlap) / overlap


@pytest.mark.slow
@MODES
def test_the_larger_eigenvalue_of_an_unsymmetric_matrix_by_power_iteration(maybe_jit, mode):
    @ij.implicit_eig()
    def power(A):
        def step(carried):
            return A @ carried[0] / jnp.linalg.norm(A @ carried[0]), carried[1] + 1

        vector = jax.lax.while_loop(lambda c: c[1] < 60, step, (jnp.ones(2), 0))[0]
        return vector @ A @ vector, vector

    def value(p):
        return power(jnp.array([[1, p], [2, 3]]))[0]

    found = maybe_jit(lambda p: (value(p), mode(value)(p), mode(mode(value))(p)))(4.0)
    chex.assert_trees_all_close(found, (5.0, 1 / 3, -1 / 27), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("generalised", [False, True])
def test_complex_pairs_of_unsymmetric_problems_match_differences_of_lapack(generalised):
    def pencil(t):
        return (M + t * E, 3 * np.eye(5) + M.T / 2 + t * F)[: 1 + generalised]

    solve = ij.implicit_eig(external=True, result_like=pairs(5, 2, complex))(top_of_eig)
    start = top_of_eig(*pencil(0))[1]
    assert np.abs(start.imag).max() > 0.01
    first, second = differences(lambda t: in_phase(top_of_eig(*pencil(t)), start))
    slope = jax.jacfwd(lambda t: solve(*pencil(t)))
    chex.assert_trees_all_close(slope(0.0), first, atol=1e-8)
    chex.assert_trees_all_close(jax.jit(jax.jacfwd(slope))(0.0), second, atol=1e-6)
    gradient = jax.grad(lambda t: jnp.imag(solve(*pencil(t))[1].sum()))(0.0)
    chex.assert_trees_all_close(gradient, first[1].sum().imag, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "unit"), [(jax.jacfwd, 1.0), (jax.jacrev, 1e9)])
def test_normalize_b_follows_eigh(mode, unit):
    def pencil(t):
        return unit * (M + M.T + t * (E + E.T)), (M @ M.T + np.eye(5) + t * (F + F.T)) / unit

    solve = ij.implicit_eig(normalize="B", external=True)(scipy.linalg.eigh)
    weight = pencil(0)[1] @ scipy.linalg.eigh(*pencil(0))[1]
    expected = differences(lambda t: in_phase(scipy.linalg.eigh(*pencil(t)), weight), 3e-4)
    slope = mode(lambda t: solve(*pencil(t)))
    found = jax.jit(lambda t: (slope(t), jax.jacfwd(slope)(t)))(0.0)
    for mine, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        chex.assert_trees_all_close(mine, theirs, atol=1e-6 * np.abs(theirs).max())


@pytest.mark.slow
def test_a_hermitian_matrix_keeps_real_values():
    H, D = M + M.T + 1j * (E - E.T), F + F.T + 1j * (M - M.T)
    solve = ij.implicit_eig()(lambda A: jnp.linalg.eigh(A))
    vectors = np.linalg.eigh(H)[1]
    found = jax.jacrev(lambda t: solve(H + t * D).eigenvalues)(0.0)
    chex.assert_trees_all_close(found, np.diag(vectors.conj().T @ D @ vectors).real, atol=1e-12)


def pick(column):
    def solver(A):
        values, vectors = np.linalg.eigh(A)
        return values[[column]], vectors[:, [column]]

    return ij.implicit_eig(external=True, result_like=pairs(3, 1))(solver)


@pytest.mark.slow
@MODES
def test_a_simple_pair_is_finite_beside_a_repeated_one(maybe_jit, mode):
    change = (E + E.T)[:3, :3]
    base = np.diag([2.0, 2.0, 5.0])
    sign = pick(2)(base)[1][2, 0]
    found = maybe_jit(mode(lambda t: pick(2)(base + t * change)[1][:, 0]))(0.0)
    chex.assert_trees_all_close(found, sign * np.append(change[:2, 2] / 3, 0), atol=1e-14)


@pytest.mark.slow
@MODES
@pytest.mark.parametrize("seed", [None, 1, 2, 3])
def test_a_repeated_pair_is_singular_even_when_rounding_splits_it(mode, seed):
    rotation = (
        np.eye(3)
        if seed is None
        else scipy.linalg.orth(np.random.default_rng(seed).normal(size=(3, 3)))
    )
    with pytest.raises(ij.ImplicitDiffError, match="singular"):
        mode(lambda A: pick(0)(A)[0])(rotation @ np.diag([2.0, 2.0, 5.0]) @ rotation.T)


@pytest.mark.slow
def test_repeated_pairs_that_the_loss_ignores_do_no_harm():
    solve = ij.implicit_eig(external=True)(lambda A: tuple(np.linalg.eigh(A)))
    found = jax.grad(lambda A: solve(A)[0][-1])(np.diag([2.0, 2.0, 5.0]))
    chex.assert_trees_all_close(found, np.diag([0.0, 0.0, 1.0]))


@pytest.mark.slow
def test_a_wrong_pair_is_not_a_root():
    solve = ij.implicit_eig()(lambda A: (jnp.linalg.eigvalsh(A)[:2], jnp.linalg.eigh(A)[1][:2].T))
    with pytest.raises(ij.ImplicitDiffError, match="not a root"):
        jax.grad(lambda A: solve(A)[0].sum())(M + M.T)


@pytest.mark.slow
def test_arpack_on_a_sparse_matrix_gives_first_order_perturbation_theory():
    n = 3000
    bands = [-np.ones(n - 1), 2 + np.linspace(-1, 1, n) ** 2, -np.ones(n - 1)]
    matrix = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1]).tocoo()
    indices = np.stack([matrix.row, matrix.col], axis=1)

    @ij.implicit_eig(external=True, result_like=pairs(n, 2))
    def lowest(A, *, k):
        stored = scipy.sparse.csc_array((A.data, A.indices.T), A.shape)
        return scipy.sparse.linalg.eigsh(stored, k, sigma=0, v0=np.linspace(1, 2, n))

    def total(data):
        return lowest(BCOO((data, indices), shape=(n, n)), k=2)[0].sum()

    compiled = jax.jit(jax.grad(total)).lower(matrix.data).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < n * n
    vectors = scipy.linalg.eigh_tridiagonal(bands[1], bands[0], select="i", select_range=(0, 1))[1]
    expected = np.sum(vectors[matrix.row] * vectors[matrix.col], axis=1)
    chex.assert_trees_all_close(compiled(matrix.data), expected, atol=1e-10)


@pytest.mark.slow
def test_the_gradient_of_k_values_takes_memory_of_order_k_n_squared():
    n, k = 300, 2
    solve = ij.implicit_eig(external=True, result_like=pairs(n, k))(top_of_eig)
    compiled = jax.jit(jax.grad(lambda A: solve(A)[0].sum())).lower(np.eye(n)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * k * n * n * 8


@pytest.mark.slow
def test_a_value_that_is_wrong_by_half_the_gap_fails_beside_a_large_one():
    solve = ij.implicit_eig(on_failure="nan")(lambda A, *, value: (value, jnp.eye(3)[0]))

    @jax.jit
    @jax.grad
    def slope(t, value):
        return solve(np.diag([1.0, 2.0, 1e5]) + t, value=value)[1][1]

    assert slope(0.0, 1.0) == pytest.approx(-1)
    assert np.isnan(slope(0.0, 1.5))


@pytest.mark.slow
def test_sparse_factors_do_not_fill_in_and_a_rough_long_vector_is_not_a_root(monkeypatch):
    n, sizes, splu = 3000, [], scipy.sparse.linalg.splu

    def counting(*args, **kwargs):
        factors = splu(*args, **kwargs)
        sizes.append(factors.nnz)
        return factors

    monkeypatch.setattr(scipy.sparse.linalg, "splu", counting)
    matrix = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocoo()
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    value = 4 * np.sin(angles[0] / 2) ** 2
    solve = ij.implicit_eig(on_failure="nan")(lambda A, *, vector: (value, vector))

    @jax.jit
    @jax.grad
    def slope(t, vector):
        A = BCOO((t * matrix.data, np.stack(matrix.coords, axis=1)), shape=(n, n))
        return solve(A, vector=vector)[0]

    assert slope(1.0, np.sin(angles)) == pytest.approx(value, rel=1e-6)
    assert max(sizes) < 20 * n
    assert np.isnan(slope(1.0, np.sin(angles) + 0.01 * np.sin(2 * angles)))


def test_too_many_dense_pairs_are_refused_only_when_differentiated(monkeypatch):
    monkeypatch.setattr(memory, "device_bytes", lambda: 10**9)
    solve = ij.implicit_eig(linear_solver=ij.Dense())(jnp.linalg.eigh)
    A = jax.ShapeDtypeStruct((500, 500), float)
    assert jax.eval_shape(solve, A)[0].shape == (500,)
    with pytest.raises(ValueError, match="only the pairs that you need"):
        jax.eval_shape(jax.grad(lambda A: solve(A)[0].sum()), A)


def test_mistakes_name_their_fix():
    with pytest.raises(ValueError, match="'euclidean', 'B'"):
        ij.implicit_eig(normalize="unit")
    with pytest.raises(TypeError, match=r"\(values, vectors\)"):
        ij.implicit_eig()(jnp.linalg.eigvalsh)(M + M.T)
    with pytest.raises(ValueError, match="in its columns"):
        ij.implicit_eig()(lambda A: (A[0, :2], A[:2]))(M)
    with pytest.raises(TypeError, match="by keyword"):
        ij.implicit_eig()(lambda A, k: (A[0, :k], A[:, :k]))(M, 2)


@pytest.mark.slow
def test_a_defective_eigenvalue_fails_though_rounding_splits_it():
    solve = ij.implicit_eig(external=True, result_like=pairs(3, 2, complex), on_failure="nan")(
        lambda A: jax.tree.map(np.complex128, top_of_eig(A))
    )
    gradient = jax.jit(jax.grad(lambda A: solve(A)[0][0].real))
    jordan = np.array([[2, 1, 0], [0, 2, 0], [0, 0, -1]])
    for basis in (M[:3, :3], E[:3, :3], F[:3, :3]):
        assert np.isnan(gradient(basis @ jordan @ np.linalg.inv(basis))).all()
