"""Redundant constraints and degenerate vertices: right if `y` has a derivative, or reported."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import by_clarabel, central_jacobian, opaque

import implicit_jax as ij

RANDOM = np.random.default_rng(5)
SIZE = 6
BALANCES = np.r_[np.kron(np.eye(SIZE), np.ones(SIZE)), np.kron(np.ones(SIZE), np.eye(SIZE))]
COSTS, WEIGHTS = RANDOM.uniform(size=(2, 30, SIZE**2))


def by_highs(cost, masses):
    return scipy.optimize.linprog(cost, A_eq=BALANCES, b_eq=masses).x


def transport(dtype, **options):
    def balances(y, cost, masses):
        return BALANCES.astype(dtype) @ y - masses

    return ij.implicit_minimum(
        lambda y, cost, masses: cost @ y, equality=balances, on_failure="nan", **options
    )(lambda y, *_: y)


def masses_of(logits):
    return jax.nn.softmax(logits.reshape(2, SIZE)).ravel()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "mode", "kind"),
    [
        (np.float64, jax.jacrev, "bounds"),
        (np.float64, jax.jacfwd, "inequality"),
        (np.float32, jax.jacrev, "inequality"),
        (np.float32, jax.jacfwd, "bounds"),
    ],
)
def test_transport_has_one_balance_too_many_and_a_kink_at_equal_masses(dtype, mode, kind):
    solve = transport(dtype, **{kind: (0, None) if kind == "bounds" else lambda y, *_: y})
    logits = RANDOM.normal(size=(30, 2 * SIZE)) / 2
    logits[-5:] = 0

    def loss(logits, cost, weights, plan):
        return weights @ solve(plan, cost, masses_of(logits))

    plans = np.array([by_highs(c, masses_of(x)) for c, x in zip(COSTS, logits, strict=True)])
    found = jax.jit(jax.vmap(mode(loss)))(
        *(x.astype(dtype) for x in (logits, COSTS, WEIGHTS, plans))
    )
    for k in range(25):
        used, spread = plans[k] > 1e-12, np.array(jax.jacfwd(masses_of)(logits[k]))
        expected = WEIGHTS[k, used] @ np.linalg.pinv(BALANCES[:, used]) @ spread
        np.testing.assert_allclose(found[k], expected, atol=100 * np.finfo(dtype).eps ** 0.8)
    assert np.isnan(found[-5:]).any(axis=1).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_assignment_is_verified_although_its_vertex_is_degenerate(dtype):
    solve, ones = transport(dtype, bounds=(0, 1)), np.ones(2 * SIZE, dtype)
    plans = np.array([by_highs(cost, ones) for cost in COSTS], dtype)
    value = jax.jit(jax.vmap(jax.grad(lambda cost, plan: cost @ solve(plan, cost, ones))))
    np.testing.assert_allclose(value(COSTS.astype(dtype), plans), plans, atol=1e-4)
    others = np.roll(plans, SIZE, axis=1)
    check = jax.vmap(ij.with_status(solve), (0, 0, None))
    assert not jax.jit(check)(others, COSTS.astype(dtype), ones)[1].ok.any()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [ij.Auto(), ij.GMRES(), ij.Sparse()], ids=repr)
def test_a_duplicated_curved_constraint_keeps_second_derivatives(solver):
    def closed(p):
        return p[2] * p[:2] / jnp.sqrt(p[:2] @ p[:2])

    solve = ij.implicit_minimum(
        lambda y, p: ((y - p[:2]) ** 2).sum(),
        inequality=lambda y, p: jnp.array([1.0, 0.3, 7.0]) * (p[2] ** 2 - y @ y),
        linear_solver=solver,
    )(opaque(lambda y0, p: p[2] * p[:2] / np.linalg.norm(p[:2])))
    p = jnp.array([2.0, -1.5, 0.8])
    found = jax.jit(jax.hessian(lambda p: solve(np.zeros(2), p)))(p)
    np.testing.assert_allclose(found, jax.hessian(closed)(p), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_extra_facets_at_a_vertex_count_only_if_they_move_apart(mode):
    signs, outside = (
        np.array(list(itertools.product([-1.0, 1], repeat=5))),
        np.r_[4, 0.9, 0.2, -0.8, 0.1],
    )
    solve = ij.implicit_minimum(
        lambda y, t, rates: ((y - outside) ** 2).sum(),
        inequality=lambda y, t, rates: 1 + t * rates - signs @ y,
    )(lambda y, *_: y)
    slope = jax.jit(mode(lambda t, rates: solve(np.eye(5)[0], t, rates)))
    shift = np.array([0.1, 0.2, -0.3, 0.4, 0.5])
    np.testing.assert_allclose(slope(0.0, 1 + signs @ shift), np.eye(5)[0] + shift, atol=1e-10)
    with pytest.raises(Exception, match="derivative is not unique"):
        slope(0.0, np.eye(32)[20]).block_until_ready()


@pytest.mark.slow
def test_equalities_that_every_change_breaks_are_reported_in_reverse_too():
    solve = ij.implicit_minimum(lambda y, p: y**2, equality=lambda y, p: (y - p, y - 2 * p + 1))
    with pytest.raises(ij.ImplicitDiffError, match="derivative is not unique"):
        jax.grad(solve(lambda y, p: y), 1)(1.0, 1.0)


@pytest.mark.slow
def test_a_minimiser_that_is_not_unique_and_a_problem_with_none_are_reported():
    solve = ij.implicit_minimum(
        lambda y, p: 0.3 * y[0] + 0.7 * y[1],
        inequality=lambda y, p: 0.3 * y[0] + 0.7 * y[1] - p,
        bounds=(0, 2),
    )(lambda y, p: y)
    slope = jax.grad(lambda p: solve(jnp.ones(2), p)[0])
    with pytest.raises(ij.ImplicitDiffError, match="minimiser is not unique"):
        slope(1.0)
    with pytest.raises(ij.ImplicitDiffError, match="did not settle"):
        slope(3.0)


@pytest.mark.slow
def test_a_linear_program_follows_highs_in_its_matrix():
    rows = RANDOM.uniform(0.5, 2, (3, 4))

    def by_simplex(y0, rows):
        return scipy.optimize.linprog(-np.ones(4), rows, np.ones(3)).x

    solve = ij.implicit_minimum(
        lambda y, rows: -y.sum(),
        inequality=lambda y, rows: 1 - rows @ y,
        bounds=(0, None),
        external=True,
    )(by_simplex)
    expected = central_jacobian(lambda rows: by_simplex(None, rows), rows)
    np.testing.assert_allclose(jax.jacrev(solve, 1)(np.zeros(4), rows), expected, atol=1e-6)


@pytest.mark.slow
def test_programs_in_small_integers_are_right_or_have_a_kink():
    """Their vertices are mostly degenerate. Half are linear, and half have sides that move."""
    random, count, n, m = np.random.default_rng(0), 300, 6, 14
    curved = 1.0 * (np.arange(count) >= count // 2)
    rows, sides = (
        1.0 * random.integers(-1, 2, (count, m, n)),
        1.0 * random.integers(0, 3, (count, m)),
    )
    costs, turns, weights = random.normal(size=(3, count, n)) * np.c_[[4, 1, 1]][..., None]
    moves = (random.uniform(size=(count, 1)) < 0.5) * random.uniform(size=(count, m)) * (sides > 0)

    def answers(t, tol):
        return np.array(
            [
                by_clarabel(
                    curved[k] * np.eye(n),
                    costs[k] + t * turns[k],
                    np.r_[rows[k], np.eye(n), -np.eye(n)],
                    np.r_[sides[k] + t * moves[k], np.full(2 * n, 2.0)],
                    tol=tol,
                ).x
                for k in range(count)
            ]
        )

    def loss(t, y, curved, rows, sides, cost, turn, move, weights):
        solve = ij.implicit_minimum(
            lambda y, t: curved * y @ y / 2 + (cost + t * turn) @ y,
            inequality=lambda y, t: sides + t * move - rows @ y,
            bounds=(-2, 2),
            on_failure="nan",
        )
        return weights @ solve(lambda y, t: y)(y, t)

    up, down = (
        ((answers(t, 1e-13) - answers(0, 1e-13)) * weights).sum(axis=1) / t for t in (1e-4, -1e-4)
    )
    smooth = np.abs(up - down) < 1e-3
    assert 30 < np.sum(~smooth) < 100
    data = (0 * curved, answers(0, None), curved, rows, sides, costs, turns, moves, weights)
    for dtype in (np.float64, np.float32):
        found = jax.jit(jax.vmap(jax.grad(loss)))(*(each.astype(dtype) for each in data))
        np.testing.assert_allclose(found, np.where(smooth, up, np.nan), atol=5e-3)
