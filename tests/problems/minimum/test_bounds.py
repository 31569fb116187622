import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from support import opaque

import implicit_jax as ij

RANDOM = np.random.default_rng(6)


def distance(y, p):
    return ((y - p) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "dtype"),
    [
        (ij.Auto(), np.float64),
        (ij.Auto(), np.float32),
        (ij.Cholesky(), np.float64),
        (ij.CG(), np.float64),
    ],
    ids=lambda x: repr(x).partition("(")[0] + "()" if hasattr(x, "factor") else x.__name__,
)
def test_lbfgsb_with_moving_bounds_matches_an_exact_least_squares_solver(solver, dtype):
    design, targets = RANDOM.normal(size=(14, 8)), RANDOM.normal(size=(40, 14))
    low = np.r_[-np.inf, 0, np.full(6, -1.0)]

    def box(target, *, width):
        return low.astype(dtype) * 0.1, jnp.array([1, 0, 1, 1, 1, 1, 1, 2], dtype) * width

    def objective(y, target):
        return distance(design.astype(dtype) @ y, target)

    def rough(target):
        bounds = scipy.optimize.Bounds(*box(None, width=0.15))
        return scipy.optimize.minimize(
            lambda y: np.sum((design @ y - target) ** 2), np.zeros(8), bounds=bounds
        ).x

    def tight(target, width):
        lower, upper = (np.delete(side, 1) for side in (0.1 * low, width * np.r_[np.ones(7), 2]))
        return scipy.optimize.lsq_linear(
            np.delete(design, 1, 1), target, (lower, upper), "bvls"
        ).x.sum()

    solve = ij.implicit_minimum(objective, bounds=box, linear_solver=solver)(
        lambda y, target, width: y
    )
    slope = jax.grad(lambda width, y, target: solve(y, target, width=width).sum())
    answers = np.array(list(map(rough, targets)), dtype)
    found = jax.jit(jax.vmap(slope, (None, 0, 0)))(dtype(0.15), answers, targets.astype(dtype))
    expected = [(tight(each, 0.15 + 1e-7) - tight(each, 0.15 - 1e-7)) / 2e-7 for each in targets]
    np.testing.assert_allclose(found, expected, atol=1e-7 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_second_derivatives_reach_bounds_on_a_pytree(rule):
    def box(p):
        return {"a": p[0] ** 2, "b": jnp.sin(p[1])}, {"a": jnp.inf, "b": jnp.sin(p[1])}

    def objective(y, p):
        return y["a"][0] ** 2 + (y["a"][1] - 3 * y["b"] * y["a"][0] - 1) ** 2 / 100

    def closed(p, library=jnp):
        b = library.sin(p[1])
        return {"a": library.array([p[0] ** 2, 3 * b * p[0] ** 2 + 1]), "b": b}

    solve = ij.implicit_minimum(objective, bounds=box, rule=rule)(
        opaque(lambda y0, p: closed(p, np))
    )
    y0, p = {"a": np.zeros(2), "b": 0.0}, jnp.array([0.8, 0.5])
    twice = lambda fn: jax.jit(jax.jacrev(jax.jacrev(fn)))(p)  # noqa: E731
    found, expected = twice(lambda p: solve(y0, p)), twice(closed)
    for name in y0:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-12)


