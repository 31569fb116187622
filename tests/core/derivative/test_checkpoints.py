"""The newer `jax.checkpoint`, which the flag `jax_remat3` selects."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import POINT, assert_close, coupled, coupled_exact, root_of

import implicit_jax as ij

pytestmark = pytest.mark.skipif(not hasattr(jax.config, "jax_remat3"), reason="no such flag")


@pytest.fixture(autouse=True)
def _newer_checkpoints():
    before = jax.config.jax_remat3
    jax.config.update("jax_remat3", True)
    yield
    jax.config.update("jax_remat3", before)


@pytest.mark.slow(but=["jacrev-checkpoint"])
@pytest.mark.parametrize("wrap", [jax.checkpoint, jax.jit], ids=["checkpoint", "plain"])
@pytest.mark.parametrize("mode", [jax.jacrev, jax.hessian])
def test_reverse_mode_under_jit(mode, wrap):
    solve = root_of(wrap(coupled), coupled_exact)
    assert_close(jax.jit(mode(solve))(POINT, 0.7), mode(coupled_exact)(POINT, 0.7))


@pytest.mark.slow
def test_the_body_of_a_checkpoint_is_read():
    """The square of a norm has a curvature at zero only if it is seen to be one."""
    square = jax.jit(jax.checkpoint(lambda y: jnp.linalg.norm(y) ** 2))
    solve = ij.implicit_minimum(lambda y, p: square(y) / 2 - p @ y)(lambda y0, p: p)
    assert_close(jax.jacrev(solve, 1)(np.zeros(2), np.zeros(2)), np.eye(2))
