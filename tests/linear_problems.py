"""Systems with a planted root, whose derivatives NumPy can give independently."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import implicit_jax as ij

FAILURE = (ij.ImplicitDiffError, jax.errors.JaxRuntimeError)


def planted(residual, **options):
    """A solver that returns the root it is handed, so that AD learns nothing from it."""
    return ij.implicit_root(residual, **options)(lambda root, *args: root)


def fails(words):
    return pytest.raises(FAILURE, match=words)


def matrix(kind, n=24):
    """A well-conditioned matrix, unsymmetric unless `kind` says otherwise."""
    rng = np.random.default_rng(0)

    def block(size):
        return (3 * np.eye(size) + rng.uniform(-1, 1, (size, size)) / size**0.5)[::-1]

    def band(offset, low, high):
        return np.diag(rng.uniform(low, high, n - abs(offset)), offset)

    def threes():
        return scipy.linalg.block_diag(*(block(3) for _ in range(n // 3)))

    def general():
        return band(0, 4, 5) + band(1, -1, -0.5) + band(-1, 0.5, 1) + band(-5, -1, -0.5)

    def symmetric():
        half = general()
        return half + half.T

    order = rng.permutation(n)
    return {
        "diagonal": lambda: band(0, 1, 2),
        "tridiagonal": lambda: band(0, 3, 4) + band(1, -1, -0.5) + band(-1, 0.5, 1),
        "zero diagonal": lambda: band(1, 1, 1.2) + band(-1, -1.2, -1),
        "blocks": threes,
        "interleaved blocks": lambda: threes()[np.ix_(order, order)],
        "permuted equations": lambda: threes()[order],
        "mixed blocks": lambda: scipy.linalg.block_diag(*map(block, [2, 7, 1, 2, n - 12])),
        "general": general,
        "permuted general": lambda: general()[order],
        "symmetric": symmetric,
        "negative": lambda: -symmetric(),
        "full": lambda: 3 * np.eye(n) + rng.normal(size=(n, n)) / n**0.5,
    }[kind]()


@dataclasses.dataclass
class Cubic:
    """`rows * (Mz + Cz³ - x) = 0` for `z = y / units`. `C` has one entry of `M` per row."""

    linear: np.ndarray
    rows: np.ndarray | float = 1.0
    units: np.ndarray | float = 1.0
    dtype: type = np.float64

    def __post_init__(self):
        n, rng = len(self.linear), np.random.default_rng(1)
        self.cubic = np.zeros((n, n))
        leading = np.arange(n), np.abs(self.linear).argmax(axis=1)
        self.cubic[leading] = 0.05 * self.linear[leading]
        self.z, self.direction, self.weights = rng.uniform(0.5, 1, (3, n)).astype(self.dtype)
        self.rows, self.units = (np.asarray(a, self.dtype) for a in (self.rows, self.units))
        self.root = self.z * self.units
        self.x = (self.linear @ self.z + self.cubic @ self.z**3).astype(self.dtype)
        self.jacobian = self.linear + 3 * self.cubic * self.z**2

    def residual(self, y, x):
        i, j = np.nonzero(self.linear)
        z = (y / self.units)[j]
        linear, cubic = (a[i, j].astype(self.dtype) for a in (self.linear, self.cubic))
        return self.rows * (jax.ops.segment_sum(linear * z + cubic * z**3, i, len(x)) - x)

    def solution(self, **options):
        """`x -> z`."""
        solve = planted(self.residual, **options)
        return lambda x: solve(self.root, x) / self.units

    def computed(self, z_of, mode):
        if mode == "forward":
            return jax.jvp(z_of, (self.x,), (self.direction,))[1]
        return jax.grad(lambda x: self.weights @ z_of(x))(self.x)

    def every_mode(self, z_of):
        """All three derivatives from one trace, which compiles in half the time."""

        def loss(x):
            z = z_of(x)
            return self.weights @ z, z

        first, dots = jax.jvp(jax.grad(loss, has_aux=True), (self.x,), (self.direction,))
        return {"reverse": first[0], "second": dots[0], "forward": dots[1]}

    def expected(self, mode):
        tangent = np.linalg.solve(self.jacobian, self.direction)
        gradient = np.linalg.solve(self.jacobian.T, self.weights)
        bent = 6 * self.z * tangent * (self.cubic.T @ gradient)
        second = -np.linalg.solve(self.jacobian.T, bent)
        return {"forward": tangent, "reverse": gradient, "second": second}[mode]

    def check(self, only=None, *, tolerance=1e-8, **options):
        """Compare the derivatives in every mode, or in `only` one, with NumPy's."""
        z_of = self.solution(**options)
        found = jax.jit(
            lambda: {only: self.computed(z_of, only)} if only else self.every_mode(z_of)
        )
        for mode, value in found().items():
            assert value.dtype == self.dtype
            assert_close(value, self.expected(mode), tolerance, mode)


def assert_close(found, expected, tolerance=1e-8, label=""):
    atol = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol, err_msg=label, equal_nan=False)


def linear_solution(a, **options):
    """`x -> y` for `Ay = x`, near the root `y = 0`."""
    i, j = np.nonzero(a)

    def residual(y, x):
        return jax.ops.segment_sum(a[i, j] * y[j], i, len(a)) - x

    solve = planted(residual, **options)
    return lambda x: solve(jnp.zeros(a.shape[1], a.dtype), x)


def push(fn, direction):
    """The tangent of `fn` at zero."""
    return jax.jvp(fn, (jnp.zeros_like(direction),), (jnp.asarray(direction),))[1]


def pull(fn, cotangent):
    """The cotangent of a square `fn` at zero."""
    return jax.vjp(fn, jnp.zeros_like(cotangent))[1](jnp.asarray(cotangent))[0]


def choice(residual, root, *args, **options):
    """The name of the method that a derivative would use, and the reason for it."""
    from implicit_jax._core.derivative.planning import choice_for
    from implicit_jax._core.entry.solution import recipe_of

    recipe = recipe_of(planted(residual, **options))
    solution = recipe.run(recipe.options, (root, *args), {})[0]
    method, reason = solution.each(lambda system, _: choice_for(system))
    return f"{method.traits.name}: {reason}"


def name_of(value):
    """A test id for a solver."""
    return type(value).__name__ if isinstance(value, ij.LinearSolver) else None