@pytest.mark.slow
def test_an_obstacle_on_many_unknowns_adds_none():
    n = 100_000
    stiffness = sp.diags_array([-3.0, 7, -3], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    y = np.maximum(RANDOM.normal(size=n), 0)
    load = stiffness @ y - (y == 0) * RANDOM.uniform(1e-3, 1, n)

    def energy(y, load):
        return 3.5 * y @ y - 3 * y[1:] @ y[:-1] - load @ y

    solve = ij.implicit_minimum(energy, bounds=(0, np.inf))(lambda y, load: y)
    compiled = jax.jit(jax.grad(lambda load, y: solve(y, load).sum())).lower(load, y).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * y.nbytes
    expected = np.zeros(n)
    expected[y > 0] = sp.linalg.spsolve(stiffness[y > 0][:, y > 0], np.ones(np.sum(y > 0)))
    for answer in (y, y + 1e-5 * RANDOM.uniform(size=n)):
        np.testing.assert_allclose(compiled(load, answer), expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bounds", "inequality"])
def test_a_tiny_probability_is_not_held_at_zero(kind):
    solve = ij.implicit_minimum(
        lambda y, p: y @ (jnp.log(y) - p),
        equality=lambda y, p: y.sum() - 1,
        **{kind: (0, 1) if kind == "bounds" else lambda y, p: y},
    )(opaque(lambda y0, p: np.exp(p) / np.exp(p).sum()))
    p = jnp.array([0.0, -1, -12, -40])
    found = jax.jit(jax.jacfwd(lambda p: jnp.log(solve(p, p))))(p)
    np.testing.assert_allclose(found, jax.jacfwd(jax.nn.log_softmax)(p), atol=1e-9)


@pytest.mark.slow
def test_a_bound_may_move_with_a_constraint_and_an_inequality_may_be_infinite():
    solve = ij.implicit_minimum(
        lambda y, total: distance(y, np.array([5, 0.1, -0.3])),
        equality=lambda y, total: y.sum() - total,
        inequality=lambda y, total: np.array([9, np.inf, 9]) - y,
        bounds=lambda total: (0, total),
    )(opaque(lambda y0, total: np.array([total, 0, 0])))
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(solve, 1))(np.zeros(3), 1.5), [1, 0, 0], atol=1e-10
    )


@pytest.mark.slow
def test_a_budget_over_many_unknowns_stays_sparse():
    n = 50_000
    prices, y = RANDOM.uniform(1, 2, n), np.maximum(RANDOM.normal(size=n), 0)
    p, free = y + 0.3 * prices - (y == 0) * RANDOM.uniform(0.01, 1, n), y > 0
    solve = ij.implicit_minimum(distance, equality=lambda z, p: prices @ (z - y), bounds=(0, None))
    compiled = (
        jax.jit(jax.grad(lambda p, y: solve(lambda y, p: y)(y, p).sum())).lower(p, y).compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 400 * y.nbytes
    expected = free * (1 - prices * prices[free].sum() / (prices[free] @ prices[free]))
    np.testing.assert_allclose(compiled(p, y), expected, atol=1e-9)


@pytest.mark.slow
def test_the_curvature_at_an_active_bound_may_be_infinite():
    solve = ij.implicit_minimum(lambda y, p: (y**1.5 - p * y).sum(), bounds=(0, None))(
        lambda y, p: y
    )
    slope = jax.jit(jax.grad(lambda p, y: solve(y, p).sum()))
    for first in (1.0, 1 + 1e-7):
        np.testing.assert_allclose(
            slope(np.array([1.5, -1]), np.array([first, 0])), [4 / 3, 0], rtol=1e-6
        )


@pytest.mark.slow
def test_status_and_taylor_mode_see_the_bounds():
    solve = ij.implicit_minimum(distance, bounds=lambda p: (jnp.exp(p), None))(lambda y, p: y)
    status = jax.jit(jax.vmap(ij.with_status(solve), (0, None)))(jnp.array([1.0, 1.5]), 0.0)[1]
    assert status.ok.tolist() == [True, False]
    np.testing.assert_allclose(ij.derivatives(lambda p: solve(1.0, p), 0.0, order=3), 1)


@pytest.mark.parametrize(
    ("bounds", "y", "error", "words"),
    [
        ([(0, 1)] * 3, np.ones(3), TypeError, "list of pairs"),
        ((np.zeros(2), 1), np.ones(3), ValueError, "lower bound must be a number or a pytree"),
        ((0, {"a": 1}), (1.0, 1.0), ValueError, "upper bound must be a number or a pytree"),
        ([(0, None), (0, None)], np.ones(2), TypeError, "list of pairs"),
        (([0, None, 0], 1), np.ones(3), ValueError, "one is NaN"),
        ((1, 0), np.ones(3), ValueError, "above its upper"),
        ((0, 1), np.ones(3, complex), TypeError, "real y"),
        (lambda y, p: (0, 1), np.ones(3), TypeError, r"called as bounds\(\*args"),
    ],
)
def test_bad_bounds_name_their_fix(bounds, y, error, words):
    with pytest.raises(error, match=words):
        ij.implicit_minimum(distance, bounds=bounds)(lambda y, p: y)(y, 1.0)
