import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support import central_jacobian, opaque

import implicit_jax as ij

MODES = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])


def distance(y, p):
    return ((y - p) ** 2).sum()


def slsqp(objective, **constraints):
    def solve(y0, p):
        listed = [{"type": kind, "fun": fn, "args": (p,)} for kind, fn in constraints.items()]
        return scipy.optimize.minimize(
            objective, y0, args=(p,), method="SLSQP", jac="3-point", constraints=listed, tol=1e-15
        ).x

    return solve


@pytest.mark.slow
@MODES
def test_a_bound_is_found_active_or_not_in_each_member(maybe_jit, mode):
    def above_one(y, p):
        return y - 1

    solve = ij.implicit_minimum(distance, inequality=above_one, external=True)(
        slsqp(distance, ineq=above_one)
    )
    slopes = maybe_jit(jax.vmap(mode(lambda p: solve(np.array([3.0]), p)[0])))(
        jnp.array([2.0, 0.0])
    )
    chex.assert_trees_all_close(slopes, jnp.array([1.0, 0.0]), atol=1e-12)


def project(p):
    """The nearest point to `p` on the unit ball within the plane `y₀ + 2y₁ = 0`."""
    normal = jnp.array([1.0, 2.0, 0.0])
    flat = p - normal * (normal @ p) / 5
    return flat / jnp.linalg.norm(flat)


@pytest.mark.slow(but=["jvp-jacfwd"])
@pytest.mark.parametrize(
    ("rule", "order"),
    [("jvp", jax.jacfwd), ("jvp", jax.hessian), ("vjp", lambda f: jax.jacrev(jax.jacrev(f)))],
)
def test_curved_and_flat_constraints_follow_the_closed_form(rule, order):
    def plane(y, p):
        return y[0] + 2 * y[1]

    def inside(y, p):
        return {"ball": 1 - y @ y, "far": 5 - y}

    solve = ij.implicit_minimum(distance, equality=plane, inequality=inside, rule=rule)(
        opaque(lambda y0, p: project(p))
    )
    p = jnp.array([2.0, -0.5, 1.5])
    found = jax.jit(order(lambda p: solve(np.zeros(3), p)))(p)
    chex.assert_trees_all_close(found, order(project)(p), atol=1e-12)


@pytest.mark.slow
@MODES
def test_parameters_in_the_constraints_match_differences_of_slsqp(mode):
    def objective(y, p):
        return (y[0] - 2) ** 2 + p[0] * (y[1] - 1) ** 2 + y[0] * y[2] + y[2] ** 2

    def equality(y, p):
        return y[0] - p[1] * y[1] + y[2]

    def inequality(y, p):
        return p[2] - y[0] ** 2 - 2 * y[1] ** 2

    solver = slsqp(objective, eq=equality, ineq=inequality)
    solve = ij.implicit_minimum(objective, equality=equality, inequality=inequality, external=True)(
        solver
    )
    p, y0 = np.array([1.5, 0.7, 1.2]), np.array([0.5, 0.5, 0.0])
    expected = central_jacobian(lambda p: solver(y0, p), p, 1e-3)
    chex.assert_trees_all_close(mode(solve, 1)(y0, p), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [ij.Auto(), ij.CG(), ij.Cholesky()], ids=repr)
def test_an_optax_loop_gives_the_ridge_derivatives(solver):
    design = np.random.default_rng(1).normal(size=(8, 3))

    def objective(w, penalty):
        return jnp.sum((design @ w["weights"] - 1) ** 2) + penalty * jnp.sum(w["weights"] ** 2)

    @ij.implicit_minimum(objective, linear_solver=solver)
    def fit(w, penalty):
        optimiser = optax.sgd(0.02, momentum=0.5)

        def step(carried):
            update, state = optimiser.update(jax.grad(objective)(carried[0], penalty), carried[1])
            return optax.apply_updates(carried[0], update), state, carried[2] + 1

        return jax.lax.while_loop(lambda c: c[2] < 500, step, (w, optimiser.init(w), 0))[0]

    def closed(penalty):
        return jnp.linalg.solve(design.T @ design + penalty * jnp.eye(3), design.sum(axis=0))

    found = jax.jit(jax.hessian(lambda penalty: fit({"weights": jnp.zeros(3)}, penalty)))(0.5)
    chex.assert_trees_all_close(found["weights"], jax.hessian(closed)(0.5), atol=1e-9)


