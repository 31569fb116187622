"""One checker, over every solver and structure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import Cubic, assert_close, choice, matrix, name_of, planted

import implicit_jax as ij

ROWS, UNITS = 10.0 ** np.random.default_rng(2).uniform(-10, 10, (2, 36))
STRUCTURES = {
    "diagonal": "diagonal, 1 colour",
    "zero diagonal": "tridiagonal",
    "permuted equations": "12 blocks of size up to 3",
    "mixed blocks": "5 blocks of size up to 24",
    "permuted general": "SuperLU",
}
SOLVERS = [
    (ij.Dense(chunk_size=5), "permuted general"),
    (ij.Cholesky(), "negative"),
    (ij.LeastSquares(), "general"),
    (ij.CG(), "negative"),
    (ij.BiCGStab(), "full"),
    (ij.GMRES(restart=8), "full"),
]


@pytest.mark.slow(but=["diagonal"])
@pytest.mark.parametrize("kind", STRUCTURES)
def test_sparse_fits_the_structure_and_is_right_to_second_order_in_any_units(kind):
    problem = Cubic(matrix(kind, 36), ROWS, UNITS)
    reason = choice(problem.residual, problem.root, problem.x, linear_solver=ij.Sparse())
    assert STRUCTURES[kind] in reason
    problem.check(linear_solver=ij.Sparse())


@pytest.mark.slow(but=["Dense-permuted general", "Cholesky-negative", "CG-negative"])
@pytest.mark.parametrize(("solver", "kind"), SOLVERS, ids=name_of)
def test_each_solver_is_right_to_second_order_in_any_units(solver, kind):
    rows = 1 / UNITS if kind == "negative" else ROWS
    Cubic(matrix(kind, 36), rows, UNITS).check(tolerance=1e-7, linear_solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tridiagonal", "interleaved blocks", "general"])
def test_a_float32_residual_with_only_a_reverse_rule_is_read_by_rows(kind):
    problem = Cubic(matrix(kind, 36), dtype=np.float32)
    reverse_only = jax.custom_vjp(lambda y: y)
    reverse_only.defvjp(lambda y: (y, None), lambda _, cotangent: (cotangent,))
    solve = planted(
        lambda y, x: problem.residual(reverse_only(y), x), linear_solver=ij.Sparse(), rule="vjp"
    )
    found = jax.jit(lambda: problem.computed(lambda x: solve(problem.root, x), "reverse"))()
    assert found.dtype == np.float32
    assert_close(found, problem.expected("reverse"), 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [ij.Sparse(), ij.LeastSquares(), ij.BiCGStab()], ids=name_of)
def test_a_pytree_may_mix_real_and_complex_leaves(solver):
    def apply(y):
        real, z = y["real"], y["z"]
        return {
            "real": 3 * real + z.real.sum(axis=1) + 0.7 * jnp.roll(real, 1),
            "z": (4 + 0.7j) * z + 0.3 * jnp.conj(z) + real[:, None],
        }

    def residual(y, x):
        image = apply(y)
        return image["real"] - x["real"], image["z"] - x["z"]

    rng = np.random.default_rng(0)
    w = {"real": rng.normal(size=9), "z": rng.normal(size=(9, 2, 2)) @ [1, 1j]}
    zero = jax.tree.map(np.zeros_like, w)
    solve = planted(residual, linear_solver=solver, root_tol=None)

    @jax.jit
    def round_trip():
        cotangent = jax.vjp(lambda x: solve(zero, x), zero)[1](w)[0]
        return jax.vjp(apply, zero)[1](cotangent)[0]

    jax.tree.map(assert_close, round_trip(), w)
