"""Solvers that guess the units of a sparse system are right, or fail."""

import jax
import numpy as np
import pytest
from linear_problems import assert_close, matrix, name_of

import implicit_jax as ij

N = 36


@pytest.mark.slow(but=["GMRES"])
@pytest.mark.parametrize("solver", [ij.GMRES(), ij.LeastSquares()], ids=name_of)
def test_odd_units_on_one_side_are_harmless_and_on_both_never_mislead(solver):
    @jax.jit
    def cotangent(a, v):
        solve = ij.implicit_root(
            lambda y, x: a @ y - x, linear_solver=solver, on_failure="nan", root_tol=None
        )(lambda y0, x: y0)
        return jax.vjp(lambda x: solve(0 * v, x), 0 * v)[1](v)[0]

    rng = np.random.default_rng(2)
    for kind in ("general", "tridiagonal"):
        for decades in (2, 5, 10):
            odd, even = 10.0 ** rng.uniform(-decades, decades, (2, N)), np.ones(N)
            a, v = matrix(kind, N), rng.uniform(1, 2, N)
            for rows, columns in ((odd[0], even), (even, odd[1]), odd):
                found = cotangent(rows[:, None] * a * columns, columns * v) * rows
                if rows is even or columns is even:
                    assert_close(found, np.linalg.solve(a.T, v), 1e-7)
                elif not np.isnan(found).all():
                    # Here each equation is held only to the square root of the tolerance.
                    assert_close(found, np.linalg.solve(a.T, v), 1e-4)
