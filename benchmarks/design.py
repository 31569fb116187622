"""One iteration of topology optimisation, in which SciPy's factors serve the gradient too."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import implicit_jax as ij
from benchmarks.harness import OURS, Race, Target

_VOID = 1e-6


def square_stiffness(poisson=0.3):
    """Of a bilinear element in plane stress, with the corners (0, 0), (0, 1), (1, 0), (1, 1)."""
    law = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]]) / (1 - poisson**2)
    points, total = 0.5 + np.array([-1, 1]) / 12**0.5, 0
    for s in points:
        for t in points:
            dx, dy = np.kron([-1, 1], [1 - t, t]), np.kron([1 - s, s], [-1, 1])
            strain = np.kron([dx, 0 * dx, dy], [1, 0]) + np.kron([0 * dy, dy, dx], [0, 1])
            total += strain.T @ law @ strain / 4
    return total


def shared_factors(height=100):
    """A cantilever of `2 height × height` elements, and the loss `Σu²`."""
    nodes = np.arange((2 * height + 1) * (height + 1)).reshape(-1, height + 1)
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], axis=-1)
    dofs = (2 * corners[..., None] + np.arange(2)).reshape(-1, 8).astype(np.int32)
    size, element = 2 * nodes.size, square_stiffness()
    rows, columns = np.repeat(dofs, 8, axis=1).ravel(), np.tile(dofs, 8).ravel()
    # Stiff springs hold the left edge.
    springs, load = 1e3 * (np.arange(size) < 2 * (height + 1)), np.zeros(size)
    load[2 * nodes[-1, height // 2] + 1] = -1

    def factor(density):
        values = np.outer(_VOID + density**3, element).ravel()
        matrix = sp.csc_array((values, (rows, columns)), (size, size)) + sp.diags_array(springs)
        return splu(matrix.tocsc())

    def residual(u, density):
        forces = (_VOID + density**3)[:, None] * (u[dofs] @ element)
        return (springs * u - load).at[dofs].add(forces)

    @ij.implicit_root(residual, external=True)
    def solve(u0, density):
        lu = factor(density)
        return ij.with_factors(lu.solve(load), lu)

    # The product of the value and the gradient checks both.
    def ours(density):
        value, slope = jax.value_and_grad(lambda x: jnp.sum(solve(load, x) ** 2))(density)
        return value * slope

    def by_hand(density):
        density = np.asarray(density)
        lu = factor(density)
        u = lu.solve(load)
        adjoint = lu.solve(2 * u, "T")
        return u @ u * -3 * density**2 * np.sum(adjoint[dofs] * (u[dofs] @ element), axis=1)

    density = jnp.asarray(np.random.default_rng(0).uniform(0.1, 1, len(dofs)))
    return Race(
        {OURS: ours, "by hand": by_hand},
        (density,),
        lambda: by_hand(density),
        [Target("by hand", "by hand", 1 / 1.25)],
        host=("by hand",),
        tolerance=1e-6,
    )
