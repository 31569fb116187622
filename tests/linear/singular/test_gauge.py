"""`gauge=True`: what is the same along a family of roots has a derivative. Nothing else has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import accept, assert_close, hidden
from linear_problems import choice, fails, name_of

import implicit_jax as ij


def network(size):
    """A directed ring with shortcuts. Its Laplacian is unsymmetric, and floats on a constant."""
    at = np.arange(size)
    tails, heads = np.tile(at, 3), np.concatenate([(at + k) % size for k in (1, -1, 7)])
    weights = np.random.default_rng(size).uniform(0.5, 2, 3 * size)

    def flow(z):
        return jax.ops.segment_sum(weights.astype(z.dtype) * (z[tails] - z[heads]), tails, size)

    return flow


def floating(size, dtype="float64", **options):
    """`t -> z`, where `sinh(y) = z` is `exp(t·shape)` plus a constant that the solver picks."""
    flow, shape = network(size), np.cos(np.arange(size) * 2 * np.pi / size + 1).astype(dtype)

    def residual(y, t):
        return flow(jnp.sinh(y) - jnp.exp(t * shape))

    solver = hidden(lambda t: jnp.arcsinh(jnp.exp(t * shape) + t**2))
    solve = ij.implicit_root(residual, gauge=True, **options)(solver)
    return (lambda t: jnp.sinh(solve(None, t))), shape


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "size", "dtype"),
    [
        (ij.Auto(), 5, "float64"),
        (ij.Auto(), 3, "float32"),
        (ij.Auto(), 300, "float32"),
        (ij.Auto(), 100_000, "float64"),
        (ij.GMRES(), 30, "float64"),
        (ij.BiCGStab(), 30, "float32"),
        (ij.LeastSquares(), 9, "float64"),
    ],
    ids=name_of,
)
def test_a_difference_is_right_to_second_order_and_one_entry_is_refused(solver, size, dtype):
    z_of, shape = floating(size, dtype, linear_solver=solver, on_failure="nan")
    t, far = np.asarray(0.4, dtype), size // 2

    @jax.jit
    def derivatives(other):
        def loss(t):
            z = z_of(t)
            return z[0] - other * z[far]

        return jax.jacfwd(loss)(t), *jax.jvp(jax.grad(loss), (t,), (np.ones_like(t),))

    expected = [np.subtract(*(shape**k * np.exp(t * shape))[[0, far]]) for k in (1, 1, 2)]
    assert_close(derivatives(1.0), expected, rtol=1e-6 if dtype == "float64" else 2e-3)
    assert np.isnan(derivatives(0.9)[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("way", ["Taylor", "reverse twice", "reverse rule"])
def test_higher_orders_keep_to_the_family(way):
    z_of, shape = floating(6, rule="vjp" if way == "reverse rule" else "jvp")

    def gap(t):
        return jnp.diff(z_of(t)[:2])[0]

    order, derivative = {
        "Taylor": (8, lambda t: ij.derivatives(gap, t, order=8)[8]),
        "reverse twice": (2, jax.grad(jax.grad(gap))),
        "reverse rule": (2, jax.grad(jax.grad(gap))),
    }[way]
    expected = np.diff(shape**order * np.exp(0.4 * shape))[0]
    assert_close(jax.jit(derivative)(0.4), expected, rtol=1e-7)


def test_the_message_says_that_the_loss_is_not_invariant():
    with fails("not invariant.*conserved="):
        jax.grad(lambda t: floating(5)[0](t)[0])(0.4)


def scaling_step(scales, t):
    kernel = jnp.exp(-t * np.random.default_rng(1).uniform(size=(20, 20)))
    rows = 1 / (kernel @ scales[1])
    return rows, 1 / (rows @ kernel)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [ij.Auto(), ij.BiCGStab()], ids=name_of)
def test_a_rough_root_of_a_curved_family_is_still_told_from_a_regular_one(solver):
    """Off the root, this Jacobian is singular only to within the solver's error."""

    def exact(t):
        return jax.lax.fori_loop(0, 60, lambda _, s: scaling_step(s, t), (np.ones(20),) * 2)

    def rough(error, t):
        return jax.tree.map(lambda s: s * (1 + error * np.sin(np.arange(20))), exact(t))

    def loss(solve, power):
        return lambda t, error: (lambda u, v: (u * v**power).sum())(*solve(error, t))

    options = {"gauge": True, "on_failure": "nan", "linear_solver": solver}
    solve = ij.implicit_fixed_point(scaling_step, **options)(rough)
    slopes = jax.jit(
        lambda power, errors: jax.vmap(jax.grad(loss(solve, power)), (None, 0))(2.0, errors)
    )
    errors = np.array([0, 1e-12, 1e-8, 1e-5])
    assert_close(slopes(1.0, errors), jax.jacfwd(loss(rough, 1))(2.0, 0.0), rtol=1e-3)
    assert np.isnan(slopes(2.0, errors)).all()


def springs(positions, rest):
    first, second = np.triu_indices(4, 1)
    lengths = jnp.linalg.norm(positions[first] - positions[second], axis=1)
    return ((lengths - rest * np.array([1, 1.1, 1.5, 0.9, 1.2, 1])) ** 2).sum() + 0.1 * (
        lengths**2
    ).sum()


