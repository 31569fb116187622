"""A Jacobian that is singular on purpose: entropic optimal transport."""

import jax
import jax.numpy as jnp
import numpy as np

import implicit_jax as ij
from benchmarks.harness import OURS, Race, Target

EPSILON = 0.05


def plan(potentials, x, targets):
    cost = ((x[:, None] - targets) ** 2).sum(axis=-1)
    return jnp.exp((potentials[0][:, None] + potentials[1] - cost) / EPSILON)


def marginals(potentials, x, targets):
    moved = plan(potentials, x, targets)
    return moved.sum(axis=1) - 1 / len(x), moved.sum(axis=0) - 1 / len(targets)


def sinkhorn(n=700):
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.implicit_differentiation import ImplicitDiff

    random = np.random.default_rng(0)
    x, targets, weights = *random.uniform(size=(2, n, 2)), random.normal(size=(n, n))
    offsets = x[:, None] - targets
    kernel, rows = np.exp(-(offsets**2).sum(axis=-1) / EPSILON), np.ones(n)
    for _ in range(2000):
        columns = 1 / (n * rows @ kernel)
        rows = 1 / (n * kernel @ columns)
    potentials = (EPSILON * np.log(rows), EPSILON * np.log(columns))

    def reference():
        moved = rows[:, None] * kernel * columns
        jacobian = np.block([[np.eye(n) / n, moved], [moved.T, np.eye(n) / n]])
        scores = weights * moved
        u = np.linalg.lstsq(jacobian, np.r_[scores.sum(axis=1), scores.sum(axis=0)], 1e-12)[0]
        net = scores - moved * (u[:n, None] + u[n:])
        return -2 / EPSILON * (net[..., None] * offsets).sum(axis=1)

    def loss(potentials, x, targets, weights):
        return jnp.sum(weights * plan(potentials, x, targets))

    def ours(potentials, x, targets, weights):
        solve = ij.implicit_root(marginals, gauge=True)(lambda root, x, targets: root)
        return jax.grad(lambda x: loss(solve(potentials, x, targets), x, targets, weights))(x)

    def by_ott(tolerance):
        rule = ImplicitDiff(solver_kwargs={"rtol": tolerance, "atol": tolerance / 1e4})

        def gradient(potentials, x, targets, weights):
            by_potentials, direct = jax.grad(loss, (0, 1))(potentials, x, targets, weights)
            problem = LinearProblem(PointCloud(x, targets, epsilon=EPSILON))
            return direct + rule.gradient(problem, *potentials, True, by_potentials)[0].geom.x

        return gradient

    contenders = {OURS: ours, **{f"OTT-JAX, {tol:g}": by_ott(tol) for tol in (1e-6, 1e-8)}}
    arguments = jax.tree.map(jnp.array, (potentials, x, targets, weights))
    return Race(contenders, arguments, reference, [Target("OTT-JAX", "OTT", 1)], tolerance=1e-6)
