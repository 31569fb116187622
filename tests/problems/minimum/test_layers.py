"""Real optimisers at their default tolerances, against tight solves and their own KKT systems."""

import jax
import jax.numpy as jnp
import numpy as np
import osqp
import pytest
import scipy.optimize
import scipy.sparse as sp
from support import by_clarabel, central_jacobian

import implicit_jax as ij

RANDOM = np.random.default_rng(3)
N, M = 20, 45
F = RANDOM.normal(size=(N, N))
Q, G, H = F @ F.T / N + 0.02 * np.eye(N), RANDOM.normal(size=(M, N)), RANDOM.uniform(0.3, 1.5, M)
COSTS, WEIGHTS = RANDOM.normal(size=(100, N)), RANDOM.normal(size=N)


def by_osqp(hessian, cost, rows, sides):
    solver = osqp.OSQP()
    lower = np.full(len(sides), -np.inf)
    solver.setup(sp.csc_matrix(hessian), cost, sp.csc_matrix(rows), lower, sides, verbose=False)
    return solver.solve(raise_error=False)


def exact(hessian, cost, rows, sides, weights, equalities=0):
    """The minimiser, and the gradients of `weights @ y` in the cost and in the sides."""
    tight = by_clarabel(hessian, cost, rows, sides, equalities, 1e-13)
    held = (np.arange(len(sides)) < equalities) | (np.array(tight.z) > np.array(tight.s))
    normals = sp.csr_array(rows)[held]
    matrix = sp.block_array([[sp.csr_array(hessian), normals.T], [normals, None]], format="csc")
    solve, n = sp.linalg.splu(matrix).solve, len(cost)
    adjoint, by_sides = solve(np.r_[weights, np.zeros(held.sum())]), np.zeros(len(sides))
    by_sides[held] = adjoint[n:]
    return solve(np.r_[-cost, sides[held]])[:n], -adjoint[:n], by_sides


def batch(solver, hessian=Q):
    answers = np.array([solver(hessian, cost, G, H).x for cost in COSTS])
    return answers, *map(
        np.array, zip(*(exact(hessian, c, G, H, WEIGHTS) for c in COSTS), strict=True)
    )


def gradients(dtype=float, **options):
    """The layer in any units, on answers that are given, and its gradients in the first units."""

    def loss(cost, sides, answer, hessian, sizes, rows, energy):
        def objective(y, cost, sides):
            return energy * ((y / sizes) @ hessian @ (y / sizes) / 2 + cost @ (y / sizes))

        def room(y, cost, sides):
            return rows * (sides - G.astype(dtype) @ (y / sizes))

        decorate = ij.implicit_minimum(objective, inequality=room, on_failure="nan", **options)
        y = decorate(lambda y, *_: y)(answer * sizes, cost, sides) / sizes
        return WEIGHTS.astype(dtype) @ y, y

    mapped = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True), (0, None, 0, *[None] * 4)))

    def run(answers, hessian=Q, decades=0, energy=1.0):
        sizes, rows = (10 ** np.random.default_rng(k).uniform(-decades, decades, k) for k in (N, M))
        arrays = (COSTS, H, answers, hessian, sizes, rows, energy)
        return mapped(*(np.asarray(each, dtype) for each in arrays))

    return run


def misses(found, expected):
    scale = np.maximum(np.linalg.norm(expected, axis=1), 1)
    return np.linalg.norm(found - expected, axis=1) / scale


@pytest.mark.slow
def test_clarabel_gives_exact_gradients_of_quadratic_and_linear_programs_in_any_units():
    run = gradients()
    for hessian in (Q, 0 * Q):
        answers, _, by_cost, by_sides = batch(by_clarabel, hessian)
        for decades, energy in ((0, 1.0), (0, 1e-9), (5, 1e7)):
            found = run(answers, hessian, decades, energy)[0]
            assert misses(found[0], by_cost).max() < 1e-7
            assert misses(found[1], by_sides).max() < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 2e-3)])
def test_polish_makes_osqp_exact(dtype, error):
    run = gradients(dtype, polish=True)
    answers, solutions, by_cost, by_sides = batch(by_osqp)
    assert misses(answers, solutions).max() > 1e-3
    for decades in (0, 3):
        found, y = run(answers, decades=decades)
        assert y.dtype == dtype and misses(y, solutions).max() < error / 100
        assert misses(found[0], by_cost).max() < error
        assert misses(found[1], by_sides).max() < error


@pytest.mark.slow
def test_a_bad_first_guess_is_corrected():
    answers, _, by_cost, _ = batch(by_clarabel)
    assert misses(gradients(active_tol=5.0)(answers)[0][0], by_cost).max() < 1e-7


