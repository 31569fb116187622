"""Problems and solvers that the tests share."""

import clarabel
import jax
import numpy as np
import scipy.sparse as sp


def opaque(solver):
    """Run a NumPy `solver(y0, *args)` in a callback, where AD cannot see into it."""

    def solve(y0, *args):
        like = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf)), y0
        )

        def on_host(*values):
            result = solver(*jax.tree.map(np.asarray, values))
            return jax.tree.map(lambda leaf, to: np.asarray(leaf, to.dtype), result, like)

        return jax.pure_callback(on_host, like, y0, *args, vmap_method="sequential")

    return solve


def central_jacobian(fn, x, step=1e-6):
    """The Jacobian of `fn` at the array `x` by central differences, shaped as `jacfwd` gives it."""
    x = np.asarray(x, float)
    columns = [
        (np.asarray(fn(x + step * unit)) - np.asarray(fn(x - step * unit))) / (2 * step)
        for unit in np.eye(x.size).reshape(x.size, *x.shape)
    ]
    return np.stack(columns, axis=-1).reshape(columns[0].shape + x.shape)


def by_clarabel(hessian, cost, rows, sides, equalities=0, tol=None):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if tol:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(sides) - equalities)]
    upper = sp.triu(sp.csc_matrix(hessian), format="csc")
    return clarabel.DefaultSolver(upper, cost, sp.csc_matrix(rows), sides, cones, settings).solve()
