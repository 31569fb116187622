"""`with_status` gives the outcome of the checks as arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import POINT, accept, assert_close, coupled, coupled_exact
from linear_problems import fails

import implicit_jax as ij


def cube(y, x):
    return y**3 - x


def test_each_member_has_its_own_figures_beside_a_gradient():
    solve = ij.with_status(accept(cube, on_failure="nan"))
    guesses, x = np.array([2.0, 3.0, 1.05e-4, np.nan]), np.array([8, 8, 1e-12, 8])
    slopes, status = jax.jit(jax.vmap(jax.grad(solve, 1, has_aux=True)))(guesses, x)
    assert_close(slopes, [1 / 12, np.nan, np.nan, np.nan])
    assert list(status.ok) == [True, False, False, False] and len(set(status.cause.tolist())) == 4
    assert_close([status.residual_norm[1], status.newton_step[1]], [19, 19 / 27])
    assert_close(status.derivative_error[::2], [0, 1 - 1.05**-2], rtol=0.1)
    assert "3 of 4 failed" in str(status)
    assert "inaccurate" in str(jax.tree.map(lambda each: each[2], status))


@pytest.mark.slow
def test_it_raises_nothing_and_calls_no_host_until_a_derivative_is_taken():
    solve = ij.with_status(ij.newton(lambda y, x: y**2 - x))
    assert "callback" not in jax.jit(solve).lower(1.5, -1.0).as_text()
    assert "Newton's method did not converge" in str(solve(1.5, -1.0)[1])
    with fails("not a root|singular"):
        jax.grad(solve, 1, has_aux=True)(1.5, -1.0)


def test_an_adaptive_stepper_halves_the_steps_that_fail():
    """Implicit Euler for `ẏ = y²` has no root once `4·dt·y` passes one."""
    advance = ij.with_status(ij.newton(lambda y, old, dt: y - old - dt * y**2))

    def step(state, _):
        old, dt = state
        new, status = advance(old, old, dt)
        return (jnp.where(status.ok, new, old), jnp.where(status.ok, dt, dt / 2)), status

    (y, dt), statuses = jax.lax.scan(step, (1.0, 0.75), length=3)
    assert list(statuses.ok) == [False, False, True]
    assert_close([y, dt], [4 / 3, 0.1875])


@pytest.mark.slow
def test_the_status_is_a_constant_and_the_result_keeps_its_aux_and_second_derivatives():
    decorate = ij.implicit_root(coupled, has_aux=True)
    solve = ij.with_status(decorate(lambda _, *args: (coupled_exact(*args) + 1e-13, "aux")))

    def loss(a):
        (y, aux), status = solve(None, a, 0.7)
        assert aux == "aux"
        return y[0] + 1e6 * (status.residual_norm + status.newton_step)

    expected = jax.hessian(lambda a: coupled_exact(a, 0.7)[0])(POINT)
    assert_close(jax.jit(jax.hessian(loss))(POINT), expected)


@pytest.mark.slow
def test_under_a_derivative_it_judges_the_arguments_that_are_differentiated():
    solve = ij.with_status(accept(lambda y, k, b: k * y - jnp.sqrt(b), on_failure="ignore"))
    assert jax.grad(solve, 1, has_aux=True)(0.0, 2.0, 0.0)[1].ok
    assert "B, the" in str(jax.grad(solve, 2, has_aux=True)(0.0, 2.0, 0.0)[1])


@pytest.mark.slow
def test_a_matrix_free_solver_is_probed_for_a_singular_jacobian():
    solve = ij.with_status(accept(lambda y, k: k * y - y[::-1], linear_solver=ij.GMRES()))
    status = jax.vmap(solve, (None, 0))(np.zeros(2), np.array([1.0, 2.0]))[1]
    assert list(status.ok) == [False, True] and "singular" in str(status)


def test_a_wrapped_solver_is_refused():
    with pytest.raises(TypeError, match="Apply jit"):
        ij.with_status(jax.jit(accept(cube)))


@pytest.mark.slow
def test_a_report_has_the_derivative_error_too():
    report = ij.diagnose(accept(cube), 1.05e-4, 1e-12)
    assert "inaccurate" in report.problems[0] and "derivative error" in str(report)
    assert_close(report.derivative_error, 1 - 1.05**-2, rtol=0.1)
