"""What a first gradient costs: the time to trace and compile it, and XLA's kernels.

Each job is a function of six parameters, built on a root finder `solve(residual, y0, p)`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import implicit_jax as ij
from benchmarks.harness import OURS, Race, Target

PARAMETERS = np.linspace(0.5, 1.5, 6)
_CURVES = (
    *(jnp.tanh, jnp.sin, jnp.arctan, jax.nn.softplus, jax.nn.sigmoid),
    *(jnp.cos, jnp.arcsinh, lambda y: y**3, jnp.exp, jax.lax.erf),
)


def by_newton(residual, y0, p):
    return ij.newton(residual)(y0, p)


def by_optimistix(residual, y0, p):
    return optimistix.root_find(residual, optimistix.Newton(1e-11, 1e-11), y0, p).value


def unrolled(residual, y0, p):
    """The reference: plain Newton steps, which JAX differentiates through."""

    def step(y, _):
        jacobian = jax.jacfwd(residual)(y, p).reshape(y.size, y.size)
        return y - jnp.linalg.solve(jacobian, residual(y, p).ravel()).reshape(y.shape), None

    return jax.lax.scan(step, y0, length=12)[0]


def _matrix(size, seed=0):
    return 2 * np.eye(size) + np.random.default_rng(seed).normal(size=(size, size)) / 2 / size**0.5


def _system(size, curve=jnp.tanh, seed=0):
    return lambda y, p: _matrix(size, seed) @ y + curve(y) - p[0]


def _square(solve, size, *options):
    return lambda p: jnp.sum(solve(_system(size, *options), jnp.zeros(size), p) ** 2)


def one(size, solve):
    return jax.grad(_square(solve, size))


def given(size, solve):
    """The rule alone, on a root that is handed in."""
    root = unrolled(_system(size), jnp.zeros(size), PARAMETERS)

    def hand_over(residual, y0, p):
        return ij.implicit_root(residual)(lambda y0, p: root + 0 * p[1])(y0, p)

    return one(size, hand_over if solve is by_newton else solve)


def hessian(solve):
    return jax.hessian(_square(solve, 3))


def ten(solve):
    losses = [_square(solve, 2 + k % 5, curve, k) for k, curve in enumerate(_CURVES)]
    return jax.grad(lambda p: sum(loss(p) for loss in losses))


def nested(solve):
    def outer(y, p):
        inner = solve(lambda z, q: _matrix(3) @ z + z**3 - q, jnp.zeros(3), y * p[3:])
        return _matrix(3, 1) @ y + jnp.tanh(inner) - p[:3]

    return jax.grad(lambda p: jnp.sum(solve(outer, jnp.zeros(3), p) ** 2))


def inner_batch(solve):
    """Each of three unknowns reaches the residual through a scalar solve of its own."""

    def outer(y, p):
        inner = jax.vmap(lambda q: solve(lambda z, q: z + z**3 - q, jnp.zeros(()), q))(y * p[3:])
        return _matrix(3, 1) @ y + inner - p[:3]

    return jax.grad(lambda p: jnp.sum(solve(outer, jnp.zeros(3), p) ** 2))


def stages(solve):
    """Five implicit Euler steps in a Python loop."""

    def step(y, data):
        before, p = data
        return y - before + 0.1 * _system(3)(y, p)

    def loss(p):
        y = p[3:]
        for _ in range(5):
            y = solve(step, y, (y, p))
        return jnp.sum(y**2)

    return jax.grad(loss)


def program(solve):
    """Six unknowns and twelve inequalities, none of which binds at these parameters."""
    hessian, rows = _matrix(6) + _matrix(6).T, np.random.default_rng(0).normal(size=(12, 6))
    inverse = np.linalg.inv(hessian)

    def minimiser(y0, p):
        return inverse @ p

    if solve is by_newton:
        minimiser = ij.implicit_minimum(
            lambda y, p: y @ hessian @ y / 2 - p @ y, inequality=lambda y, p: 4 - rows @ y
        )(minimiser)
    return jax.grad(lambda p: jnp.sum(minimiser(None, p) ** 2))


def pairs(solve):
    eigh = ij.implicit_eig()(jnp.linalg.eigh) if solve is by_newton else jnp.linalg.eigh
    return jax.grad(lambda p: jnp.sum(eigh(jnp.diag(p) + 0.1)[1] ** 4))


# The job, the most kernels that it should take, and its most time beside Optimistix's.
JOBS = {
    "given-3": (partial(given, 3), 80, None),
    "given-50": (partial(given, 50), 100, None),
    "newton-3": (partial(one, 3), 110, 2),
    "newton-50": (partial(one, 50), 135, 2),
    "hessian": (hessian, 160, 2.5),
    "ten": (ten, 1050, 2.5),
    "nested": (nested, 500, 4),
    "inner-batch": (inner_batch, 500, 4),
    "stages": (stages, 550, 2.5),
    "program": (program, 300, None),
    "pairs": (pairs, 250, None),
}


def race(name):
    job, kernels, times = JOBS[name]
    contenders, targets = {OURS: job(by_newton)}, []
    if times:
        contenders["Optimistix Newton"] = job(by_optimistix)
        targets.append(Target("Optimistix", "Optimistix", 1 / times))
    return Race(
        contenders,
        (jnp.asarray(PARAMETERS),),
        lambda: job(unrolled)(jnp.asarray(PARAMETERS)),
        targets,
        cold=tuple(contenders),
        max_kernels=kernels,
    )
