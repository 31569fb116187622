"""JAX's own tools and settings, around healthy problems of every type."""

import copy
import pickle
import subprocess
import sys

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import checkify
from support import opaque

import implicit_jax as ij

MIXING = np.array([[0.0, 0.4, 0.1], [-0.3, 0.0, 0.2], [0.5, 0.1, 0.0]])


def warped(y, x):
    return jnp.sinh(y + MIXING @ y) - x


def unwarp(y0, x):
    return np.linalg.solve(np.eye(3) + MIXING, np.arcsinh(x))


def by_root(x):
    return ij.implicit_root(warped)(opaque(unwarp))(np.zeros(3), x)


def by_minimum(x):
    solve = ij.implicit_minimum(
        lambda y, x: (warped(y, x) ** 2).sum(), inequality=lambda y, x: 9.0 - y, bounds=(-5.0, None)
    )
    return solve(opaque(unwarp))(np.zeros(3), x)


def by_eig(x):
    """The null vector of `[[M, -b], [0, 0]]` is `(y, 1)`."""
    top = jnp.concatenate([np.eye(3) + MIXING, -jnp.arcsinh(x)[:, None]], axis=1)
    vector = ij.implicit_eig()(jnp.linalg.eigh)(top.T @ top)[1][:, 0]
    return vector[:3] / vector[3]


SOLVES = {
    "root": by_root,
    "newton": lambda x: ij.newton(warped)(np.zeros(3), x),
    "krylov": lambda x: ij.newton(warped, linear_solver=ij.GMRES())(np.zeros(3), x),
    "linear": lambda x: ij.implicit_linear(np.eye(3) + MIXING, jnp.arcsinh(x)),
    "minimum": by_minimum,
    "eig": by_eig,
}
X = np.array([0.0, 0.7, -2.0])
SLOPES = np.linalg.inv(np.eye(3) + MIXING) / np.sqrt(1 + X**2)


@pytest.mark.slow(but=["newton"])
@pytest.mark.parametrize("name", SOLVES)
def test_strict_settings_and_the_hunt_for_nans_find_nothing(name):
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.disable_jit(),
    ):
        found = jax.grad(lambda x: SOLVES[name](x)[1])(jnp.asarray(X))
    np.testing.assert_allclose(found, SLOPES[1], rtol=1e-8)


@pytest.mark.slow(but=["root"])
@pytest.mark.parametrize("name", SOLVES)
def test_checkify_finds_nothing_in_a_batch_of_gradients(name):
    slopes = jax.vmap(jax.grad(lambda x: SOLVES[name](x)[1]))
    failure, found = jax.jit(checkify.checkify(slopes, checkify.all_checks))(np.stack([X, X]))
    assert failure.get() is None
    np.testing.assert_allclose(found[1], SLOPES[1], rtol=1e-8)


def test_checkify_passes_a_nan_that_was_asked_for_and_handled():
    solve = ij.newton(lambda y, x: y * y - x, on_failure="nan")
    checked = checkify.checkify(lambda x: jnp.nan_to_num(solve(1.3, x)), checkify.float_checks)
    failure, found = jax.jit(checked)(-1.0)
    assert failure.get() is None and found == 0


def test_checkify_still_sees_the_users_own_nan():
    assert (
        "nan" in checkify.checkify(lambda x: jnp.log(by_root(x)), checkify.nan_checks)(X)[0].get()
    )


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
def test_a_gradient_is_exported_with_a_symbolic_size(batched):
    def residual(y, x):
        return jnp.exp(y) + (0 if batched else jnp.roll(y, 1) / 3) - x

    solve = ij.newton(residual, on_failure="nan")
    solve = jax.vmap(solve) if batched else solve
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(jax.grad(lambda x: solve(0 * x, x)[0])))(like)
    for n in (3, 40):
        y = np.linspace(0, 1, n)
        jacobian = np.diag(np.exp(y)) + (not batched) * np.roll(np.eye(n), 1, 0) / 3
        np.testing.assert_allclose(
            exported.call(residual(y, 0)), np.linalg.inv(jacobian)[0], atol=1e-9
        )


def test_a_direct_solver_names_the_fix_for_a_symbolic_size():
    solve = ij.newton(lambda y, x: y - x, linear_solver=ij.Dense())
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    with pytest.raises(ValueError, match=r"symbolic n\. Use ij\.Auto"):
        jax.export.export(jax.jit(solve))(like, like)


@pytest.mark.slow(but=["jacrev"])
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_a_named_vmap_inside_the_residual_is_no_coupling(mode):
    centre = jax.vmap(lambda entry: entry - jax.lax.pmean(entry, "batch"), axis_name="batch")
    matrix = np.eye(3) + (np.eye(3) - 1 / 3) @ MIXING
    solve = ij.implicit_root(lambda y, x: y + centre(MIXING @ y) - x)
    found = jax.jit(mode(solve(opaque(lambda y0, x: np.linalg.solve(matrix, x))), 1))(X, X)
    np.testing.assert_allclose(found, np.linalg.inv(matrix), rtol=1e-12)


def cube(y, x):
    return y**3 + y - x


def cardano(y0, x):
    root = np.sqrt(x**2 / 4 + 1 / 27)
    return np.cbrt(x / 2 + root) + np.cbrt(x / 2 - root)


def through(module):
    return lambda value: module.loads(module.dumps(value))


@pytest.mark.slow
@pytest.mark.parametrize(
    "copied",
    [through(pickle), through(cloudpickle), copy.deepcopy],
    ids=["pickle", "cloudpickle", "deepcopy"],
)
def test_solvers_and_factors_survive_being_copied(copied):
    decorated = ij.implicit_root(cube, external=True, linear_solver=ij.Sparse(np.ones((1, 1))))(
        cardano
    )
    for solve in map(copied, (ij.newton(cube, max_steps=30), decorated)):
        assert jax.grad(solve, 1)(0.0, 2.0) == pytest.approx(0.25)
    assert copied(ij.with_status(copied(decorated)))(0.0, 2.0)[1].ok
    matrix = scipy.sparse.diags_array([1.0, 4, 2], offsets=[-7, 0, 1], shape=(300, 300))
    for given, size in ((matrix, 300), (np.eye(3) + MIXING, 3)):
        factors, b = copied(ij.factorize(given)), np.arange(size, dtype=float)
        np.testing.assert_allclose(
            given @ np.asarray(ij.implicit_linear(factors, b)), b, atol=1e-11
        )


@pytest.mark.slow
def test_cloudpickle_takes_a_local_solver_to_another_process():
    @ij.implicit_root(lambda y, x: y**2 - x)
    def solve(y0, x):
        return x**0.5

    code = """
import pickle, sys, implicit_jax as ij
print(ij.diagnose(pickle.load(sys.stdin.buffer), 1.0, 4.0).ok)
"""
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=cloudpickle.dumps(solve),
        capture_output=True,
        check=True,
    )
    assert done.stdout.strip() == b"True"
