"""With a Krylov solver, a sharded state is never gathered."""

import contextlib
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from linear_problems import assert_close, fails, name_of, planted

import implicit_jax as ij

AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
LINE, ROWS, COLUMNS = ((64,), P("d")), ((8, 12), P("d", None)), ((8, 12), P(None, "d"))


def residual(y, x):
    return y**3 + 2 * y + jnp.mean(y) - x


def problem(axis_type, layout):
    """The mesh, the root and `x` on it, and the gradient of `Σy²` by Sherman and Morrison."""
    shape, spec = layout
    mesh = jax.make_mesh((4,), ("d",), axis_types=(axis_type,))
    y = np.random.default_rng(0).uniform(0, 1, shape)
    inverse = 1 / (3 * y**2 + 2)
    gradient = inverse * (2 * y - np.mean(2 * y * inverse) / (1 + inverse.mean()))
    arrays = jax.device_put((y, y**3 + 2 * y + y.mean()), NamedSharding(mesh, spec))
    return mesh, *arrays, gradient


def run_sharded(fn, y, x):
    compiled = jax.jit(fn).lower(y, x).compile()
    text = compiled.as_text()
    assert "all-gather" not in text and "all-to-all" not in text
    assert f"f64[{','.join(map(str, x.shape))}]" not in text
    result = compiled(y, x)
    assert result.sharding.is_equivalent_to(x.sharding, x.ndim)
    return result


def gradient_of(solve):
    return jax.grad(lambda y, x: jnp.sum(solve(y, x) ** 2), argnums=1)


@pytest.mark.slow(but=["BiCGStab-AxisType.Auto-layout2-True-nan"])
@pytest.mark.parametrize(
    ("solver", "axis_type", "layout", "ambient", "policy"),
    [
        (ij.CG(), EXPLICIT, ROWS, True, "raise"),
        (ij.CG(preconditioner=lambda v: v / 3), EXPLICIT, COLUMNS, False, "raise"),
        (ij.BiCGStab(), AUTO, COLUMNS, True, "nan"),
        (ij.GMRES(), AUTO, COLUMNS, True, "raise"),
        (ij.GMRES(), EXPLICIT, LINE, False, "nan"),
        (ij.Auto(), EXPLICIT, COLUMNS, True, "nan"),
    ],
    ids=name_of,
)
def test_the_gradient_stays_sharded(solver, axis_type, layout, ambient, policy):
    mesh, y, x, expected = problem(axis_type, layout)
    solve = planted(residual, linear_solver=solver, on_failure=policy)
    with jax.set_mesh(mesh) if ambient else contextlib.nullcontext():
        assert_close(run_sharded(gradient_of(solve), y, x), expected)


@pytest.mark.slow
def test_newton_and_its_tangent_stay_sharded():
    _, y, x, expected = problem(EXPLICIT, ROWS)
    solve = ij.newton(residual, linear_solver=ij.CG())
    found = run_sharded(lambda y, x: jax.jvp(lambda x: solve(0 * y, x), (x,), (2 * y,))[1], y, x)
    assert_close(found, expected)


@pytest.mark.slow
def test_a_failure_on_one_shard_is_reported():
    _, y, x, _ = problem(AUTO, LINE)
    y = jax.device_put(np.asarray(y) + (np.arange(64) == 60), y.sharding)
    with fails("not a root"):
        gradient_of(planted(residual, linear_solver=ij.CG()))(y, x)


@pytest.mark.slow
def test_a_direct_solver_gathers_the_state_and_is_right():
    solver = ij.Sparse()
    _, y, x, expected = problem(EXPLICIT, COLUMNS)
    assert_close(jax.jit(gradient_of(planted(residual, linear_solver=solver)))(y, x), expected)