@pytest.mark.slow
def test_slsqp_on_curved_constraints_is_polished_to_second_order():
    def objective(y, p):
        return p[0] * y[0] + y[1] + 0.5 * y[2]

    def in_ellipsoid(y, p):
        return p[1] ** 2 - y[0] ** 2 - 4 * y[1] ** 2 - y[2] ** 2

    def closed(p):
        free = -jnp.array([p[0], 0.25]) / jnp.sqrt(p[0] ** 2 + 0.25)
        return jnp.append(free * jnp.sqrt(p[1] ** 2 - 0.01), -0.1)

    bounds = scipy.optimize.Bounds([-np.inf, -5, -0.1], np.inf)

    @ij.implicit_minimum(
        objective, inequality=in_ellipsoid, bounds=bounds, external=True, polish=True
    )
    def solve(y0, p):
        constraint = {"type": "ineq", "fun": in_ellipsoid, "args": (p,)}
        return scipy.optimize.minimize(objective, y0, (p,), bounds=bounds, constraints=constraint).x

    def all_orders(fn):
        return lambda p: (fn(p), jax.hessian(fn)(p))

    p = jnp.array([0.7, 1.3])
    found = jax.jit(all_orders(lambda p: solve(np.zeros(3), p)))(p)
    for each, expected in zip(found, all_orders(closed)(p), strict=True):
        np.testing.assert_allclose(each, expected, atol=1e-12)


@pytest.mark.slow
def test_a_long_horizon_stays_sparse():
    steps, drift, push = 1000, np.array([[1, 0.1], [-0.02, 0.99]]), np.array([0.005, 0.1])
    aim = 2 * np.sin(np.arange(steps) / 25)

    def objective(y, aim):
        return jnp.sum((y["states"][:, 0] - aim) ** 2) + 0.1 * jnp.sum(y["controls"] ** 2)

    def dynamics(y, aim):
        before = jnp.pad(y["states"][:-1], ((1, 0), (0, 0)))
        return y["states"] - before @ drift.T - y["controls"][:, None] * push

    one, controls = sp.eye_array(steps), sp.eye_array(steps, 3 * steps)
    advance = sp.eye_array(2 * steps) - sp.kron(sp.eye_array(steps, k=-1), drift)
    rows = sp.vstack([sp.hstack([-sp.kron(one, push[:, None]), advance]), controls, -controls])
    hessian = sp.diags_array(np.r_[np.full(steps, 0.2), np.tile([2.0, 0], steps)])
    cost = np.r_[np.zeros(steps), np.c_[-2 * aim, 0 * aim].ravel()]
    sides, weights = (
        np.r_[np.zeros(2 * steps), np.full(2 * steps, 0.2)],
        np.cos(np.arange(3 * steps)),
    )
    answer = np.array(by_clarabel(hessian, cost, rows, sides, 2 * steps).x)
    assert 50 < np.sum(np.abs(answer[:steps]) > 0.1999) < 900

    bounds = ({"controls": -0.2, "states": None}, {"controls": 0.2, "states": None})
    solve = ij.implicit_minimum(objective, equality=dynamics, bounds=bounds)(lambda y, aim: y)

    def loss(aim, flat):
        y = solve({"controls": flat[:steps], "states": flat[steps:].reshape(-1, 2)}, aim)
        return weights @ jnp.append(y["controls"], y["states"])

    compiled = jax.jit(jax.grad(loss)).lower(aim, answer).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 500 * answer.nbytes
    expected = -2 * exact(hessian, cost, rows, sides, weights, 2 * steps)[1][steps::2]
    np.testing.assert_allclose(compiled(aim, answer), expected, atol=1e-8)


@pytest.mark.slow
def test_thousands_of_constraints_on_few_unknowns_need_no_square_of_them():
    times = np.linspace(-1, 1, 3000)
    basis = np.vander(times, 4)

    def within(y, rate):
        misfit = basis @ y[:4] - jnp.exp(rate * times)
        return y[4] - misfit, y[4] + misfit

    def by_highs(y0, rate):
        rows, values = np.c_[np.r_[basis, -basis], -np.ones(6000)], np.exp(rate * times)
        return scipy.optimize.linprog(
            np.eye(5)[4], rows, np.r_[values, -values], bounds=(None, None)
        ).x

    solve = ij.implicit_minimum(lambda y, rate: y[4], inequality=within, external=True)(by_highs)
    compiled = jax.jit(jax.grad(lambda rate: solve(np.zeros(5), rate)[4])).lower(2.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 6000**2
    expected = central_jacobian(lambda rate: by_highs(None, rate)[4], 2.0, 1e-3)
    assert compiled(2.0) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["inequality", "bounds"])
def test_a_batch_that_is_searched_in_chunks_gives_each_member_its_own_active_set(form):
    random, size, members = np.random.default_rng(5), 128, 53
    hessian = np.eye(size) + np.cov(random.normal(size=(size, 2 * size)))
    weights, signed = random.normal(size=size), random.normal(size=(members, size))
    # These entries look active and are not, so their members take another round.
    signed[[3, 4, -1], 7] = 1e-6
    exact = np.maximum(signed, 0)
    costs = np.maximum(-signed, 0) - exact @ hessian
    limits = {"inequality": lambda y, cost: y, "bounds": (0, None)}
    solve = ij.implicit_minimum(
        lambda y, cost: y @ hessian @ y / 2 + cost @ y, **{form: limits[form]}
    )(lambda y, cost: y)
    answers = exact + 1e-9 * (np.arange(members) % 3 > 0)[:, None]
    found = jax.jit(jax.vmap(jax.grad(lambda y, cost: weights @ solve(y, cost), 1)))(answers, costs)
    expected = np.zeros_like(costs)
    for slope, free in zip(expected, signed > 0, strict=True):
        slope[free] = -np.linalg.solve(hessian[np.ix_(free, free)], weights[free])
    assert misses(found, expected).max() < 1e-9
