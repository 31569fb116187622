"""The eigensolvers of JAX, NumPy and SciPy as they are, which return all pairs."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import central_jacobian

import implicit_jax as ij

M, E, F = np.random.default_rng(0).normal(size=(3, 6, 6))


def tip(eig, *matrices, **options):
    values, vectors = eig(*matrices, **options)
    return jnp.abs(vectors[2, 0]) ** 2 + values[1]


def euclidean(A, B):
    values, vectors = scipy.linalg.eigh(A, B)
    return values, vectors / np.linalg.norm(vectors, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [scipy.linalg.eigh, euclidean])
@pytest.mark.parametrize("mass", [F @ F.T, 1.0001 * np.eye(6)])
def test_the_norm_is_read_from_the_vectors(solver, mass):
    def loss(eig):
        return lambda t: tip(eig, M + M.T, mass + t * E @ E.T)

    found = jax.grad(loss(ij.implicit_eig(external=True)(solver)))(0.0)
    assert found == pytest.approx(central_jacobian(loss(solver), 0.0, 1e-8), rel=1e-5)


@pytest.mark.slow
def test_two_norms_that_agree_warn_only_if_b_is_differentiated():
    eig, A, B = ij.implicit_eig(external=True)(scipy.linalg.eigh), M + M.T, np.eye(6)
    with pytest.warns(ij.ImplicitDiffWarning, match='normalize="B"'):
        found = jax.grad(lambda t: tip(eig, A, B + t * E @ E.T))(0.0)
    expected = central_jacobian(lambda t: tip(euclidean, A, B + t * E @ E.T), 0.0)
    assert found == pytest.approx(expected, rel=1e-7)
    jax.grad(lambda t: tip(eig, t * A, B))(1.0)


@pytest.mark.slow
def test_the_norm_is_read_under_jit():
    eig, A = ij.implicit_eig(external=True)(scipy.linalg.eigh), M + M.T
    slope = jax.jit(jax.grad(lambda t, B: tip(eig, A, B + t * E @ E.T)))
    expected = central_jacobian(lambda t: tip(scipy.linalg.eigh, A, F @ F.T + t * E @ E.T), 0, 1e-8)
    assert slope(0.0, F @ F.T) == pytest.approx(expected, rel=1e-5)
    with pytest.warns(ij.ImplicitDiffWarning, match="normalize="):
        slope(0.0, np.eye(6)).block_until_ready()
    jax.jit(lambda B: eig(A, B))(np.eye(6))[1].block_until_ready()


@pytest.mark.slow
@pytest.mark.parametrize(("eigh", "external"), [(jnp.linalg.eigh, False), (np.linalg.eigh, True)])
@pytest.mark.parametrize("part", [0, 1j])
def test_eigh_keeps_its_type_and_reads_the_triangle_that_it_is_told_to(eigh, external, part):
    eig, A = ij.implicit_eig(external=external)(eigh), M + part * F
    options = {} if external else {"symmetrize_input": False}
    result = jax.jit(eig)(A)
    assert type(result) is type(eigh(A))
    chex.assert_trees_all_equal(tuple(result), tuple(eigh(A)))
    for arguments, keywords in [((), {}), (("U",), options), ((), {"UPLO": "L", **options})]:

        def loss(eig, arguments=arguments, keywords=keywords):
            return lambda t: tip(eig, A + t * E, *arguments, **keywords)

        assert jax.grad(loss(eig))(0.0) == pytest.approx(central_jacobian(loss(eigh), 0), rel=1e-6)


@pytest.mark.slow
def test_a_symmetric_matrix_gets_a_symmetric_gradient():
    vector = np.linalg.eigh(M + M.T)[1][:, 0]
    for solver in (np.linalg.eigh, lambda A: np.linalg.eigh(A)):
        eig = ij.implicit_eig(external=True)(solver)
        found = jax.grad(lambda A, eig=eig: eig(A)[0][0])(M + M.T)
        chex.assert_trees_all_close(found, np.outer(vector, vector), atol=1e-14)


@pytest.mark.slow
def test_all_pairs_take_memory_of_order_n_squared():
    n, eig = 300, ij.implicit_eig(external=True)(np.linalg.eigh)
    A, change = (x + x.T for x in np.random.default_rng(1).normal(size=(2, n, n)))
    compiled = jax.jit(jax.grad(lambda t: tip(eig, A + t * change))).lower(0.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * n * n * 8
    expected = central_jacobian(lambda t: tip(np.linalg.eigh, A + t * change), 0.0)
    assert compiled(0.0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_simple_pair_is_right_beside_a_defective_one_among_all_pairs():
    like = np.zeros(6, complex), np.zeros((6, 6), complex)

    def solver(A):
        values, vectors = np.linalg.eig(A)
        order = np.argsort(-values.real)
        return values[order].astype(complex), vectors[:, order].astype(complex)

    eig = ij.implicit_eig(external=True, result_like=like, on_failure="nan")(solver)
    slopes = jax.jit(jax.jacrev(lambda t, A: eig(A + t * E)[0].real))
    for block in (2, 5):
        jordan = np.diag([9.0, *np.maximum(np.arange(5, 0, -1), block)])
        jordan += np.diag(np.arange(5) > 5 - block, 1)
        for basis in (np.eye(6), M):
            inverse = np.linalg.inv(basis)
            found = slopes(0.0, basis @ jordan @ inverse)
            assert found[0] == pytest.approx(inverse[0] @ E @ basis[:, 0], rel=1e-7)
            assert np.isnan(found[-block:]).all()


@pytest.mark.slow
def test_a_status_and_a_given_pattern_serve_several_pairs():
    def lowest_two(A):
        values, vectors = jnp.linalg.eigh(A)
        return values[:2], vectors[:, :2]

    solver = ij.Sparse(np.ones((4, 4), bool))
    solve = ij.with_status(ij.implicit_eig(linear_solver=solver, on_failure="nan")(lowest_two))

    def total(last):
        (values, _), status = solve(jnp.diag(jnp.array([1.0, 2 * last, 4.0])))
        return values.sum(), status.ok

    (slope, ok), (_, cut) = (jax.grad(total, has_aux=True)(last) for last in (1.0, 2.0))
    assert ok and not cut and np.isclose(slope, 2)


@pytest.mark.slow
def test_only_some_members_of_a_batch_need_an_lu():
    """One pair is wrong in some members, so their other pairs, which are rough, take an LU each."""
    values, vectors = np.linalg.eigh(M + M.T)

    @ij.implicit_eig(on_failure="nan")
    def eig(A, *, error):
        return values + 1e-5, jnp.array(vectors + 1e-5 * F).at[:, -1].add(error)

    slopes = jax.vmap(jax.grad(lambda t, error: tip(eig, M + M.T + t * E, error=error)), (None, 0))
    errors = np.array([0, 0.3, 0, np.nan, 0.1])
    weights = vectors[:, 1:].T @ E @ vectors[:, 0] / (values[0] - values[1:])
    expected = 2 * vectors[2, 0] * vectors[2, 1:] @ weights + vectors[:, 1] @ E @ vectors[:, 1]
    compiled = jax.jit(slopes).lower(0.0, errors).compile()
    np.testing.assert_allclose(compiled(0.0, errors), expected, rtol=1e-3)
    assert jax.jit(slopes)(0.0, errors[:0]).shape == (0,)
    # Two inverses, and one LU each for the examination and the solve.
    assert compiled.as_text().count('custom_call_target="lapack_dgetrf') <= 4
