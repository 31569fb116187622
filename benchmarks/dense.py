"""Dense Jacobians: a gradient, a Hessian, a first call, an equilibrium layer and high orders."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import implicit_jax as ij
from benchmarks import peers
from benchmarks.harness import BEST_PEER, OURS, Race, Target
from benchmarks.small import gradient


def network(y, x, data):
    weights, mixing, offset = data
    return y + 0.1 * y**3 + weights @ jnp.tanh(y + mixing @ x) - offset


def planted(n, parameters, variance):
    """A root, the parameters, and the data of `network` that make it one."""
    random = np.random.default_rng(0)
    weights = random.normal(size=(n, n)) * (variance / n) ** 0.5
    mixing = random.normal(size=(n, parameters)) / parameters**0.5
    root, x = random.normal(size=n), random.normal(size=parameters)
    offset = root + 0.1 * root**3 + weights @ np.tanh(root + mixing @ x)
    return jax.tree.map(jnp.array, (root, x, (weights, mixing, offset)))


def closed_form(root, x, data):
    """The gradient and the Hessian of `Σy²`, by hand in NumPy."""
    root, x, (weights, mixing, _) = jax.tree.map(np.asarray, (root, x, data))
    tanh = np.tanh(root + mixing @ x)
    slope = 1 - tanh**2
    jacobian = np.diag(1 + 0.3 * root**2) + weights * slope
    moves = -np.linalg.solve(jacobian, (weights * slope) @ mixing)
    adjoint, inner = np.linalg.solve(jacobian.T, 2 * root), moves + mixing
    hessian = (moves.T * (2 - 0.6 * adjoint * root)) @ moves
    return 2 * root @ moves, hessian + (inner.T * (adjoint @ weights) * 2 * tanh * slope) @ inner


def dense(order):
    arguments = planted(500, 16, 2.25)
    solvers = peers.ours(network) | peers.dense(network) | peers.krylov(network, (1e-9, 1e-10))
    contenders = {name: gradient(solve) for name, solve in solvers.items()}
    if order == 2:
        # JAXopt has reverse mode alone.
        contenders = {
            name: (jax.jacrev if name.startswith("JAXopt") else jax.jacfwd)(fn, argnums=1)
            for name, fn in contenders.items()
        }
    best = Target("best peer", BEST_PEER, 1 / 1.25 if order == 1 else 1)
    targets = [best, Target("best peer with LU", ".*LU", 1)]
    return Race(contenders, arguments, lambda: closed_form(*arguments)[order - 1], targets)


def layer(z, weights, inputs):
    return z - jnp.tanh(z @ weights + inputs)


def _layer_problem(rows, width, tolerance, dtype):
    """The arguments of `layer`, solved until a step is within `tolerance`, and the reference."""
    random = np.random.default_rng(0)
    weights = random.normal(size=(width, width)) * (0.81 / width) ** 0.5
    inputs = random.normal(size=(rows, width))
    z = np.zeros_like(inputs)
    for _ in range(300):
        z, previous = np.tanh(z @ weights + inputs), z
        if np.abs(z - previous).max() <= tolerance:
            break

    def reference():
        adjoint, slope = np.zeros_like(z), 1 - np.tanh(z @ weights + inputs) ** 2
        for _ in range(300):
            adjoint = 2 * z + (adjoint * slope) @ weights.T
        return z.T @ (adjoint * slope)

    return tuple(jnp.array(each, dtype) for each in (z, weights, inputs)), reference


def equilibrium(rows=128, width=256):
    contenders = {n: gradient(s) for n, s in (peers.ours(layer) | peers.krylov(layer)).items()}
    problem = _layer_problem(rows, width, 0, np.float64)
    return Race(contenders, *problem, [Target("best peer", BEST_PEER, 1)])


def loose_layer():
    contenders = {
        OURS: gradient(peers.ours(layer)[OURS]),
        "unchecked": gradient(peers.ours(layer, on_failure="ignore")[OURS]),
    }
    target = Target('our on_failure="ignore"', "unchecked", 1 / 1.5)
    return Race(contenders, *_layer_problem(128, 256, 1e-4, np.float32), [target], tolerance=1e-5)


def high_order(order):
    arguments = planted(50, 1, 0.25)
    solve = peers.ours(network)[OURS]
    other = peers.dense(network)["custom_root, LU"]

    def loss(solve, root, x, data):
        return lambda t: jnp.sum(solve(root, x + t, data) ** 2)

    def taylor(order, *arguments):
        return ij.derivatives(loss(solve, *arguments), 0.0, order=order) / _factorials(order)

    def nested(*arguments):
        fn = partial(_with_next, lambda t: loss(other, *arguments)(t)[None])
        for _ in range(order - 1):
            fn = partial(_with_next, fn)
        return fn(0.0) / _factorials(order)

    contenders = {OURS: partial(taylor, order)}
    if order <= 8:
        contenders["nested jvp of custom_root"] = nested
        target = Target("nested jvp", "nested", 10)
    else:
        contenders[f"{OURS}, order 4"] = partial(taylor, 4)
        target = Target("our order 4", f"{OURS}, order 4", 1 / 3)
    return Race(
        contenders, arguments, partial(_cauchy, order, *arguments), [target], cold=tuple(contenders)
    )


def _with_next(fn, t):
    values, slopes = jax.jvp(fn, (t,), (1.0,))
    return jnp.append(values, slopes[-1])


def _factorials(order):
    return np.array([float(math.factorial(k)) for k in range(order + 1)])


def _cauchy(order, root, x, data, radius=0.45, points=256):
    """Taylor coefficients by Cauchy's integral, with Newton's method around a complex circle."""
    y, x, (weights, mixing, offset) = jax.tree.map(np.asarray, (root, x, data))
    circle = radius * np.exp(2j * np.pi * np.arange(points) / points)
    losses = []
    for t in [*np.linspace(0, radius, 10), *circle]:
        for _ in range(8):
            tanh = np.tanh(y + mixing @ (x + t))
            jacobian = np.diag(1 + 0.3 * y**2) + weights * (1 - tanh**2)
            y = y - np.linalg.solve(jacobian, y + 0.1 * y**3 + weights @ tanh - offset)
        losses.append(y @ y)
    return np.fft.fft(losses[10:]).real[: order + 1] / points / radius ** np.arange(order + 1)