@pytest.mark.slow
def test_many_bounds_need_no_dense_matrix():
    p = jnp.linspace(-2, 2, 20_000)
    solve = ij.implicit_minimum(distance, inequality=lambda y, p: (y + 1, 1 - y))(
        opaque(lambda y0, p: np.clip(p, -1, 1))
    )
    compiled = jax.jit(jax.grad(lambda p: solve(p, p).sum())).lower(p).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 500 * p.nbytes
    chex.assert_trees_all_close(compiled(p), (jnp.abs(p) < 1).astype(float), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("answer", "p", "words"),
    [
        (1.5, 0.0, "not a root"),
        (1.0, 2.0, "not a root"),
        (0.0, 0.0, "not a root"),
        (0.0, 0.1, "not a root"),
    ],
    ids=["short of the bound", "held by a bound that pulls", "infeasible", "infeasible and pulled"],
)
def test_a_point_that_is_not_optimal_fails_in_any_units(unit, answer, p, words):
    solve = ij.implicit_minimum(lambda y, p: unit * (y - p) ** 2, inequality=lambda y, p: y - 1)(
        lambda y0, p: y0
    )
    with pytest.raises(ij.ImplicitDiffError, match=words):
        jax.grad(solve, 1)(answer, p)
    assert jax.grad(solve, 1)(1.0, 0.5) == pytest.approx(0, abs=1e-15)


@pytest.mark.slow
def test_a_zero_multiplier_holds_the_constraint():
    solve = ij.implicit_minimum(distance, inequality=lambda y, p: y - 1)(
        lambda y0, p: jnp.maximum(p, 1)
    )
    assert jax.grad(solve, 1)(0.0, 1.0) == 0


@pytest.mark.slow
def test_a_small_minimiser_is_not_mistaken_for_one_on_its_bound():
    solve = ij.implicit_minimum(distance, inequality=lambda y, p: y)(
        lambda y0, p: jnp.maximum(p, 0) + 1e-12
    )
    found = jax.jit(jax.grad(lambda p: solve(p, p).sum()))(np.array([3e-7, -3e-7, 1.0, -1.0]))
    chex.assert_trees_all_close(found, np.array([1.0, 0.0, 1.0, 0.0]), atol=1e-12)


def test_a_complex_minimiser_follows_the_closed_form():
    def objective(z, p):
        return jnp.abs(z - p) ** 2 + jnp.real(z) ** 2

    def closed(p):
        return jnp.real(p) / 2 + 1j * jnp.imag(p)

    solve = ij.implicit_minimum(objective)(opaque(lambda z0, p: p.real / 2 + 1j * p.imag))
    found = jax.jvp(lambda p: solve(0j, p), (1 + 2j,), (3 - 1j,))[1]
    chex.assert_trees_all_close(found, closed(3 - 1j))


def test_mistakes_name_their_fix():
    def call(objective=distance, **options):
        ij.implicit_minimum(objective, **options)(lambda y0, p: y0)(jnp.ones(2), 1.0)

    with pytest.raises(ValueError, match="one real number"):
        call(lambda y, p: (y - p) ** 2)
    with pytest.raises(TypeError, match="as a - b"):
        call(inequality=lambda y, p: y >= 1)
    with pytest.raises(TypeError, match="no option 'jacobian'"):
        call(equality=distance, jacobian=distance)
    with pytest.raises(ValueError, match="active_tol"):
        call(active_tol=-1)
