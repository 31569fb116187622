"""A minimiser at or near zero, for which the solver returns its noise."""

import itertools

import jax
import numpy as np
import pytest

import implicit_jax as ij

# A table on three legs has one set of forces. With a fourth they are redundant.
LEGS = np.array([[1, -0.7, -0.2], [1, 0.4, -0.3], [1, 0.1, 0.6], [1, -0.5, 0.5]])
INERTIA, TIME_STEP = np.array([2.0, 0.3, 0.1]), 0.1
NOISE = np.array([[1, -1e-6, 2e-6], [-0.6, 1, 0.8]])


def kinetic(v, free, pose):
    return INERTIA.astype(v.dtype) @ (v - free) ** 2 / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "legs", "objective"),
    [
        (np.float64, 4, kinetic),
        (np.float64, 3, kinetic),
        (np.float32, 4, kinetic),
        (np.float64, 4, lambda v, free, pose: -free @ v),
    ],
)
def test_a_table_stays_on_the_floor_whatever_the_noise_and_the_units(dtype, legs, objective):
    """Its velocity is `-pose / TIME_STEP`, which closes every gap."""
    solve = ij.implicit_minimum(
        objective,
        inequality=lambda v, free, pose: LEGS[:legs].astype(dtype) @ (pose + TIME_STEP * v),
        on_failure="nan",
    )(lambda v, *_: v)
    cases = [
        unit * np.array([size * noise, [-0.9, lean, 0], [gap, 0, 0]])
        for unit, size, noise, lean, gap in itertools.product(
            (1, 1e-5),
            (0, 1e-22, 1e-19, 1e-16, 1e-12),
            NOISE,
            (0, 1e-18, 0.01),
            (0, 1e-17, 3e-13, -2e-10, 1e-6),
        )
    ]
    slopes = jax.jit(jax.vmap(jax.jacrev(solve, (1, 2))))
    by_free, by_pose = slopes(*np.moveaxis(np.array(cases, dtype), 1, 0))
    level = 1e4 * np.finfo(dtype).eps
    np.testing.assert_allclose(by_free, 0, atol=level)
    np.testing.assert_allclose(by_pose + np.eye(3) / TIME_STEP, 0, atol=level)
