"""`-∇·(eˣ∇u) + 20 ∂u/∂s + u³ = f` on a 256² grid, with default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from linear_problems import assert_close, planted

import implicit_jax as ij

SIDE = 256
H = 1 / (SIDE + 1)
S, T = np.meshgrid(*[H * np.arange(1, SIDE + 1)] * 2, indexing="ij")
X, ROOT = 2 * np.sin(7 * S) * np.cos(11 * T), np.sin(np.pi * S) * np.sin(np.pi * T)


def faces(x, xp=jnp):
    k = xp.pad(xp.exp(x), 1, mode="edge")
    return (k[1:, 1:-1] + k[:-1, 1:-1]) / 2, (k[1:-1, 1:] + k[1:-1, :-1]) / 2


def operator(u, x, xp=jnp):
    along, across = faces(x, xp)
    du_s, du_t = (xp.diff(u, axis=axis, prepend=0, append=0) / H for axis in (0, 1))
    diffusion = xp.diff(along * du_s, axis=0) + xp.diff(across * du_t, axis=1)
    return -diffusion / H + 20 * du_s[:-1] + u**3


SOURCE = operator(ROOT, X, np)


def residual(u, x):
    return operator(u, x) - SOURCE


def assembled_jacobian():
    eye = scipy.sparse.eye_array
    difference = (eye(SIDE + 1, SIDE) - eye(SIDE + 1, SIDE, k=-1)) / H
    slopes = scipy.sparse.kron(difference, eye(SIDE)), scipy.sparse.kron(eye(SIDE), difference)
    a = 20 * slopes[0].tocsr()[: SIDE**2] + scipy.sparse.diags_array(3 * ROOT.ravel() ** 2)
    for slope, k in zip(slopes, faces(X, np), strict=True):
        a += slope.T @ scipy.sparse.diags_array(k.ravel()) @ slope
    return a.tocsc()


def test_the_gradient_agrees_with_a_hand_assembled_adjoint():
    found = jax.jit(jax.grad(lambda x: jnp.sum(planted(residual)(ROOT, x) ** 2)))(X)
    adjoint = scipy.sparse.linalg.splu(assembled_jacobian()).solve(2 * ROOT.ravel(), "T")
    weighted = jax.jit(jax.grad(lambda x: -adjoint @ operator(ROOT, x).ravel()))
    assert_close(found, weighted(X))


@pytest.mark.slow
def test_newton_finds_the_root_from_zero():
    assert_close(ij.newton(residual)(np.zeros_like(ROOT), X), ROOT, 1e-10)