@pytest.mark.slow
def test_a_free_molecule_has_a_bond_length_and_an_energy():
    """It can move and turn in the plane. Its size is `rest` times a constant."""
    start = np.array([[0, 0], [1, 0], [1, 1], [0, 1.1]])
    unit = ij.newton(jax.grad(springs), gauge=True)(start, 1.0)
    relax = ij.implicit_minimum(springs, gauge=True)(hidden(lambda rest: rest * unit))

    def both(rest):
        positions = relax(None, rest)
        return jnp.array([jnp.linalg.norm(positions[0] - positions[1]), springs(positions, rest)])

    bond, energy = both(1.0)
    found = jax.jit(lambda rest: jax.jvp(jax.jacrev(both), (rest,), (1.0,)))(1.2)
    assert_close(found, [[bond, 2.4 * energy], [0, 2 * energy]], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "size"), [(ij.Auto(), 4), (ij.Auto(), 5000), (ij.CG(), 40)], ids=name_of
)
def test_it_takes_fewer_equations_than_unknowns(solver, size):
    def residual(y, t):
        return jnp.exp(y[1:]) - 0.5 * jnp.exp(y[:-1]) - t**2

    solve = ij.newton(residual, gauge=True, linear_solver=solver, on_failure="nan")

    @jax.jit
    def derivatives(half):
        def loss(t):
            z = jnp.exp(solve(np.zeros(size), t))
            return z[2] - half**2 * z[0]  # This is 1.5 t² on the whole family.

        return loss(0.8), jax.jacfwd(loss)(0.8), *jax.jvp(jax.grad(loss), (0.8,), (1.0,))

    assert_close(derivatives(0.5), [0.96, 2.4, 2.4, 3], rtol=1e-7)
    assert np.isnan(derivatives(0.6)[2])


@pytest.mark.slow
def test_a_pressure_floats_whatever_the_order_of_the_equations():
    divergence = np.random.default_rng(0).normal(size=(3, 8))
    divergence -= divergence.mean(axis=0)

    def residual(y, t):
        return 2 * y["u"] + divergence.T @ (y["p"] - t**2 * np.arange(3.0)), divergence @ y["u"]

    solve = ij.implicit_root(residual, gauge=True)(
        lambda _, t: {"p": t**2 * np.arange(3.0) + 5, "u": jnp.zeros(8)}
    )
    assert_close(jax.grad(lambda t: jnp.diff(solve(None, t)["p"])[0])(0.5), 1, rtol=1e-8)


@pytest.mark.slow
def test_unknowns_and_equations_may_be_in_odd_units():
    flow, units, rows = network(12), np.logspace(-9, 9, 12), np.logspace(6, -6, 12)
    shape = np.sin(np.arange(12.0))
    for scales in ((units, 1), (1, rows)):
        solve = accept(lambda y, t, s=scales: s[1] * flow(y / s[0] - t * shape), gauge=True)

        def gap(t, s=scales, solve=solve):
            return jnp.diff(solve(s[0] * (shape + 1), t) / s[0])[3]

        assert_close([jax.grad(gap)(1.0), jax.jacfwd(gap)(1.0)], np.diff(shape)[3], rtol=1e-7)


@pytest.mark.slow
def test_a_tangent_that_breaks_the_symmetry_and_a_point_off_the_family_fail():
    solve = accept(lambda y, x: jnp.array([1, -1.0]) * (y[0] - y[1]) - x, gauge=True)
    root, x = np.array([3.0, 2.0]), np.array([1.0, -1.0])
    assert_close(jnp.diff(jax.jvp(lambda x: solve(root, x), (x,), (x,))[1]), -1)
    with fails("inconsistent along this tangent"):
        jax.jvp(lambda x: solve(root, x), (x,), (abs(x),))
    with fails("not a root"):
        jax.grad(lambda x: jnp.diff(solve(root, x))[0])(x + 1)


@pytest.mark.slow
def test_diagnose_and_the_status_know_of_the_gauge():
    flow = network(5)
    solve = ij.newton(lambda y, t: flow(y - jnp.sin(t * np.arange(5))), gauge=True)
    report = ij.diagnose(solve, np.zeros(5), 0.3)
    assert report.ok and "gauge" in report.linear_solver and report.finite_difference_error < 1e-7
    assert ij.with_status(solve)(np.zeros(5), 0.3)[1].ok


def test_a_large_sparse_system_stays_sparse():
    flow = network(5000)
    assert "SuperLU" in choice(lambda y: flow(y), np.zeros(5000), gauge=True)


def test_the_messages_lead_to_the_options():
    with fails("singular.*gauge=True.*conserved=") as caught:
        jax.grad(
            lambda k: accept(lambda c, k: (k * c[0] - c[1]) * np.array([-1, 1]))(np.ones(2), k)[0]
        )(1.0)
    assert "LeastSquares" not in str(caught.value)
    with pytest.raises(ValueError, match=r"gauge=True.*conserved=.*implicit_minimum"):
        ij.newton(lambda y: y[:2])(np.zeros(3))


@pytest.mark.slow
@pytest.mark.parametrize(("pressures", "dtype"), [(3, "float64"), (12, "float32")])
def test_a_singular_saddle_point_matrix_is_always_called_singular(pressures, dtype):
    def residual(y, t, divergence):
        return 2 * y[0] + divergence.T @ (y[1] - t), divergence @ y[0]

    divergence = np.random.default_rng(0).normal(size=(300, pressures, 3 * pressures)).astype(dtype)
    divergence -= divergence.mean(axis=1, keepdims=True)
    root = np.zeros(3 * pressures, dtype), np.zeros(pressures, dtype)
    solve = ij.with_status(accept(residual))
    status = jax.jit(jax.vmap(lambda each: solve(root, 0.0, each)[1]))(divergence)
    assert len(set(status.cause.tolist())) == 1 and "singular" in str(status)
