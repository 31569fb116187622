"""`budget=`: an approximate derivative, from a fixed number of products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import accept, assert_close
from linear_problems import fails, name_of

import implicit_jax as ij

N = 12
random = np.random.default_rng(3)
W = 0.8 * np.linalg.qr(random.normal(size=(N, N)))[0]
X, Z, COST = random.normal(size=(3, N)) * 0.4
modes = pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])


def step(z, x):
    return jnp.tanh(W @ z + x)


def layer(**options):
    """Its solver hands back the guess, which is no fixed point."""
    return ij.implicit_fixed_point(step, **options)(lambda z, x: z)


def series(z, x, budget):
    slope = 1 - np.tanh(W @ z + x) ** 2
    powers = (np.linalg.matrix_power(slope[:, None] * W, k) for k in range(budget + 1))
    return COST @ sum(powers) * slope


def settled(x):
    return jax.lax.fori_loop(0, 200, lambda _, z: step(z, x), jnp.zeros(N))


@modes
@pytest.mark.slow(but=["5-grad"])
@pytest.mark.parametrize("budget", [0, 1, 5])
def test_a_fixed_point_takes_the_neumann_series(mode, budget):
    assert_close(mode(lambda x: COST @ layer(budget=budget)(Z, x))(X), series(Z, X, budget))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_a_budget_runs_in_a_scan_over_a_sharded_batch_with_no_host_call(rule, axis_type):
    solve, xs = layer(budget=3, on_failure="skip", rule=rule), random.normal(size=(2, 4, N))

    def loss(xs):
        return jax.lax.map(jax.vmap(lambda x: jnp.sum(COST * solve(Z + 0 * x, x))), xs).sum()

    with jax.set_mesh(jax.make_mesh((4,), ("d",), (axis_type,))):
        sharded, gradient = jax.device_put(xs, jax.P(None, "d")), jax.jit(jax.grad(loss))
        assert "callback" not in gradient.lower(sharded).as_text()
        assert_close(gradient(sharded), [[series(Z, x, 3) for x in row] for row in xs])


@modes
@pytest.mark.slow(but=["root-Auto-grad"])
@pytest.mark.parametrize(
    ("decorator", "solver"),
    [
        ("root", ij.Auto()),
        ("root", ij.GMRES(restart=2)),
        ("root", ij.BiCGStab()),
        ("fixed_point", ij.Auto()),
        ("fixed_point", ij.CG()),
    ],
    ids=name_of,
)
def test_no_solve_takes_more_products_than_the_budget(mode, decorator, solver):
    calls = []

    def on_host(matrix, v):
        def product(v):
            calls.append(v)
            return matrix @ np.asarray(v)

        return jax.pure_callback(product, jax.typeof(v), v, vmap_method="sequential")

    @jax.custom_jvp
    def mixing(z):
        return W @ z

    def counted(dot):
        return jax.lax.custom_linear_solve(
            lambda v: v, dot, lambda _, v: on_host(W, v), lambda _, v: on_host(W.T, v)
        )

    mixing.defjvp(lambda primals, dots: (W @ primals[0], counted(dots[0])))
    function = {
        "root": lambda z, t: z - mixing(z) - t * X,
        "fixed_point": lambda z, t: mixing(z) + t * X,
    }
    decorate = getattr(ij, f"implicit_{decorator}")
    solve = decorate(function[decorator], budget=7, linear_solver=solver)(lambda z, t: z)
    jax.jit(mode(lambda t: COST @ solve(Z, t)))(1.0).block_until_ready()
    assert 5 <= len(calls) <= 7


@modes
@pytest.mark.slow
def test_a_root_takes_the_least_residual_in_the_krylov_space(mode):
    a = np.eye(N) - W
    solve = accept(lambda z, t: a @ z - t * X, budget=4)
    matrix, b, other = (a.T, COST, X) if mode is jax.grad else (a, X, COST)
    basis = np.stack([np.linalg.matrix_power(matrix, k) @ b for k in range(4)], 1)
    best = basis @ np.linalg.lstsq(matrix @ basis, b)[0]
    assert_close(mode(lambda t: COST @ solve(Z, t))(1.0), other @ best)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [ij.GMRES, ij.BiCGStab])
def test_a_krylov_solver_keeps_its_preconditioner(solver):
    inverse = np.linalg.inv(np.eye(N) - W)
    options = {"budget": 2, "linear_solver": solver(preconditioner=lambda v: inverse @ v)}
    solve = accept(lambda z, x: z - W @ z - x, **options)
    assert_close(jax.grad(lambda x: COST @ solve(Z, x))(X), COST @ inverse)


def through_quadratic(curvature, budget, cost):
    objective = lambda w, p: curvature @ w**2 / 2 - p @ w  # noqa: E731
    solve = ij.implicit_minimum(objective, budget=budget)(lambda w, p: w)
    return jax.grad(lambda p: cost @ solve(0 * p, p))(np.ones(len(cost)))


@pytest.mark.slow
def test_a_minimum_takes_conjugate_gradients_until_they_converge():
    curvature = np.tile([2.0, 5.0], N // 2)
    assert_close(
        through_quadratic(curvature, 1, COST), COST * (COST @ COST) / (curvature @ COST**2)
    )
    for budget in (2, 50):
        assert_close(through_quadratic(curvature, budget, COST), COST / curvature)
    assert_close(through_quadratic(curvature, 5, 0 * COST), 0)


def test_conjugate_gradients_stop_at_negative_curvature():
    cost = np.array([1.0, 0.1])
    assert_close(through_quadratic(np.array([1.0, -1.0]), 9, cost), cost * 1.01 / 0.99)


@pytest.mark.slow
def test_higher_derivatives_converge_with_the_budget():
    root = settled(X)
    exact = jax.hessian(lambda x: COST @ settled(x))(X)

    def loss(budget):
        return lambda x: COST @ layer(budget=budget)(root, x)

    errors = [np.abs(jax.hessian(loss(k))(X) - exact).max() for k in (3, 15, 120)]
    assert errors[0] > 10 * errors[1] and errors[2] < 1e-10
    assert_close(ij.derivatives(loss(120), X, order=2, direction=Z)[2], Z @ exact @ Z, rtol=1e-8)


@modes
@pytest.mark.slow(but=["grad"])
def test_only_values_that_are_not_finite_fail(mode):
    with fails("not finite"):
        mode(lambda x: COST @ layer(budget=2)(Z * np.nan, x))(X)
    growing = ij.implicit_fixed_point(lambda z, x: 1e100 * z + x, budget=5)(lambda z, x: z)
    with fails("diverged: lower budget"):
        mode(growing, 1)(0.0, 1.0)


@pytest.mark.slow
def test_the_status_and_the_diagnosis_tell_how_rough_a_budget_is():
    """`W` is 0.8 times a rotation, so each term leaves 0.8 of the residual."""
    solve = ij.implicit_fixed_point(lambda z, x: W @ z + x, budget=4)(lambda z, x: z + x)
    status = jax.jit(ij.with_status(solve))(Z, X)[1]
    assert status.ok
    assert_close(status.derivative_error, 0.8**5)
    assert "a budget of 4" in ij.diagnose(solve, Z, X).linear_solver


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"budget": 2.0}, "Python int"),
        ({"budget": True}, "Python int"),
        ({"budget": 0}, "at least 1"),
        ({"budget": 1, "linear_solver": ij.BiCGStab()}, "at least 2"),
        ({"linear_solver": ij.Dense()}, "cuts an iteration short"),
        ({"linear_solver": lambda matvec, b: b}, "cuts an iteration short"),
        *(({name: True}, f"cannot go with {name}") for name in ("polish", "gauge")),
        *(({name: 0.1}, f"cannot go with {name}") for name in ("root_tol", "derivative_tol")),
        *(({name: step}, f"cannot go with {name}") for name in ("jacobian", "conserved")),
        ({"bounds": (0, 1)}, "projected gradient step"),
    ],
)
def test_options_that_need_exact_solves_are_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ij.implicit_minimum(step, **{"budget": 3, **options})


@pytest.mark.slow
def test_an_infinite_curvature_is_reported():
    solve = ij.implicit_minimum(lambda w, p: jnp.sum(abs(w) ** 1.5 - p * w), budget=5)(
        lambda w, p: w
    )
    with fails("not finite"):
        jax.grad(lambda p: solve(np.array([0.0, 1]), p).sum())(np.array([0, 1.5]))
