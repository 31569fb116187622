"""Matrix-free solvers are right, or say that they did not converge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import Cubic, assert_close, fails, linear_solution, matrix, planted, pull, push

import implicit_jax as ij

KRYLOV = [(ij.CG, "symmetric"), (ij.BiCGStab, "general"), (ij.GMRES, "general")]
UNSUITED = {
    "rotation": (ij.CG(), np.array([[0.0, -1.0], [1.0, 0.0]])),
    "unsymmetric": (ij.Cholesky(), np.eye(6) + 3 * (np.eye(6, k=1) - np.eye(6, k=-1))),
    "shift": (ij.GMRES(restart=10), np.roll(np.eye(50), 1, axis=0)),
    "zeros": (lambda matvec, b: jnp.zeros_like(b), matrix("general")),
    "few steps": (ij.BiCGStab(max_steps=2), matrix("general")),
}


@pytest.mark.slow(but=["unsymmetric"])
@pytest.mark.parametrize("case", UNSUITED)
def test_an_unsuited_solver_fails(case):
    solver, a = UNSUITED[case]
    y_of = linear_solution(a, linear_solver=solver, root_tol=None)
    with fails("did not converge"):
        jax.jit(lambda v: pull(y_of, v))(np.eye(len(a))[0]).block_until_ready()


@pytest.mark.slow(but=["CG-symmetric"])
@pytest.mark.parametrize(("solver", "kind"), KRYLOV)
def test_float32_takes_any_scale_of_the_loss_and_of_the_preconditioner(solver, kind):
    problem = Cubic(matrix(kind), dtype=np.float32)

    @jax.jit
    def gradient(loss_scale, scale):
        scaled = solver(preconditioner=lambda v: scale * v)
        z_of = problem.solution(linear_solver=scaled, root_tol=None)
        return jax.grad(lambda x: loss_scale * (problem.weights @ z_of(x)))(problem.x)

    for scales in np.float32([(1e-20, 1), (1e20, 1), (1, 1e-12), (1, 1e12)]):
        assert_close(gradient(*scales) / scales[0], problem.expected("reverse"), 2e-5)
    assert not gradient(*np.float32([0, 1])).any()


@pytest.mark.slow
def test_the_preconditioner_is_transposed_for_reverse_mode():
    upwind, v = 1.01 * np.eye(60) - np.eye(60, k=-1), np.cos(np.arange(60))
    inverse = np.linalg.inv(upwind)

    @jax.jit
    def both(inverse):
        exact = ij.GMRES(preconditioner=lambda v: inverse @ v, max_steps=2)
        y_of = linear_solution(upwind, linear_solver=exact, root_tol=None)
        return push(y_of, v), pull(y_of, v)

    assert_close(both(inverse), [inverse @ v, inverse.T @ v])


@pytest.mark.slow
def test_members_of_a_batch_converge_and_fail_on_their_own():
    solver = ij.GMRES(restart=5)
    a, v = matrix("full", 12), np.cos(np.arange(12))
    matrices = np.stack([np.eye(12), a, a - a.mean(axis=0), 1e-9 * a.T])
    solve = planted(lambda y, x, a: a @ y - x, linear_solver=solver, on_failure="nan")
    found = jax.jit(jax.vmap(lambda a: pull(lambda x: solve(0 * v, x, a), v)))(matrices)
    assert np.isnan(found[2]).all()
    for k in (0, 1, 3):
        assert_close(found[k], np.linalg.solve(matrices[k].T, v))


@pytest.mark.slow
def test_a_small_residual_does_not_hide_a_distant_root():
    n = 200
    laplacian = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    y_of = linear_solution(laplacian, linear_solver=ij.CG())
    with fails("not a root"):
        jax.grad(lambda x: y_of(x).sum())(np.full(n, 1e-5))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"rtol": 0}, ValueError),
        ({"rtol": 1.0}, ValueError),
        ({"max_steps": 2.5}, TypeError),
        ({"restart": 0}, ValueError),
        ({"preconditioner": np.eye(2)}, TypeError),
    ],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        ij.GMRES(**options)
