"""Solvers with no host call lower for accelerators. Nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import Cubic, matrix, name_of

import implicit_jax as ij
from implicit_jax._linear.direct.tridiagonal import eliminate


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


@pytest.mark.slow(but=["root-cuda"])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("kind", ["root", "minimum", "eig", "taylor"])
def test_the_derivatives_products_ask_for_full_precision_and_the_solvers_do_not(kind, platform):
    def solver(y, w):
        return jnp.tanh(jnp.ones((7, 24), y.dtype) @ w)[0]

    options = {"on_failure": "nan"}
    solve = ij.implicit_root(lambda y, w: y - jnp.tanh(y @ w + 1), **options)(solver)
    if kind == "minimum":
        solve = ij.implicit_minimum(
            lambda y, w: y @ w @ y, inequality=lambda y, w: 1 - w @ y, **options
        )(solver)
    if kind == "eig":
        eig = ij.implicit_eig(**options)(lambda w: (solver(w[0], w)[:2], w[:, :2]))
        solve = lambda y, w: eig(w)[1]  # noqa: E731

    def derivative(w):
        if kind == "taylor":
            return ij.derivatives(lambda w: solve(w[0], w), w, order=3, direction=w)
        return jax.grad(lambda w: solve(w[0], w).sum())(w)

    text = lowered(derivative, platform, np.ones((24, 24), np.float32))
    loose = [line for line in re.findall(r"stablehlo.dot_general.*", text) if "HIGHEST" not in line]
    assert "HIGHEST" in text and loose and all("7x24" in line for line in loose)


def lowered(fn, platform, *args):
    return jax.export.export(jax.jit(fn), platforms=[platform])(*args).mlir_module()


def test_a_precision_that_the_user_names_is_kept():
    solve = ij.implicit_root(lambda y, w: y - jnp.dot(y, w, precision="high"), on_failure="nan")
    gradient = jax.grad(lambda w: solve(lambda y, w: y)(w[0], w).sum())
    assert "[HIGH, HIGH]" in lowered(gradient, "tpu", np.ones((3, 3), np.float32))


@pytest.mark.slow
def test_only_the_cpu_gets_chunks_and_a_prime_batch_gets_wide_ones():
    matrices = np.random.default_rng(0).normal(size=(1009, 13, 13)) + 9 * np.eye(13)
    solve = jax.vmap(lambda a: ij.implicit_linear(a, np.ones(13), on_failure="nan"))
    stacks = {
        platform: set(
            re.findall(r"getrf.*?: \(tensor<(\d+)x13x13", lowered(solve, platform, matrices))
        )
        for platform in ("cpu", "cuda")
    }
    assert stacks == {"cpu": {"45"}, "cuda": {"1009"}}
    np.testing.assert_allclose(jax.jit(solve)(matrices), np.linalg.solve(matrices, np.ones(13)))


def test_the_tridiagonal_solve_of_other_platforms_pivots():
    lower, middle, upper, b = np.random.default_rng(0).normal(size=(4, 10))
    lower[0], middle[:3], upper[-1] = 0, 0, 0
    full = np.diag(lower[1:], -1) + np.diag(middle) + np.diag(upper[:-1], 1)
    np.testing.assert_allclose(eliminate((lower, middle, upper), b), np.linalg.solve(full, b))
    assert "gtsv" in export(ij.Sparse(), "tridiagonal", 24, ("cuda",)).mlir_module()


@pytest.mark.slow(but=["export"])
@pytest.mark.parametrize("obstacle", ["export", "partly manual", "no CPU"])
def test_with_no_host_to_report_on_a_failure_is_nan_after_one_warning(obstacle, monkeypatch):
    solve = ij.newton(lambda y, x: y**2 - x)
    both, x = jax.vmap(jax.value_and_grad(lambda x: solve(1.0, x))), jnp.array([4.0, -4, 16, 1])
    if obstacle == "partly manual":
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Auto,) * 2)
        both = jax.shard_map(
            both, mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a"), axis_names={"a"}
        )
    if obstacle == "no CPU":
        monkeypatch.setattr("implicit_jax._base.host.calls._cpu_device", lambda: None)
    with pytest.warns(ij.ImplicitDiffWarning, match="will be NaN") as caught:
        run = jax.export.export(jax.jit(both))(x).call if obstacle == "export" else jax.jit(both)
        found = run(x)
    assert len(caught) == 1
    np.testing.assert_allclose(found, [[2, np.nan, 4, 1], [0.25, np.nan, 0.125, 0.5]])
