"""LU's row permutation, which a CPU computes by a loop of our own."""

import jax
import numpy as np
import pytest
from core_problems import accept, assert_close

from implicit_jax._linear.direct.lu import _permuted_by_jax, _swapped_in_turn


@pytest.mark.parametrize("size", [9, 1000])
@pytest.mark.parametrize("permutations", [_swapped_in_turn, _permuted_by_jax])
def test_the_permutations_are_those_of_the_swaps_taken_in_turn(permutations, size):
    swaps = np.random.default_rng(size).integers(np.arange(size), size, (3, size), np.int32)
    orders = np.tile(np.arange(size), (3, 1))
    for order, own in zip(orders, swaps, strict=True):
        for k, other in enumerate(own):
            order[[k, other]] = order[[other, k]]
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(permutations))(swaps), [orders, orders.argsort()]
    )


@pytest.mark.slow(but=["jacrev-9"])
@pytest.mark.parametrize("size", [9, 70])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_matrix_that_must_be_pivoted_at_every_step(size, mode):
    random = np.random.default_rng(size)
    matrix = np.roll(np.eye(size) + np.triu(random.normal(size=(size, size))) / size, -1, 0)
    solve, zeros = accept(lambda y, x: matrix @ y - x), np.zeros(size)
    assert_close(jax.jit(mode(solve, 1))(zeros, zeros), np.linalg.inv(matrix))