@pytest.mark.slow
def test_a_sharded_batch_of_minima_may_have_both_bounds_and_inequalities():
    weights = np.array([1.0, 2, 3])

    def nearest(y0, p):
        """The first entry is at its bound, and the others are on the plane."""
        rest = p[1:] - weights[1:] * (weights[1:] @ p[1:] - 1) / 13
        return jnp.pad(jax.lax.stop_gradient(rest), (1, 0))

    solve = ij.implicit_minimum(
        lambda y, p: jnp.sum((y - p) ** 2),
        inequality=lambda y, p: 1 - weights @ y,
        bounds=(0.0, None),
    )(nearest)
    points = np.array([-1, 1, 1.3]) + np.linspace(0, 0.1, 4)[:, None]
    with jax.set_mesh(jax.make_mesh((4,), ("d",), axis_types=(EXPLICIT,))):
        slopes = jax.jit(jax.vmap(jax.grad(lambda p: solve(None, p)[1])))
        found = np.asarray(slopes(jax.device_put(points, P("d"))))
    assert_close(found, np.tile([0, 9 / 13, -6 / 13], (4, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("shape", "spec"),
    [
        ((64,), P("d")),
        ((64,), P(("d", "e"))),
        ((16, 4), P("d")),
        ((4, 16), P(None, "d")),
        ((4, 16), P("e", "d")),
    ],
    ids=str,
)
def test_each_device_gives_lapack_its_members_in_small_chunks(shape, spec, mode):
    """A larger chunk would take threads from the pool that the devices run on, and can deadlock."""
    matrix = 3 * np.eye(30) + np.random.default_rng(0).normal(size=(30, 30)) / 6
    unit, scales = np.linalg.solve(matrix, np.ones(30)), np.linspace(1, 2, 64).reshape(shape)
    solve = planted(lambda y, a: a * (matrix @ y) - 1, on_failure="nan")
    slopes = mode(lambda a: solve(unit / jax.lax.stop_gradient(a), a))
    for _ in shape:
        slopes = jax.vmap(slopes)
    with jax.set_mesh(jax.make_mesh((2, 2), ("d", "e"), axis_types=(EXPLICIT,) * 2)):
        placed = jax.device_put(scales, spec)
        compiled = jax.jit(slopes).lower(placed).compile()
        stacks = re.findall(r"= \(f64\[([\d,]+)\].*getrf", compiled.as_text())
        assert stacks and all(math.prod(map(int, x.split(","))) * 30 < 200_000 for x in stacks)
        # JAX 0.10 gathers between the two levels, if each has an axis of its own.
        assert "all-gather" not in compiled.as_text() or spec == P("e", "d")
        found = np.asarray(compiled(placed))
    assert_close(found, -unit / scales[..., None] ** 2)


def check_gradient_in_the_matrix(shape, spec, solver):
    matrices = 3 * np.eye(shape[-1]) + np.random.default_rng(0).normal(size=shape) / shape[-1]
    ones = np.ones(shape[-1])
    slopes = jax.grad(lambda A: ij.implicit_linear(A, ones, linear_solver=solver).sum())
    with jax.set_mesh(jax.make_mesh((4,), ("d",), axis_types=(EXPLICIT,))):
        slopes = jax.vmap(slopes) if len(shape) > 2 else slopes
        found = np.asarray(jax.jit(slopes)(jax.device_put(matrices, spec)))
    inverse = np.linalg.inv(matrices)
    assert_close(found, -inverse.sum(-2)[..., :, None] * inverse.sum(-1)[..., None, :])


@pytest.mark.slow(but=["5"])
@pytest.mark.parametrize("size", [4, 5, 8, 9, 13])
def test_a_sharded_batch_may_hold_dense_systems_of_any_size(size):
    check_gradient_in_the_matrix((8, size, size), P("d"), ij.Dense())


@pytest.mark.slow
@pytest.mark.parametrize("spec", [P("d", None), P(None, "d")], ids=["rows", "columns"])
@pytest.mark.parametrize("solver", [ij.Auto(), ij.LeastSquares()], ids=name_of)
def test_a_direct_solver_gathers_a_sharded_matrix(solver, spec):
    check_gradient_in_the_matrix((12, 12), spec, solver)


@pytest.mark.slow
def test_a_sharded_batch_may_share_a_root_that_is_a_numpy_constant():
    matrix, scales = np.array([[2.0, 1], [0, 4]]), np.arange(1.0, 5)
    solve = ij.implicit_root(lambda y, a, x: a * (matrix @ y) - x)(lambda y0, a, x: np.zeros(2))
    slopes = jax.vmap(jax.grad(lambda a, x: solve(None, a, x).sum(), 1), (0, None))
    with jax.set_mesh(jax.make_mesh((4,), ("d",), axis_types=(EXPLICIT,))):
        found = np.asarray(jax.jit(slopes)(jax.device_put(scales, P("d")), jnp.zeros(2)))
    assert_close(found, np.linalg.solve(matrix.T, np.ones(2)) / scales[:, None])
