"""Batches of solves, spread over devices by `shard_map` or by a sharded `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from linear_problems import assert_close, matrix, name_of, planted

import implicit_jax as ij

N, MEMBERS, SHARED = 36, 8, 0.3
ROOTS = np.random.default_rng(0).uniform(0, 1, (MEMBERS, N))


def problem(kind):
    """The residual, each member's `x`, and the gradients of `Σy²` in `x` and in the shared `c`."""
    a = matrix(kind, N)
    i, j = np.nonzero(a)

    def residual(y, x, c):
        return jax.ops.segment_sum(a[i, j] * y[j], i, N) + c * y**3 - x

    jacobians = a + 3 * SHARED * ROOTS[:, None] ** 2 * np.eye(N)
    u = np.linalg.solve(jacobians.mT, 2 * ROOTS[..., None])[..., 0]
    return residual, ROOTS @ a.T + SHARED * ROOTS**3, (u, -np.sum(u * ROOTS**3))


def loss_of(solve):
    return lambda y, x, c: jnp.sum(jax.vmap(solve, (0, 0, None))(y, x, c) ** 2)


def gradients(solve, x, *, check_vma, inside, start=ROOTS):
    mesh, loss = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,)), loss_of(solve)
    mapped = jax.shard_map(
        mesh=mesh,
        in_specs=(P("d"), P("d"), P()),
        out_specs=(P("d"), P()) if inside else P(),
        check_vma=check_vma,
    )

    def local_gradients(y, x, c):
        in_x, in_c = jax.grad(loss, (1, 2))(y, x, c)
        return in_x, in_c if check_vma else jax.lax.psum(in_c, "d")

    total = mapped(lambda *args: jax.lax.psum(loss(*args), "d"))
    return jax.jit(mapped(local_gradients) if inside else jax.grad(total, (1, 2)))(start, x, SHARED)


def richardson(matvec, b):
    return jax.lax.fori_loop(0, 60, lambda _, x: x + (b - matvec(x)) / 5, b)


@pytest.mark.slow(but=["Dense-general-vjp-False-True"])
@pytest.mark.parametrize(
    ("solver", "kind", "rule", "check_vma", "inside"),
    [
        (ij.Dense(), "general", "vjp", False, True),
        (ij.Cholesky(), "symmetric", "vjp", True, True),
        (ij.LeastSquares(), "general", "jvp", True, True),
        (ij.Sparse(), "tridiagonal", "jvp", True, True),
        (ij.Sparse(), "blocks", "vjp", True, False),
        (ij.Sparse(), "general", "jvp", True, False),
        (ij.CG(preconditioner=lambda v: v / 9), "symmetric", "jvp", True, True),
        (ij.BiCGStab(), "general", "vjp", False, False),
        (ij.GMRES(), "general", "jvp", True, False),
        (richardson, "general", "jvp", True, False),
    ],
    ids=name_of,
)
def test_each_solver_works_under_shard_map(solver, kind, rule, check_vma, inside):
    residual, x, expected = problem(kind)
    solve = planted(residual, linear_solver=solver, rule=rule, root_tol=None)
    jax.tree.map(assert_close, gradients(solve, x, check_vma=check_vma, inside=inside), expected)


@pytest.mark.slow
@pytest.mark.parametrize("external", [False, True])
def test_newton_and_an_external_solver_work_under_shard_map(external):
    (residual, x, expected), a = problem("general"), matrix("general", N)

    @ij.implicit_root(residual, external=True)
    def with_scipy(y0, x, c):
        return scipy.optimize.root(lambda y: a @ y + c * y**3 - x, y0, tol=1e-12).x

    solve = with_scipy if external else ij.newton(residual)
    found = gradients(solve, x, check_vma=True, inside=external, start=0 * ROOTS)
    jax.tree.map(assert_close, found, expected)


