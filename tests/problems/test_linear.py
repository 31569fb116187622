import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR

import implicit_jax as ij

RANDOM = np.random.default_rng(0)
A = 3 * np.eye(6) + RANDOM.normal(size=(6, 6))
E = RANDOM.normal(size=(6, 6))
B = RANDOM.normal(size=(6, 2))
POSITIONS = np.indices((6, 6)).reshape(2, -1).T

FORMS = {
    "dense": lambda m: m,
    "BCOO": lambda m: BCOO((m.ravel(), POSITIONS), shape=m.shape),
    "BCSR": lambda m: BCSR((m.ravel(), POSITIONS[:, 1], np.arange(0, 37, 6)), shape=m.shape),
    "function": lambda m: lambda v: m @ v,
    "factors": ij.factorize,
    "factored function": lambda m: ij.factorize(lambda v: m @ v),
}


@pytest.mark.slow(but=["jit-dense", "jit-factored function"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_follows_the_closed_form_to_second_order(maybe_jit, form):
    def solve(t):
        return ij.implicit_linear(FORMS[form](A + t * E), B * (1 + t))

    y = np.linalg.solve(A, B)
    first = np.linalg.solve(A, B - E @ y)
    second = np.linalg.solve(A, -2 * E @ first)
    found = maybe_jit(lambda t: (solve(t), jax.jacfwd(solve)(t), jax.hessian(solve)(t)))(0.0)
    chex.assert_trees_all_close(found, (y, first, second), atol=1e-11)


@pytest.mark.slow(but=["Auto()"])
@pytest.mark.parametrize("solver", [ij.Auto(), ij.GMRES(), ij.LeastSquares()], ids=repr)
def test_the_cotangents_are_u_and_minus_u_times_y(solver):
    y, pull = jax.vjp(lambda a, b: ij.implicit_linear(a, b, linear_solver=solver), A, B[:, 0])
    u = np.linalg.solve(A.T, B[:, 1])
    chex.assert_trees_all_close(pull(B[:, 1]), (-np.outer(u, y), u), atol=1e-9)


@pytest.mark.slow
def test_complex_and_mixed_dtypes_promote_as_numpy_does():
    matrix = A + 1j * E

    def loss(solve):
        return lambda a, b: jnp.sum(jnp.abs(solve(a, b) - 1j) ** 2)

    found = jax.grad(loss(ij.implicit_linear), (0, 1))(matrix, B)
    chex.assert_trees_all_close(
        found, jax.grad(loss(jnp.linalg.solve), (0, 1))(matrix, B), atol=1e-11
    )
    narrow = ij.factorize(A.astype(np.float32))
    assert ij.implicit_linear(narrow, B.astype(np.float32)).dtype == np.float32
    chex.assert_trees_all_close(
        ij.implicit_linear(narrow, 1j * B), np.linalg.solve(A, 1j * B), atol=1e-5
    )
    chex.assert_trees_all_close(ij.implicit_linear([[2, 0], [1, 1]], [2, 3]), np.array([1.0, 2.0]))


@pytest.mark.slow
def test_a_function_may_act_on_a_pytree():
    def solve(k):
        return ij.implicit_linear(
            lambda v: {"a": k * v["a"] + v["b"], "b": 2 * v["b"]}, {"a": 3.0, "b": 2.0}
        )

    chex.assert_trees_all_close(jax.jacrev(solve)(4.0), {"a": -2 / 16, "b": 0.0})


@pytest.mark.slow
def test_one_factorisation_serves_all_solves_and_orders():
    # Large enough for LAPACK, whose calls can be counted.
    a, e, b = np.kron(np.tri(2), A), np.kron(np.ones((2, 2)), E), np.concatenate([B, B])

    def twice(t):
        factors = ij.factorize(a + t * e)
        return jnp.sum(ij.implicit_linear(factors, ij.implicit_linear(factors, b)) ** 2)

    def plain(t):
        return jnp.sum(jnp.linalg.solve(a + t * e, jnp.linalg.solve(a + t * e, b)) ** 2)

    compiled = jax.jit(jax.grad(jax.hessian(twice))).lower(0.0).compile()
    assert compiled.as_text().count('custom_call_target="lapack_dgetrf') == 1
    chex.assert_trees_all_close(compiled(0.0), jax.grad(jax.hessian(plain))(0.0), rtol=1e-10)


@pytest.mark.slow
def test_factors_pass_through_jit_vmap_and_scan():
    def march(factors):
        return jax.lax.scan(lambda y, _: (ij.implicit_linear(factors, y), None), B[:, 0], length=3)[
            0
        ]

    def total(t):
        return jax.jit(jax.vmap(march))(jax.vmap(ij.factorize)(jnp.stack([A + t * E, A.T]))).sum()

    def plain(t):
        cubes = (jnp.linalg.matrix_power(m, 3) for m in (A + t * E, A.T))
        return sum(jnp.linalg.solve(cube, B[:, 0]).sum() for cube in cubes)

    chex.assert_trees_all_close(
        jax.value_and_grad(total)(0.0), jax.value_and_grad(plain)(0.0), rtol=1e-10
    )


@pytest.mark.slow(but=["True"])
@pytest.mark.parametrize("traced_indices", [False, True])
def test_a_sparse_cotangent_takes_memory_in_proportion_to_the_entries(traced_indices):
    n = 20_000
    matrix = scipy.sparse.diags_array([-1.0, 4.0, -2.0], offsets=[-7, 0, 1], shape=(n, n)).tocoo()
    indices = np.stack([matrix.row, matrix.col], axis=1)

    def loss(data, traced):
        stored = BCOO((data, traced if traced_indices else indices), shape=(n, n))
        return jnp.sum(ij.implicit_linear(stored, jnp.ones(n)) ** 2)

    compiled = jax.jit(jax.grad(loss)).lower(matrix.data, indices).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * matrix.data.nbytes
    factors = scipy.sparse.linalg.splu(matrix.tocsc())
    y = factors.solve(np.ones(n))
    expected = -factors.solve(2 * y, "T")[matrix.row] * y[matrix.col]
    chex.assert_trees_all_close(compiled(matrix.data, indices), expected, rtol=1e-10)


SINGULAR = np.array([[1.0, 2.0], [2.0, 4.0]])


@pytest.mark.slow(but=["<lambda>"])
@pytest.mark.parametrize(
    "prepare", [lambda m: m, ij.factorize, BCOO.fromdense, scipy.sparse.csr_array]
)
def test_a_singular_matrix_follows_the_policy_in_the_plain_solve(prepare):
    with pytest.raises(ij.ImplicitDiffError, match="singular"):
        ij.implicit_linear(prepare(SINGULAR), np.zeros(2))
    with pytest.warns(ij.ImplicitDiffWarning, match="singular"):
        ij.implicit_linear(prepare(SINGULAR), np.ones(2), on_failure="warn")
    assert np.isnan(ij.implicit_linear(prepare(SINGULAR), np.ones(2), on_failure="nan")).all()
    assert ij.implicit_linear(prepare(SINGULAR), np.ones(2), on_failure="ignore").shape == (2,)


@pytest.mark.slow
def test_a_masked_singular_member_does_no_harm():
    def loss(scale):
        matrices = scale * jnp.stack([2 * jnp.eye(2), SINGULAR])
        y = jax.vmap(lambda m: ij.implicit_linear(m, jnp.ones(2), on_failure="nan"))(matrices)
        return y[0].sum()

    chex.assert_trees_all_close(jax.grad(loss)(2.0), -0.25)


@pytest.mark.parametrize("fn", [lambda v: v + 1, jnp.tanh, lambda v: v + jnp.abs(v) / 2])
def test_a_function_that_is_not_linear_is_a_failure(fn):
    with pytest.raises(ij.ImplicitDiffError, match="not linear"):
        ij.implicit_linear(fn, jnp.ones(3))


def test_nan_in_b_is_a_failure():
    with pytest.raises(ij.ImplicitDiffError, match="not finite"):
        ij.implicit_linear(A, np.full(6, np.nan))


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        ((A, np.ones(5)), {}, ValueError, r"shape \(6,\) or \(6, k\)"),
        ((A[:4], np.ones(4)), {}, ValueError, "LeastSquares"),
        ((np.ones(6), A), {}, ValueError, "must be a matrix"),
        ((A, {"b": B}), {}, TypeError, "linear function"),
        ((A, B), {"on_failure": "error"}, ValueError, "'raise'"),
    ],
)
def test_mistakes_name_their_fix(arguments, options, error, words):
    with pytest.raises(error, match=words):
        ij.implicit_linear(*arguments, **options)


def test_a_limiter_is_not_linear_though_it_scales():
    with pytest.raises(ij.ImplicitDiffError, match="not linear"):
        ij.implicit_linear(lambda y: 3 * y + jnp.median(y), jnp.arange(5.0))


def test_a_second_solve_with_a_function_compiles_nothing(caplog):
    def solve(diagonal):
        return ij.implicit_linear(lambda y: diagonal * y, np.ones(2))

    solve(np.array([1.0, 2.0]))
    with jax.log_compiles():
        found = solve(np.array([2.0, 4.0]))
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(found, [0.5, 0.25])


def test_an_inconsistent_system_is_told_of_implicit_minimum():
    with pytest.raises(ij.ImplicitDiffError, match=r"inconsistent.*implicit_minimum"):
        ij.implicit_linear(np.ones((2, 1)), np.array([1.0, 2]), linear_solver=ij.LeastSquares())
