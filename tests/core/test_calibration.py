"""On rough roots in odd units, few derivatives are silently wrong, and few are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import accept

COUPLING = np.linalg.qr(np.random.default_rng(7).normal(size=(12, 12)))[0] * 0.85


def reactor(y, x):
    rate = x[0] * y[0] * jnp.exp(8 - 8 / y[1])
    return jnp.stack([1 - y[0] - rate, x[1] - y[1] + 0.3 * rate])


def binding(c, x):
    return jnp.stack([c[0] + c[2] - x[0], c[1] + c[2] - x[1], c[0] * c[1] - x[2] * c[2]])


def _binding_point(random):
    free, ligand, constant = 10 ** random.uniform([-9, -5, -8], [-6, -3, -5])
    bound = free * ligand / constant
    return [free, ligand, bound], [free + bound, ligand + bound, constant]


# A residual, and a draw of `y` and `x`. Its value there is subtracted, which makes `y` the root.
EQUATIONS = {
    "Lambert": (
        lambda w, x: w * jnp.exp(w) - x,
        lambda random: ([10 ** random.uniform(-2.5, 0.5) - 1], [1]),
    ),
    "Colebrook": (
        lambda f, x: f**-0.5 + 2 * jnp.log10(x[0] / 3.7 + 2.51 / (x[1] * jnp.sqrt(f))),
        lambda random: ([random.uniform(0.01, 0.06)], 10 ** random.uniform([-5, 4], [-2, 7])),
    ),
    "van der Waals": (
        lambda v, x: (x[0] + 3 / v**2) * (3 * v - 1) - 8 * x[1],
        lambda random: ([random.uniform(1.5, 6)], random.uniform([0.7, 0.9], [1.3, 1.2])),
    ),
    "reactor": (reactor, lambda random: (random.uniform([0.05, 1], [0.9, 1.3]), [0.1, 1])),
    "binding": (binding, _binding_point),
    "cascade": (
        lambda y, x: x * y + y**2 - jnp.append(1, y[:-1]).astype(y.dtype),
        lambda random: (10.0 ** -np.arange(7), random.uniform(5, 20, 7)),
    ),
    "softplus layer": (
        lambda y, x: y - jax.nn.softplus(COUPLING.astype(y.dtype) @ y + x),
        lambda random: (random.uniform(0.2, 2, 12), random.normal(size=12)),
    ),
}


def outcomes(name, dtype, count=400):
    """The errors of the rough root's own derivative and of ours, for roots that pass `root_tol`."""
    (equation, draw), random = EQUATIONS[name], np.random.default_rng(len(name))
    y, x = (
        np.array(each, dtype).astype(float)
        for each in zip(*map(draw, [random] * count), strict=True)
    )
    size = 10 ** random.uniform(-5, -0.5, (count, 1))
    # An error in proportion to each entry, or one of the same size in all.
    scale = np.where(random.random((count, 1)) < 0.6, y, 0.01 * np.abs(y).max(1, keepdims=True))
    rough = y + size * scale * random.normal(size=y.shape)
    units, rows = 10 ** random.uniform([[[-7]], [[-3]]], [[[-2]], [[3]]], (2, *y.shape))

    @jax.vmap
    def by_theorem(y, x):
        matrix, right = jax.jacfwd(equation, (0, 1))(y, x)
        return equation(y, x), matrix, -jnp.linalg.solve(matrix, right)

    (offset, _, exact), (left, matrix, own) = map(jax.jit(by_theorem), (y, rough), (x, x))
    solve = accept(
        lambda y, x, units, rows, offset: rows * (equation(y / units, x) - offset), on_failure="nan"
    )
    arguments = (np.asarray(each, dtype) for each in (rough * units, x, units, rows, offset))
    found = jax.jit(jax.vmap(jax.jacfwd(solve, 1)))(*arguments) / units[..., None]

    def error(jacobian):
        miss, whole = (
            np.linalg.norm(each * x[:, None], axis=2) for each in (jacobian - exact, exact)
        )
        return (miss / whole).max(1)

    step = jnp.linalg.solve(matrix, (left - offset)[..., None])[..., 0] * units
    # Past a fold the nearest root is another one, whose derivative is as good an answer.
    same_branch = np.linalg.det(matrix) * np.linalg.det(jax.jit(by_theorem)(y, x)[1]) > 0
    kept = (np.abs(step).max(1) < 5e-4) & same_branch & np.isfinite(error(own))
    return error(own)[kept], error(found)[kept]


@pytest.mark.slow(but=["float64"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rough_roots_are_corrected_or_reported_and_right_ones_pass(dtype):
    own, found = np.concatenate([outcomes(name, dtype) for name in EQUATIONS], axis=1)
    wrong, right = own > 0.05, own < 0.005
    assert wrong.sum() > 300 and right.sum() > 1000
    assert (found > 0.05).sum() <= 0.02 * wrong.sum()
    assert np.isnan(found[right]).sum() <= 0.005 * right.sum()
    rough = (own > 1e-4) & (own < 1e-2) & ~np.isnan(found)
    assert np.median(own[rough] / (found[rough] + 1e-16)) > 30