@pytest.mark.slow
def test_a_failure_under_shard_map_marks_its_own_member():
    residual, x, expected = problem("general")
    x[5] += 1
    found = gradients(planted(residual, on_failure="nan"), x, check_vma=True, inside=False)[0]
    assert np.isnan(found[5]).all()
    assert_close(np.delete(found, 5, axis=0), np.delete(expected[0], 5, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "kind", "axis_type"),
    [
        (ij.Sparse(), "general", AxisType.Explicit),
        (ij.Sparse(), "tridiagonal", AxisType.Auto),
        (ij.GMRES(), "general", AxisType.Explicit),
    ],
    ids=name_of,
)
def test_a_vmap_over_a_sharded_axis_is_right(solver, kind, axis_type):
    _, x, expected = problem(kind)
    a = matrix(kind, N)
    bands = {k: np.diag(np.roll(a, -k, axis=1)) for k in (-5, -1, 0, 1)}

    def residual(y, x, c):
        return sum(band * jnp.roll(y, -k) for k, band in bands.items()) + c * y**3 - x

    if kind == "tridiagonal":
        solver = ij.Sparse(a != 0)
    mesh = jax.make_mesh((4,), ("d",), axis_types=(axis_type,))
    y, x = jax.device_put((ROOTS, x), NamedSharding(mesh, P("d")))
    found = jax.jit(
        jax.grad(loss_of(planted(residual, linear_solver=solver, root_tol=None)), (1, 2))
    )(y, x, SHARED)
    jax.tree.map(assert_close, found, expected)
    assert found[0].sharding.is_equivalent_to(x.sharding, 2)


@pytest.mark.parametrize(
    "call", [lambda fn: fn, jax.jit, jax.checkpoint], ids=["plain", "jit", "checkpoint"]
)
def test_a_residual_that_couples_devices_is_refused(call):
    solve = planted(call(lambda y, x, c: y + c * jax.lax.psum(y, "d") - x))
    with pytest.raises(ValueError, match="couples y across a mapped axis"):
        gradients(solve, ROOTS, check_vma=True, inside=True)


@pytest.mark.slow(but=["minimum"])
@pytest.mark.parametrize("kind", ["root", "minimum", "bounded"])
def test_a_collective_of_an_argument_alone_is_no_coupling(kind):
    a, x = np.array([[2.0, 1], [0, 4]]), np.linspace([3.0, 1], [5.0, 2], 4)

    @jax.jit
    def residual(y, x):
        return a @ y - jax.lax.pmean(x, "d") - x

    def objective(y, x):
        return jnp.sum(residual(y, x) ** 2)

    decorate = ij.implicit_root(residual)
    if kind != "root":
        decorate = ij.implicit_minimum(objective, bounds=(0, None) if kind == "bounded" else None)
    solve = decorate(lambda y, x: y)
    inverse, weights = np.linalg.inv(a), np.arange(8.0).reshape(4, 2)
    slope = jax.grad(lambda x, y, weights: jnp.sum(weights * solve(y, x)))
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))
    mapped = jax.shard_map(jax.vmap(slope), mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    found = jax.jit(mapped)(x, (x + x.mean(0)) @ inverse.T, weights)
    assert_close(found, (weights + weights.mean(0)) @ inverse)


def test_newton_in_a_vmap_over_a_sharded_axis_is_right():
    y, sharding = ROOTS[:, :2], NamedSharding(jax.make_mesh((4,), ("d",)), P("d"))
    solve = ij.newton(lambda y, x: y**3 + y - x)
    gradient = jax.vmap(jax.grad(lambda x: solve(np.zeros(2), x).sum()))
    assert_close(jax.jit(gradient)(jax.device_put(y**3 + y, sharding)), 1 / (3 * y**2 + 1))


def test_a_guess_from_outside_the_mesh_serves_a_sharded_batch():
    y, guess = ROOTS[:, :2], jnp.zeros(2)
    solve = ij.newton(lambda y, x: y**3 + jnp.pad(y, 1)[1:-1] - x)
    with jax.set_mesh(jax.make_mesh((4,), ("d",))):
        x = jax.device_put(y**3 + y, P("d"))
        assert_close(jax.jit(jax.vmap(lambda x: solve(guess, x)))(x), y)
