"""Batches of tiny systems, scalar equations, and a call outside `jit`."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import implicit_jax as ij
from benchmarks import peers
from benchmarks.harness import BEST_PEER, OURS, Race, Target

ECCENTRICITY = 0.6


def coupled(y, x, weights):
    return y + 0.1 * y**3 + weights @ jnp.tanh(y) - x


def kepler(y, x, eccentricity):
    return y - eccentricity * jnp.sin(y) - x


def batch(n, count=50_000):
    root, x, weights, reference = _coupled_problem(n, count)
    solvers = peers.ours(coupled) | peers.dense(coupled)
    target = Target("best peer", BEST_PEER, {2: 3, 3: 3, 4: 2, 8: 1}[n])
    return Race(_batched(solvers), (root, x, weights), reference, [target])


def batch_whole_job():
    _, x, weights, reference = _coupled_problem(3, 50_000)
    solvers = {
        OURS: ij.newton(coupled, tol=1e-10),
        "Optimistix Newton, LU": peers.optimistix_newton(coupled, lineax.LU()),
    }
    return Race(
        _batched(solvers), (x, x, weights), reference, [Target("Optimistix", "Optimistix", 6)]
    )


def scalar_whole_job():
    _, x, reference = _kepler_problem()
    solvers = {
        OURS: ij.newton(kepler, tol=1e-10),
        "Optimistix Newton": peers.optimistix_newton(
            kepler, lineax.AutoLinearSolver(well_posed=True)
        ),
    }
    arguments = (x, x, jnp.array(ECCENTRICITY))
    return Race(_batched(solvers), arguments, reference, [Target("Optimistix", "Optimistix", 2)])


def scalar_rule_only():
    root, x, reference = _kepler_problem()
    solvers = peers.ours(kepler, on_failure="ignore") | peers.scalar(kepler)
    solvers[f"{OURS}, checks on"] = peers.ours(kepler)[OURS]
    arguments = (root, x, jnp.array(ECCENTRICITY))
    return Race(_batched(solvers), arguments, reference, [Target("best peer", BEST_PEER, 0.95)])


def no_jit():
    root, x, weights, reference = _coupled_problem(3, 1)
    solvers = peers.ours(coupled) | peers.dense(coupled)
    contenders = {name: gradient(solve) for name, solve in solvers.items()}
    targets = [Target("best peer", BEST_PEER, 2)]
    return Race(
        contenders, (root[0], x[0], weights), lambda: reference()[0], targets, host=tuple(solvers)
    )


def gradient(solve):
    """The gradient of `Σy²` in `x`."""
    return jax.grad(lambda y0, x, data: jnp.sum(solve(y0, x, data) ** 2), argnums=1)


def _batched(solvers):
    return {name: gradient(jax.vmap(solve, (0, 0, None))) for name, solve in solvers.items()}


def _coupled_problem(n, count):
    random = np.random.default_rng(0)
    weights = random.normal(size=(n, n)) * (0.25 / n) ** 0.5
    root = random.normal(size=(count, n))
    x = root + 0.1 * root**3 + np.tanh(root) @ weights.T

    def reference():
        jacobian = np.eye(n) * (1 + 0.3 * root**2)[:, None] + weights / np.cosh(root)[:, None] ** 2
        return np.linalg.solve(jacobian.mT, 2 * root[..., None])[..., 0]

    return jnp.array(root), jnp.array(x), jnp.array(weights), reference


def _kepler_problem():
    root = np.random.default_rng(0).uniform(0, 2 * np.pi, 100_000)
    x = root - ECCENTRICITY * np.sin(root)
    return jnp.array(root), jnp.array(x), lambda: 2 * root / (1 - ECCENTRICITY * np.cos(root))
