"""`newton` resolves each entry on its own scale, and never returns a non-root as converged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import assert_close
from linear_problems import fails, name_of

import implicit_jax as ij


@pytest.mark.slow(but=["Sparse-float64"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("solver", [ij.Auto(), ij.GMRES(), ij.Sparse()], ids=name_of)
def test_a_trace_species_is_resolved_beneath_the_noise_of_the_solvent(solver, dtype):
    def residual(c, total, constant):
        return jnp.array([1.1 * c[0] + c[1] - total, c[1] ** 2 - constant * c[0]])

    random = np.random.default_rng(0)
    total = random.uniform(10, 90, 200).astype(dtype)
    constant = (10 ** random.uniform(-22, -8, 200)).astype(dtype)
    solve = ij.newton(residual, linear_solver=solver)
    found = jax.vmap(solve, (None, 0, 0))(np.array([50, 1], dtype), total, constant)[:, 1]
    half, product = np.float64(constant) / 2.2, np.float64(constant) * total / 1.1
    assert_close(
        found, np.sqrt(half**2 + product) - half, rtol=1e-5 if dtype == "float32" else 1e-11, atol=0
    )


def test_running_out_of_steps_is_a_failure_whatever_the_other_unknowns():
    def solve(steps):
        return ij.newton(lambda y: jnp.array([y[0] - 1e16, jnp.exp(y[1]) - 2]), max_steps=steps)

    with fails("ran out of steps.*max_steps"):
        solve(8)(np.array([1e16, 30]))
    assert_close(solve(50)(np.array([1e16, 30]))[1], np.log(2))


@pytest.mark.slow
def test_an_entry_that_is_still_halving_is_not_taken_for_zero():
    solve = ij.newton(lambda y, p: y**2 - p, on_failure="nan")
    assert_close(jax.vmap(solve, (None, 0))(1.0, np.array([1e-40, 0])), [np.nan, 0], atol=0)


@pytest.mark.slow(but=["parabola"])
@pytest.mark.parametrize(
    "equation",
    [
        lambda z: jnp.tanh(z) - 1.5,
        lambda z: jnp.abs(z) + 1,
        lambda z: jnp.exp(z),
        lambda z: z**2 + 1,
    ],
    ids=["saturates", "kink", "asymptote", "parabola"],
)
def test_an_equation_with_no_root_fails_in_any_units_beside_any_unknown(equation):
    solve = ij.newton(
        lambda y, unit, big: jnp.array([y[0] - big, equation(y[1] / unit)]), on_failure="nan"
    )
    unit, big, start = (
        each.ravel() for each in np.meshgrid([1, 1e-10, 1e-30], [1, 1e16], [-2, 0.3, 1])
    )
    assert np.isnan(jax.vmap(solve)(np.c_[big, start * unit], unit, big)).all()


@pytest.mark.parametrize("size", [1, 20])
def test_a_slope_that_is_not_finite_is_not_called_singular(size):
    with fails("Jacobian there is not finite") as caught:
        ij.newton(lambda y: jnp.sqrt(y) - 2)(np.arange(size, dtype=float))
    assert "singular" not in str(caught.value)


def test_a_singular_start_is_named():
    with fails("no step.*singular"):
        ij.newton(lambda y: y**2 - 2)(0.0)
