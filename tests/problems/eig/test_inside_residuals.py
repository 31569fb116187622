"""A self-consistent ring of six sites, whose levels come in pairs until `field` splits them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import implicit_jax as ij

HOPPING = -(np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0))
FIELDS = [0.0, 1e-15, 1e-14, 1e-12, 1e-9, 1e-3]


def filled(values, vectors):
    return (vectors[:, :3] ** 2).sum(axis=1)


def smeared(values, vectors):
    return (vectors**2 / (1 + np.e ** (2 * (values - 1)))).sum(axis=1)


def step(eigh, density, rho, field):
    return density(*eigh(HOPPING + np.eye(6, dtype=rho.dtype) * (2 * rho + field * np.eye(6)[0])))


def converged(density, field):
    rho = np.full(6, 0.5)
    for _ in range(200):
        rho = 0.6 * rho + 0.4 * step(np.linalg.eigh, density, rho, field)
    return rho


def errors(eigh, density, modes, fields=FIELDS, misses=(0,)):
    """The relative error at each field, or NaN where the derivative is reported."""
    decorate = ij.implicit_fixed_point(lambda *both: step(eigh, density, *both), on_failure="nan")

    def found(field, rho):
        return decorate(lambda rho, field: rho)(rho, field)[0] ** 2

    for mode in modes:
        found = mode(found)
    found, h = jax.jit(found), 1e-3
    weights = np.array([[-h / 2, 0, h / 2], [1, -2, 1]])[len(modes) - 1] / h**2
    results = []
    for field in fields:
        samples = np.array([converged(density, field + k * h) for k in (-1, 0, 1)])
        for miss in misses:
            root = samples[1] + miss * np.cos(np.arange(6) ** 2)
            results.append(abs(found(field, root) / (weights @ samples[:, 0] ** 2) - 1))
    return np.array(results)


@pytest.mark.slow(but=["modes1"])
@pytest.mark.parametrize("modes", [[jax.grad], [jax.jacfwd]])
def test_a_plain_eigh_is_right_or_reported(modes):
    found = errors(jnp.linalg.eigh, filled, modes)
    assert not (found > 0.01).any() and (found[-3:] < 1e-3).all()


@pytest.mark.slow
def test_a_plain_eigh_in_float32_and_at_second_order():
    with jax.enable_x64(False):
        found = errors(jnp.linalg.eigh, filled, [jax.grad], [0.0, 1e-7, 1e-6, 1e-5, 1e-2])
    assert not (found > 0.01).any() and found[-1] < 1e-3
    found = errors(jnp.linalg.eigh, filled, [jax.grad, jax.jacfwd])
    assert not (found > 0.01).any() and found[-1] < 1e-5


@pytest.mark.slow
def test_repeated_levels_that_only_an_argument_reaches_are_reported():
    solve = ij.implicit_root(lambda y, A: y - filled(*jnp.linalg.eigh(A)))(
        lambda y0, A: filled(*jnp.linalg.eigh(A))
    )
    with pytest.raises(ij.ImplicitDiffError, match="implicit_eig"):
        jax.grad(lambda t: solve(None, HOPPING + t * np.diag(np.eye(6)[0]))[0])(0.0)


@pytest.mark.slow
def test_implicit_eig_is_right_also_where_the_solver_splits_the_levels():
    eigh = ij.implicit_eig()(jnp.linalg.eigh)
    assert (errors(eigh, filled, [jax.jacfwd], misses=(0, 1e-10, 1e-8, 1e-5)) < 1e-3).all()


@pytest.mark.slow
def test_occupations_that_follow_the_levels_are_right_or_reported_in_forward_mode_too():
    found = errors(ij.implicit_eig(on_failure="nan")(jnp.linalg.eigh), smeared, [jax.jacfwd])
    assert not (found > 0.01).any() and (found[-3:] < 1e-3).all()
