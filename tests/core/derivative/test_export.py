"""Solvers with no host call lower for accelerators. Nothing here runs on one."""

import jax
import numpy as np
import pytest
from linear_problems import Cubic, matrix, name_of

import implicit_jax as ij


def export(solver, kind, n, platforms):
    problem = Cubic(matrix(kind, n), dtype=np.float32)
    solve = ij.newton(problem.residual, linear_solver=solver, on_failure="nan")
    gradient = jax.jit(jax.grad(lambda x: solve(problem.root, x).sum()))
    return jax.export.export(gradient, platforms=platforms)(problem.x)


@pytest.mark.slow(but=["Sparse-diagonal-24"])
@pytest.mark.parametrize(
    ("solver", "kind", "n"),
    [
        (ij.Dense(), "full", 3),
        (ij.Dense(), "full", 24),
        (ij.Cholesky(), "symmetric", 24),
        (ij.LeastSquares(), "general", 24),
        (ij.Sparse(), "diagonal", 24),
        (ij.Sparse(), "tridiagonal", 24),
        (ij.Sparse(), "mixed blocks", 24),
        (ij.CG(), "symmetric", 24),
        (ij.BiCGStab(), "general", 24),
        (ij.GMRES(), "general", 24),
    ],
    ids=name_of,
)
def test_newton_and_its_gradient_export_for_cuda_and_tpu(solver, kind, n):
    with jax.numpy_rank_promotion("raise"):
        exported = export(solver, kind, n, ("cuda", "tpu"))
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_the_size_of_a_batch_may_be_left_open():
    a = matrix("full", 6)
    solve = ij.newton(lambda y, k: k * (a @ y) - 1, on_failure="nan")
    slopes = jax.jit(jax.vmap(jax.grad(lambda k: solve(np.zeros(6), k).sum())))
    exported = jax.export.export(slopes)(
        jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    )
    k = np.array([1.0, 2.0, 4.0])
    np.testing.assert_allclose(exported.call(k), -np.linalg.inv(a).sum() / k**2, rtol=1e-12)


def test_superlu_is_a_host_call_even_under_the_nan_policy():
    with pytest.raises((ValueError, NotImplementedError), match="callback"):
        export(ij.Sparse(), "general", 36, ("cpu",))
