"""A solver in each element of a residual, such as a material law, leaves the pattern sparse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import accept, assert_close, bisect_cubic, coupled, coupled_exact, cubic, root_of
from linear_problems import choice

import implicit_jax as ij


def law(**options):
    return jax.vmap(root_of(coupled, coupled_exact, **options), (0, None))


@pytest.mark.slow(but=["options0"])
@pytest.mark.parametrize("options", [{}, {"rule": "vjp"}, {"on_failure": "nan"}])
def test_the_members_of_a_vmap_stay_apart(options):
    found = ij.sparsity(lambda y: jax.vmap(law(**options), (0, None))(y, 1.0), np.zeros((2, 4, 3)))
    np.testing.assert_array_equal(found.toarray(), np.kron(np.eye(8), np.ones((3, 3))))


def test_a_shared_argument_reaches_every_member():
    found = ij.sparsity(lambda y: law()(y[0], y[1]), (np.zeros((2, 3)), 1.0))
    expected = np.c_[np.kron(np.eye(2), np.ones((3, 3))), np.ones(6)]
    np.testing.assert_array_equal(found.toarray(), expected)


def test_the_entries_of_an_inner_root_stay_apart_only_if_it_is_elementwise():
    def pattern(residual):
        return ij.sparsity(lambda x: accept(residual)(0 * x, x), np.zeros(20)).toarray()

    np.testing.assert_array_equal(pattern(cubic), np.eye(20))
    assert pattern(lambda y, x: cubic(y, x) + jnp.roll(y, 1) / 2).all()


@pytest.mark.slow
def test_a_network_with_an_implicit_law_on_each_edge_is_solved_as_sparse():
    size, random = 1500, np.random.default_rng(0)
    starts = np.r_[np.arange(size), np.arange(size)]
    edges = np.c_[starts, (starts + np.repeat([1, 40], size)) % size]
    weights, root = 1e6 ** -random.uniform(size=len(edges)), jnp.sin(np.arange(size))

    def network(current, y, x, edges):
        flow = weights * current(y[edges[:, 0]] - 0.9 * y[edges[:, 1]])
        return (1e-7 * y - x).at[edges[:, 0]].add(flow).at[edges[:, 1]].add(-flow)

    def cardano(x):
        cube = jnp.cbrt(x / 2 + jnp.sqrt(x**2 / 4 + 1 / 27))
        return cube - 1 / (3 * cube)

    def residual(*args):
        inner = ij.implicit_root(cubic)(bisect_cubic)
        return network(jax.vmap(lambda drop: inner(None, drop)), *args)

    @jax.jit
    def gradient(x, edges):
        assert "SuperLU" in choice(residual, root, x, edges)
        return jax.grad(lambda x: accept(residual)(root, x, edges)[7])(x)

    x = network(cardano, root, 0, edges)
    found = gradient(x, edges)
    matrix = jax.jacfwd(network, 1)(cardano, root, x, edges)
    assert_close(found, np.linalg.solve(matrix.T, np.eye(size)[7]), rtol=1e-7)
