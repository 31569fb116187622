"""Constraints that are not smooth: harmless while inactive, and named as the cause if active."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import central_jacobian, opaque

import implicit_jax as ij


def distance(y, p):
    return ((y - p) ** 2).sum()


def cone(force):
    return force[0] - jnp.linalg.norm(force[1:])


def onto_cone(p, library=jnp):
    """For a point that is outside both the cone and its polar."""
    radius = library.linalg.norm(p[1:])
    return (p[0] + radius) / 2 * library.append(1, p[1:] / radius)


# Each has room at (2, 0, 0), where its slope or its curvature is not finite.
INACTIVE = {
    "cone": lambda y, p: cone(y),
    "power": lambda y, p: y[0] - (y[1:] ** 2).sum() ** 0.75,
    "argument": lambda y, p: y[0] - jnp.sqrt(p[1]) - jnp.cbrt(p[2]),
    "angle": lambda y, p: 1 - jnp.arccos(y[0] / jnp.linalg.norm(y)) - jnp.arctan2(y[1], y[2]),
    "eigenvalues": lambda y, p: jnp.linalg.eigvalsh(y[0] * jnp.eye(2) + jnp.outer(y[1:], y[1:])),
    "singular values": lambda y, p: 9 - jnp.linalg.norm(jnp.diag(y), 2),
    "geometric mean": lambda y, p: 1 - jnp.exp(jnp.log(y).mean()),
    "harmonic mean": lambda y, p: 1 - 1 / jnp.sum(1 / y) - 1 / jnp.sum(y**-2),
    "branch": lambda y, p: lax.cond(p[0] > 0, cone, jnp.sum, y),
}
MODES = {
    "rev": jax.jacrev,
    "fwd": jax.jacfwd,
    "fwd-rev": jax.hessian,
    "rev-rev": lambda f: jax.jacrev(jax.jacrev(f)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INACTIVE)
def test_an_inactive_constraint_needs_no_slope(name):
    solve = ij.implicit_minimum(distance, inequality=INACTIVE[name])(opaque(lambda y0, p: p))
    found = jax.jit(jax.jacrev(solve, 1))(np.zeros(3), np.array([2.0, 0, 0]))
    np.testing.assert_allclose(found, np.eye(3), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "each"),
    [*((mode, jax.vmap) for mode in MODES), ("rev", lambda f: lambda y: lax.map(f, y))],
)
def test_one_contact_slides_while_another_is_on_its_axis(mode, each):
    solve = ij.implicit_minimum(distance, inequality=lambda y, p: each(cone)(y))(
        # The answer is just off the axis, and the exact one is on it.
        opaque(lambda y0, p: np.array([p[0] + y0[0], onto_cone(p[1], np)]))
    )
    p = np.array([[2.0, 0, 0], [0.5, 1.5, -0.8]])
    expected = MODES[mode](lambda p: jnp.stack([p[0], onto_cone(p[1])]))(p)
    found = jax.jit(MODES[mode](lambda p, y0: solve(y0, p)))
    for error in (0, 1e-9):
        np.testing.assert_allclose(found(p, np.full((2, 3), error, float)), expected, atol=1e-8)


ACTIVE = {
    "diamond": (lambda y, p: 1 - jnp.abs(y).sum(), [1.2, 0.1, -0.8], [0.7, 0, -0.3]),
    "apex": (lambda y, p: cone(y), [-2.0, 0.5, 0.1], [0.0, 0, 0]),
    "apex from the axis": (lambda y, p: cone(y), [-2.0, 0, 0], [0.0, 0, 0]),
    "largest entry": (lambda y, p: 1 - y.max(), [2.0, 3, 0], [1.0, 1, 0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ACTIVE)
def test_a_kink_at_the_solution_is_named(name):
    inequality, p, answer = ACTIVE[name]
    solve = ij.implicit_minimum(distance, inequality=inequality)(lambda y, p: y)
    with pytest.raises(ij.ImplicitDiffError, match=r"must be smooth.*implicit_fixed_point"):
        jax.jacrev(solve, 1)(np.array(answer), np.array(p))


@pytest.mark.slow
def test_the_projection_as_a_fixed_point_passes_eigenvalues_that_meet_at_zero():
    """The manual's recipe, on a weighted fit with a semidefinite answer of rank two in four."""
    random = np.random.default_rng(1)
    basis, weights = np.linalg.qr(random.normal(size=(4, 4)))[0], random.uniform(0.4, 0.6, (4, 4))
    target, weights = (basis * [-2, -1, 1, 3]) @ basis.T, weights + weights.T
    change = np.add.outer(np.arange(4.0), np.arange(4.0)) ** 2

    def moved(x, t):
        return x - weights * (x - target - t * change)

    def by_numpy(x, t):
        for _ in range(60):
            values, vectors = np.linalg.eigh(moved(x, t))
            x = (vectors * np.maximum(values, 0)) @ vectors.T
        return x

    solve = ij.implicit_fixed_point(lambda x, t: ij.matrix_function(jax.nn.relu, moved(x, t)))
    found = jax.jacrev(solve(opaque(by_numpy)), 1)(np.eye(4), 0.0)
    expected = central_jacobian(lambda t: by_numpy(np.eye(4), t), 0.0)
    np.testing.assert_allclose(found, expected, atol=1e-6)
