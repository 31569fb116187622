"""Every eigenpair of a symmetric matrix."""

import jax
import jax.numpy as jnp
import numpy as np

import implicit_jax as ij
from benchmarks.harness import OURS, Race, Target


def all_pairs(n=200):
    half, weights = np.random.default_rng(0).normal(size=(2, n, n))

    def gradient(eigh):
        def loss(half, weights):
            values, vectors = eigh(half + half.T)
            return jnp.sin(values).sum() + jnp.sum(weights * vectors**2)

        return jax.grad(loss)

    def reference():
        values, vectors = np.linalg.eigh(half + half.T)
        gaps = values - values[:, None] + np.diag(np.full(n, np.inf))
        inner = np.diag(np.cos(values)) + vectors.T @ (2 * weights * vectors) / gaps
        return vectors @ (inner + inner.T) @ vectors.T

    contenders = {
        OURS: gradient(ij.implicit_eig()(jnp.linalg.eigh)),
        "jnp.linalg.eigh": gradient(jnp.linalg.eigh),
    }
    arguments = (jnp.array(half), jnp.array(weights))
    return Race(contenders, arguments, reference, [Target("JAX's own rule", "jnp", 1 / 2)])
