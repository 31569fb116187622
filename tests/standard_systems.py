"""The fourteen systems of equations of Moré, Garbow and Hillstrom (1981), with their starts."""

import jax.numpy as jnp
import numpy as np


def rosenbrock(y):
    return jnp.stack([10 * (y[1] - y[0] ** 2), 1 - y[0]])


def powell_singular(y):
    a, b, c, d = y
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(y):
    return jnp.stack([1e4 * y[0] * y[1] - 1, jnp.exp(-y).sum() - 1.0001])


def wood(y):
    a, b, c, d = y
    return jnp.stack(
        [
            -200 * a * (b - a**2) - (1 - a),
            200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * (d - c**2) - (1 - c),
            180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(y):
    turns = jnp.arctan(y[1] / y[0]) / (2 * np.pi) + jnp.where(y[0] < 0, 0.5, 0)
    return jnp.stack([10 * (y[2] - 10 * turns), 10 * (jnp.hypot(y[0], y[1]) - 1), y[2]])


def watson(y):
    """The gradient of half the sum of squares of Watson's function."""
    t, k = np.arange(1, 30)[:, None] / 29, np.arange(y.size)
    powers, slopes = t**k, k * t ** (k - 1.0)
    misfit, last = slopes @ y - (powers @ y) ** 2 - 1, y[1] - y[0] ** 2 - 1
    gradient = misfit @ (slopes - 2 * (powers @ y)[:, None] * powers)
    return gradient.at[0].add(y[0] * (1 - 2 * last)).at[1].add(last)


def chebyquad(y):
    values = [jnp.ones_like(y), 2 * y - 1]
    while len(values) <= y.size:
        values.append(2 * values[1] * values[-1] - values[-2])
    integrals = [0 if k % 2 else -1 / (k**2 - 1) for k in range(1, y.size + 1)]
    return jnp.stack(values[1:]).mean(axis=1) - np.array(integrals)


def brown_almost_linear(y):
    return jnp.append((y + y.sum() - (y.size + 1))[:-1], y.prod() - 1)


def _grid(size):
    return np.arange(1, size + 1) / (size + 1)


def boundary_value(y):
    padded = jnp.pad(y, 1)
    cubes = (y + _grid(y.size) + 1) ** 3
    return 2 * y - padded[:-2] - padded[2:] + cubes / (2 * (y.size + 1) ** 2)


def integral_equation(y):
    t = _grid(y.size)
    kernel = np.minimum(t[:, None], t) * (1 - np.maximum(t[:, None], t))
    return y + kernel @ (y + t + 1) ** 3 / (2 * (y.size + 1))


def trigonometric(y):
    return y.size - jnp.cos(y).sum() + np.arange(1, y.size + 1) * (1 - jnp.cos(y)) - jnp.sin(y)


def variably_dimensioned(y):
    k = np.arange(1, y.size + 1)
    total = k @ (y - 1)
    return y - 1 + k * total * (1 + 2 * total**2)


def broyden_tridiagonal(y):
    padded = jnp.pad(y, 1)
    return (3 - 2 * y) * y - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(y):
    band = np.tril(np.triu(np.ones((y.size, y.size)), -5), 1) - np.eye(y.size)
    return y * (2 + 5 * y**2) + 1 - band @ (y * (1 + y))


SYSTEMS = [
    (rosenbrock, [-1.2, 1]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (wood, [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    *((watson, np.zeros(size)) for size in (6, 9)),
    *((chebyquad, _grid(size)) for size in (5, 6, 7, 9)),
    *((brown_almost_linear, np.full(size, 0.5)) for size in (10, 30)),
    (boundary_value, _grid(10) * (_grid(10) - 1)),
    (integral_equation, _grid(10) * (_grid(10) - 1)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]


def starts(start):
    """The standard start, and those ten and a hundred times as far."""
    start = np.asarray(start, float)
    return np.stack([start, *(k * (start if start.any() else start + 1) for k in (10, 100))])
