"""The built-in solver finds roots from poor starts, and says so when it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import standard_systems as standard
from core_problems import (
    DIODE_JACOBIAN,
    DIODE_RESISTORS,
    DIODE_VOLTAGES,
    MIXING,
    POINT,
    assert_close,
    coupled,
    coupled_exact,
    diode,
)
from support import central_jacobian

import implicit_jax as ij

# The starts, of the standard one and those ten and a hundred times as far, that must succeed.
SOLVED = dict.fromkeys([standard.wood, standard.chebyquad, standard.trigonometric], 1)
LARGE = {(standard.watson, 9): 2, (standard.brown_almost_linear, 30): 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equations", "start"), standard.SYSTEMS, ids=lambda x: getattr(x, "__name__", None) or len(x)
)
def test_it_solves_the_more_garbow_hillstrom_systems(equations, start):
    count = LARGE.get((equations, len(start)), SOLVED.get(equations, 3))
    solve = ij.newton(equations, on_failure="nan")
    left = jax.jit(jax.vmap(lambda y: equations(solve(y))))(standard.starts(start))
    assert_close(left[:count], 0, atol=1e-9)
    assert not (np.abs(left) > 1e-9).any()


@pytest.mark.slow
@pytest.mark.parametrize("system", [0, 4, 13, 15, 17])
def test_their_derivatives_agree_with_differences(system):
    equations, start = standard.SYSTEMS[system]
    solve, shift = ij.newton(lambda y, shift: equations(y) - shift), np.zeros(len(start))
    root = solve(np.asarray(start, float), shift)
    assert_close(jax.jit(equations)(root), 0, atol=1e-11)
    expected = central_jacobian(lambda shift: solve(root, shift), shift, step=1e-7)
    assert_close(jax.jit(jax.jacrev(solve, 1))(root, shift), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.slow(but=["eager"])
def test_it_solves_the_diode_circuit_from_zeros(maybe_jit):
    solve = ij.newton(diode)
    assert_close(maybe_jit(solve)(np.zeros(2), DIODE_RESISTORS), DIODE_VOLTAGES)
    jacobian = maybe_jit(jax.jacrev(solve, 1))(np.zeros(2), DIODE_RESISTORS)
    assert_close(jacobian, DIODE_JACOBIAN, atol=0)


@pytest.mark.slow(but=["integer guess"])
@pytest.mark.parametrize(
    ("residual", "start", "root"),
    [
        (lambda y: jnp.exp(y) - 2, -30.0, np.log(2)),
        (lambda y: jnp.log(y) + 3, 50.0, np.exp(-3)),
        (lambda y: jnp.arctan(y - 1), 100.0, 1),
        (lambda y: jnp.sinh(y), 3.0, 0),
        (lambda y: y**2, 0.0, 0),
        (lambda y: y**2, 1.0, 0),
        (lambda y: (y - 1) ** 2, 2.0, 1),
        (lambda y: jnp.sin(y + np.pi), 0.0, 0),
        (lambda y: jnp.sin(y + np.pi), 0.5, 0),
        (lambda z: z**2 + 1, 1 + 1j, 1j),
        (lambda y: y**2 - 4, 1, 2),
    ],
    ids=[
        "overflow",
        "leaves the domain",
        "overshoot",
        "zero",
        "starts at a double root",
        "double root at zero",
        "double root",
        "starts at a rounded zero",
        "rounded zero",
        "complex",
        "integer guess",
    ],
)
def test_it_copes_with_awkward_scalar_problems(residual, start, root):
    assert_close(ij.newton(residual)(start), root, atol=1e-14)


@pytest.mark.slow
def test_units_do_not_change_the_root():
    solve = ij.newton(lambda y, rows, units: rows * coupled(y / units, POINT, 0.7))
    wild, plain = np.array([1e-15, 1, 1e15]), np.ones(3)
    for rows, units in [(wild, plain), (plain, wild), (wild, wild), (plain, 1e-30 * plain)]:
        assert_close(solve(3 * units, rows, units) / units, coupled_exact(POINT, 0.7))


@pytest.mark.parametrize(("dtype", "large"), [("float32", 1e5), ("float64", 1e13)])
def test_a_large_unknown_does_not_hide_a_small_one(dtype, large):
    solve = ij.newton(lambda y: jnp.stack([y[0] - large, jnp.exp(40 * y[1]) - np.e]))
    root = solve(np.array([large, 0.5], dtype))
    assert root.dtype == dtype
    assert_close(root, [large, 1 / 40], rtol=1e-5)


@pytest.mark.parametrize("unit", [1.0, 1e-10, 1e-20])
def test_a_problem_with_no_root_fails_in_any_units(unit):
    with pytest.raises(ij.ImplicitDiffError, match="did not converge"):
        ij.newton(lambda y, unit: (y / unit) ** 2 + 1)(0.7 * unit, jnp.asarray(unit))


@pytest.mark.slow(but=["solver0"])
@pytest.mark.parametrize("solver", [ij.Auto(), ij.GMRES()])
def test_a_root_may_have_entries_that_are_zero_up_to_rounding(solver):
    root = np.array([0.3, 0.0, -1.1])
    solve = ij.newton(lambda y: MIXING @ jnp.exp(y) - MIXING @ np.exp(root), linear_solver=solver)
    assert_close(solve(np.ones(3)), root)


@pytest.mark.slow
def test_the_unknowns_may_be_a_pytree_and_keywords_reach_the_residual():
    def residual(y, *, area):
        return [y["sides"][0] - 4 * y["sides"][1], (y["sides"].prod() - area, y["z"] ** 2 + area)]

    def root(area):
        return ij.newton(residual)({"sides": jnp.ones(2), "z": 1j}, area=area)

    value, slope = jax.jit(lambda area: jax.jvp(root, (area,), (1.0,)))(4.0)
    assert_close([*value["sides"], value["z"]], [4, 1, 2j])
    assert_close([*slope["sides"], slope["z"]], [0.5, 0.125, 0.25j])


def square(y, p):
    return y**2 - p


@pytest.mark.slow(but=["eager"])
def test_not_converging_follows_the_policy_in_a_plain_call(maybe_jit):
    def solve(policy):
        return maybe_jit(ij.newton(square, max_steps=1, on_failure=policy))(2.0, 8.0)

    error = jax.errors.JaxRuntimeError if maybe_jit is jax.jit else ij.ImplicitDiffError
    with pytest.raises(error, match=r"did not converge.*not a root.*max_steps"):
        jax.block_until_ready(solve("raise"))
    with pytest.warns(ij.ImplicitDiffWarning, match="did not converge"):
        assert solve("warn") == 3
    assert np.isnan(solve("nan"))
    assert solve("ignore") == 3


def test_a_start_outside_the_domain_is_named():
    with pytest.raises(ij.ImplicitDiffError, match="not finite"):
        ij.newton(lambda y: jnp.log(y))(-1.0)


@pytest.mark.slow(but=["jit"])
def test_a_failing_member_leaves_the_others_alone(maybe_jit):
    both = jax.vmap(jax.value_and_grad(ij.newton(square, on_failure="nan"), 1), (None, 0))
    roots, slopes = maybe_jit(both)(1.0, jnp.array([4.0, -1.0, 9.0, -3.0]))
    assert_close(roots, [2, np.nan, 3, np.nan])
    assert_close(slopes, [0.25, np.nan, 1 / 6, np.nan])


def test_a_looser_tolerance_is_met_in_fewer_steps():
    assert_close(ij.newton(square, tol=1e-3, max_steps=4)(1.0, 4.0), 2, rtol=1e-3)
    with pytest.raises(ij.ImplicitDiffError):
        ij.newton(square, max_steps=4)(1.0, 4.0)


@pytest.mark.slow
def test_members_that_need_damping_leave_the_others_their_own_roots():
    # From 1.5 on, full steps on arctan diverge. At the root zero, no entry ever settles.
    solve = ij.newton(lambda y, x: jnp.arctan(y) - x)
    guesses, x = np.array([0.1, 1.3, 2.0, 1e3, 0.5]), np.array([0.3, 0.1, 0.2, -0.4, 0.0])
    for members in (slice(2), slice(None), slice(0)):
        found = jax.vmap(solve)(guesses[members], x[members])
        np.testing.assert_allclose(found, np.tan(x[members]), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_max_steps_is_the_number_of_steps_taken(steps):
    expected = 9.0
    for _ in range(steps):
        expected = (expected + 2 / expected) / 2
    solve = ij.newton(lambda y, x: y**2 - x, max_steps=steps, on_failure="ignore")
    assert solve(9.0, 2.0) == pytest.approx(expected, rel=1e-14)


def test_a_member_gets_the_same_steps_whatever_the_others_need():
    solve = jax.jit(
        jax.vmap(ij.newton(lambda y, x: jnp.arctan(y) - x, max_steps=3, on_failure="ignore"))
    )
    alone, beside = (solve(np.array([-1.1, other]), np.full(2, 0.18))[0] for other in (-1.1, 5))
    assert_close(beside, alone, rtol=1e-12, atol=0)


def test_a_complex_root_stays_on_its_side_of_a_branch_cut():
    solve = ij.newton(lambda y, x: y**3 + y - x)
    root = jax.jit(solve)(np.conj(-1.5 + 0j), np.conj(-2 + 0j))
    assert_close(np.log(np.asarray(root)), -np.pi * 1j)
