"""No entry point or linear solver keeps a tracer, which `jax.checking_leaks` would refuse."""

import jax
import jax.numpy as jnp
import pytest
from core_problems import accept, checking_leaks

import implicit_jax as ij


def chain(y, x):
    return y**3 + 4 * y - jnp.roll(y, 1) - x


def matrix(x):
    return jnp.diag(x) + jnp.eye(x.size, k=1) + jnp.eye(x.size, k=-1)


def with_solver(solver):
    return lambda x: accept(chain, linear_solver=solver)(x, x)


def minimum(**options):
    decorate = ij.implicit_minimum(lambda y, x: jnp.sum((y - x) ** 2), **options)
    return lambda x: decorate(lambda y0, x: x)(x, x)


def conserving(x):
    exchange = accept(lambda y, x: jnp.roll(x * y, 1) - x * y, conserved=lambda y, x: y.sum())
    return exchange(x, x)


def pair(x):
    solve = ij.implicit_eig()(lambda A: (A[0, :2], A[:, :2]))
    return solve(matrix(x))[1]


# Only traced, so the solvers need not find a root.
JOBS = {
    "small": (3, with_solver(ij.Auto())),
    "dense": (40, with_solver(ij.Auto())),
    "large": (5000, with_solver(ij.Auto())),
    "Sparse": (40, with_solver(ij.Sparse())),
    "GMRES": (40, with_solver(ij.GMRES())),
    "LeastSquares": (5, with_solver(ij.LeastSquares())),
    "conserved": (5, conserving),
    "bounds": (5, minimum(bounds=(0.0, 1.0))),
    "inequality": (5, minimum(inequality=lambda y, x: y[:2] - x[2:4])),
    "eig": (5, pair),
    "large eig": (600, pair),
    "status": (3, lambda x: ij.with_status(accept(chain))(x, x)[0]),
    "series": (3, lambda x: ij.derivatives(lambda t: accept(chain)(x, t * x), 1.0, order=3)),
}


@pytest.mark.slow(but=["small"])
@pytest.mark.parametrize("name", JOBS)
def test_tracing_leaves_no_tracer_behind(name):
    size, job = JOBS[name]
    slope = jax.vmap(jax.grad(jax.jit(lambda x: jnp.sum(job(x)))))
    with checking_leaks():
        assert jax.eval_shape(slope, jnp.ones((2, size))).shape == (2, size)
