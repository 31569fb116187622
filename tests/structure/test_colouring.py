"""Colourings are valid and small, and give back the matrix."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse
from scipy.spatial import Delaunay

from implicit_jax._structure import colour_columns, coloured_entries


def band(size, offsets=(-1, 0, 1)):
    return sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))


def ring(size):
    return band(size, (1 - size, -1, 0, 1, size - 1))


def shuffled(matrix):
    return sparse.csc_array(matrix)[:, np.random.default_rng(0).permutation(matrix.shape[1])]


def mesh(size):
    triangles = Delaunay(np.random.default_rng(0).random((size, 2))).simplices
    pairs = (np.repeat(triangles, 3, 1).ravel(), np.tile(triangles, 3).ravel())
    return sparse.coo_array((np.ones(pairs[0].size), pairs))


def nodes_and_edges(side):
    """The pieces of a network on a cube: sums of three values at a node, and two at an edge."""
    node, edge = sparse.eye_array(side**3), sparse.eye_array(3 * side**2 * (side - 1))
    return sparse.block_array([[node, None, None, node, node], [None, edge, edge, None, None]])


def assert_valid(pattern, colours):
    np.testing.assert_array_equal(np.unique(colours), np.arange(colours.max() + 1))
    rows, columns = pattern.nonzero()
    assert np.unique(rows.astype(int) * colours.size + colours[columns]).size == rows.size


@pytest.mark.slow(but=["shuffled blocks"])
@pytest.mark.parametrize(
    ("build", "most"),
    [
        pytest.param(lambda: sparse.eye_array(10**6), 1, id="diagonal"),
        pytest.param(lambda: band(10**5), 3, id="tridiagonal"),
        pytest.param(lambda: ring(1001), 5, id="periodic"),
        pytest.param(lambda: sparse.kron(band(500, [0]), np.ones((4, 4))), 4, id="blocks"),
        pytest.param(lambda: sparse.kron(np.ones((4, 4)), band(600, [0])), 4, id="interleaved"),
        pytest.param(
            lambda: shuffled(sparse.kron(band(9, [0]), np.ones((70, 70)))), 70, id="shuffled blocks"
        ),
        pytest.param(lambda: sparse.kronsum(band(128), band(128)), 5, id="five points"),
        pytest.param(lambda: sparse.kronsum(band(60), band(45)), 5, id="five points, width 60"),
        pytest.param(lambda: sparse.kron(band(60), band(60)), 9, id="nine points"),
        pytest.param(lambda: sparse.kronsum(ring(64), ring(64)), 10, id="torus"),
        pytest.param(lambda: mesh(2000), 15, id="mesh"),
        pytest.param(lambda: nodes_and_edges(16), 3, id="network"),
    ],
)
def test_common_patterns_take_few_colours(build, most):
    pattern = sparse.csr_array(build()) != 0
    colours = colour_columns(pattern)
    assert_valid(pattern, colours)
    assert colours.max() < most
    np.testing.assert_array_equal(colours, colour_columns(pattern, max_colours=most))


@pytest.mark.slow
@given(st.integers(1, 90), st.integers(1, 150), st.floats(0, 0.6), st.integers(0, 99))
def test_any_pattern_is_coloured_validly(height, width, density, seed):
    pattern = sparse.csr_array(np.random.default_rng(seed).random((height, width)) < density**2)
    assert_valid(pattern, colour_columns(pattern))


def test_too_many_colours_give_none():
    arrow = sparse.vstack([band(1000), np.ones((1, 1000))], format="csr")
    assert colour_columns(arrow, max_colours=999) is None
    # Every row holds two columns, yet every two columns meet.
    pairs = np.eye(30)[np.transpose(np.triu_indices(30, 1))].sum(1)
    assert colour_columns(sparse.csr_array(pairs), max_colours=29) is None


@pytest.mark.slow(but=["eager-complex128-shape0-0.1"])
@pytest.mark.parametrize(("shape", "density"), [((40, 30), 0.1), ((2, 300), 1), ((3, 3), 0)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_entries_are_recovered_from_the_colours(maybe_jit, shape, density, dtype):
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=shape) * (rng.random(shape) < density)).astype(dtype)
    rows, columns = matrix.nonzero()
    colours = colour_columns(sparse.csr_array(matrix != 0))

    def entries(matrix):
        return coloured_entries(lambda v: jnp.dot(matrix, v), rows, columns, colours, dtype)

    np.testing.assert_array_equal(maybe_jit(entries)(matrix), matrix[rows, columns], strict=True)
