"""Random pytrees and unsymmetric systems."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import assert_close, root_of
from hypothesis import given, settings, strategies as st
from jax.flatten_util import ravel_pytree

leaves = st.sampled_from([(), (1,), (2,), (3,), (2, 2)]).map(np.zeros)
trees = st.recursive(
    leaves,
    lambda inner: (
        st.tuples(inner, st.none(), inner)
        | st.lists(inner, min_size=1, max_size=2)
        | st.dictionaries(st.sampled_from("abc"), inner, min_size=1, max_size=2)
    ),
    max_leaves=4,
)


def flat(tree):
    return ravel_pytree(tree)[0]


@pytest.mark.slow
@settings(max_examples=6)
@given(state=trees, parameters=trees, seed=st.integers(0, 2**32 - 1))
def test_products_are_adjoint_and_match_a_closed_form(state, parameters, seed):
    rng = np.random.default_rng(seed)

    def like(tree):
        return jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), tree)

    rows, columns = (sum(map(np.size, jax.tree.leaves(tree))) for tree in (state, parameters))
    mixing = rng.permutation(rng.uniform(-1, 1, (rows, rows)) + (rows + 1) * np.eye(rows))
    forcing = rng.normal(size=(rows, columns))

    def residual(y, x):
        return mixing @ jnp.sinh(flat(y)) - forcing @ jnp.sin(flat(x))

    def exact(x):
        sinh = np.linalg.solve(mixing, forcing) @ jnp.sin(flat(x))
        return ravel_pytree(state)[1](jnp.arcsinh(sinh))

    @jax.jit
    def products(x, w, v):
        solve, reverse = (root_of(residual, exact, rule=rule) for rule in ("jvp", "vjp"))
        pushed = [jax.jvp(fn, (x,), (w,))[1] for fn in (solve, exact)]
        pulled = [jax.vjp(fn, x)[1](v)[0] for fn in (solve, reverse, exact)]
        return pushed, pulled, flat(v) @ flat(pushed[0]), flat(pulled[0]) @ flat(w)

    pushed, pulled, left, right = products(like(parameters), like(parameters), like(state))
    assert_close(left, right)
    chex.assert_trees_all_close(*pushed, rtol=1e-10, atol=1e-13)
    chex.assert_trees_all_close(*pulled, rtol=1e-10, atol=1e-13)
