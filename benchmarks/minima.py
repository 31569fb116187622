"""Minima: a layer of quadratic programs, many bounds, and unknowns that all interact."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import implicit_jax as ij
from benchmarks.harness import OURS, Race, Target


def qp_layer(n=50, m=100, count=64):
    random = np.random.default_rng(7)
    factor = random.normal(size=(n, n))
    hessian = factor @ factor.T / n + 0.05 * np.eye(n)
    rows, sides = random.normal(size=(m, n)), random.uniform(0.5, 1.5, m)
    costs, weights = random.normal(size=(count, n)), random.normal(size=n)

    def by_clarabel(cost, **tolerances):
        settings = clarabel.DefaultSettings()
        for name, value in {"verbose": False, **tolerances}.items():
            setattr(settings, name, value)
        upper, cones = sp.triu(hessian, format="csc"), [clarabel.NonnegativeConeT(m)]
        return clarabel.DefaultSolver(
            upper, cost, sp.csc_matrix(rows), sides, cones, settings
        ).solve()

    tight = [by_clarabel(c, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13) for c in costs]
    held = np.array([np.array(each.z) > np.array(each.s) for each in tight])

    def adjoint(library, held):
        normals = rows * held[:, None]
        matrix = library.block([[hessian, normals.T], [normals, library.diag(1.0 - held)]])
        return -library.linalg.solve(matrix, np.r_[weights, np.zeros(m)])[:n]

    layer = ij.implicit_minimum(
        lambda y, cost: y @ hessian @ y / 2 + cost @ y, inequality=lambda y, cost: sides - rows @ y
    )(lambda y, cost: y)
    peer = "KKT solve, told the active set"
    contenders = {
        OURS: jax.vmap(jax.grad(lambda cost, y, held: weights @ layer(y, cost))),
        peer: jax.vmap(lambda cost, y, held: adjoint(jnp, held)),
    }
    answers = np.array([by_clarabel(cost).x for cost in costs])
    return Race(
        contenders,
        tuple(map(jnp.array, (costs, answers, held))),
        lambda: np.array([adjoint(np, each) for each in held]),
        [Target(peer, peer, 1 / 2.5)],
        tolerance=1e-6,
    )


def bounds(n=100_000):
    """A smooth fit that is held above zero. Its unbounded twin has the same root and gradient."""
    random = np.random.default_rng(0)
    root = np.maximum(random.normal(size=n), 0)
    stiffness = sp.diags_array([-3.0, 7, -3], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    load, free = stiffness @ root + root**3 - (root == 0), root > 0

    def energy(y, load):
        return 3.5 * y @ y - 3 * y[1:] @ y[:-1] + jnp.sum(y**4) / 4 - load @ y

    def twin(y, load):
        return energy(y * (root > 0).astype(float), load) + jnp.sum(y**2 * (1.0 - free))

    def gradient(objective, **options):
        solve = ij.implicit_minimum(objective, **options)(lambda y, load: y)
        return jax.grad(lambda load, y: jnp.sum(solve(y, load) ** 2))

    def reference():
        found, matrix = np.zeros(n), (stiffness + sp.diags_array(3 * root**2)).tocsc()
        found[free] = sp.linalg.spsolve(matrix[free][:, free], 2 * root[free])
        return found

    contenders = {OURS: gradient(energy, bounds=(0, np.inf)), "unbounded": gradient(twin)}
    target = Target("our own, with no bounds", "unbounded", 1 / 2)
    return Race(contenders, (jnp.array(load), jnp.array(root)), reference, [target])


def pairwise(n=1000):
    wins = np.random.default_rng(2).uniform(size=(n, n)) / n

    def newton_step(s, t):
        upset = 1 / (1 + np.exp(s[:, None] - s))
        pull, curve = (
            (wins * upset).sum(axis=1) - (wins * upset).sum(axis=0),
            wins * upset * (1 - upset),
        )
        hessian = np.diag(0.2 + t * (curve + curve.T).sum(axis=0)) - t * (curve + curve.T)
        return np.linalg.solve(hessian, np.c_[0.2 * s - t * pull, pull]).T

    ratings = np.zeros(n)
    for _ in range(6):
        ratings = ratings - newton_step(ratings, 1.0)[0]

    def misfit(s, t, wins):
        return 0.1 * s @ s - (t * wins * jax.nn.log_sigmoid(s[:, None] - s)).sum()

    solve = ij.implicit_minimum(misfit)(lambda s, t, wins: s)
    return Race(
        {OURS: jax.grad(lambda t, s, wins: solve(s, t, wins)[0])},
        (jnp.array(1.0), jnp.array(ratings), jnp.array(wins)),
        lambda: newton_step(ratings, 1.0)[1, 0],
        max_gigabytes=1,
    )


def horizon(steps):
    """A controller with limits. Its solution is planted, by choosing the aim to fit it."""
    pushes = np.clip(2 * np.sin(np.arange(steps) / 9), -1, 1)
    advance = sp.diags_array([1.0, -0.9], offsets=[0, -1], shape=(steps, steps)).tocsc()
    states, free = sp.linalg.spsolve(advance, pushes), np.abs(pushes) < 1
    aim = states + advance.T @ (pushes + np.where(free, 0, pushes))

    solve = ij.implicit_minimum(
        lambda y, aim: jnp.sum((y[0] - aim) ** 2) + jnp.sum(y[1] ** 2),
        equality=lambda y, aim: y[0] - 0.9 * jnp.pad(y[0][:-1], (1, 0)) - y[1],
        bounds=((None, -1), (None, 1)),
    )(lambda y, aim: y)

    def reference():
        inverse = sp.linalg.splu(advance @ advance.T + sp.diags_array(1.0 * free))
        return 1 - advance.T @ inverse.solve(advance @ np.ones(steps))

    gradient = jax.grad(lambda aim, y: solve(y, aim)[0].sum())
    return Race({OURS: gradient}, jax.tree.map(jnp.array, (aim, (states, pushes))), reference)
