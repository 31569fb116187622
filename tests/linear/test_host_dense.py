"""On a lone CPU device, `Auto` factors a large dense Jacobian on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import assert_close, choice, fails, planted

import implicit_jax as ij

N = 210
RANDOM = np.random.default_rng(0)
# The large entries are off the diagonal, so every row is exchanged.
A = np.roll(3 * np.eye(N), 7, axis=0) + RANDOM.normal(size=(N, N)) / N**0.5
ROOT, V, W = RANDOM.uniform(0.5, 1, (3, N))
X = A @ ROOT + ROOT**3 / 10
JACOBIAN = A + np.diag(0.3 * ROOT**2)


@pytest.fixture(autouse=True)
def _one_device(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)


def cubic(y, x, a):
    return a @ y + y**3 / 10 - x


def linear(y, x, a):
    return a @ y - x


def gradient(solve, root, x, a, weights=W):
    return jax.grad(lambda x: weights @ solve(root, x, a))(x)


def test_only_a_policy_that_calls_the_host_anyway_factors_there():
    assert "on the host" in choice(cubic, ROOT, X, A)
    for options in ({"on_failure": "nan"}, {"on_failure": "ignore"}, {"linear_solver": ij.Dense()}):
        assert "on the host" not in choice(cubic, ROOT, X, A, **options)
    assert not ij.diagnose(ij.newton(cubic, on_failure="nan"), ROOT, X, A).calls_host

    def by_factors(b):
        return ij.implicit_linear(ij.factorize(lambda y: A @ y, like=b), b, on_failure="nan")

    assert "callback" not in jax.jit(by_factors).lower(V).as_text()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_derivatives_are_numpys_in_every_mode(dtype, tolerance):
    root, x, a, v, w = (each.astype(dtype) for each in (ROOT, X, A, V, W))
    solve = planted(cubic)
    tangent, adjoint = np.linalg.solve(JACOBIAN, V), np.linalg.solve(JACOBIAN.T, W)
    first, second = jax.jit(lambda: jax.jvp(lambda x: gradient(solve, root, x, a, w), (x,), (v,)))()
    assert first.dtype == dtype
    assert_close(first, adjoint, tolerance)
    assert_close(second, np.linalg.solve(JACOBIAN.T, -0.6 * ROOT * tangent * adjoint), tolerance)
    assert_close(jax.jacfwd(solve, 1)(root, x, a), np.linalg.inv(JACOBIAN), tolerance)


def test_newton_finds_the_root():
    assert_close(ij.newton(cubic)(np.zeros(N), X, A), ROOT, 1e-12)


def test_each_member_keeps_its_own_factors_in_its_own_units():
    rows, columns = 10.0 ** RANDOM.uniform(-20, 20, (2, 3, N))
    rows[0] = columns[1] = 1
    matrices, zeros = rows[:, :, None] * A * columns[:, None], np.zeros(N)
    found = jax.vmap(lambda a, w: gradient(planted(linear), zeros, zeros, a, w))(
        matrices, columns * W
    )
    assert_close(found * rows, np.tile(np.linalg.solve(A.T, W), (3, 1)), 1e-10)


def test_factors_outlive_the_next_factorisation_without_jit():
    zeros = np.zeros(N)
    with jax.disable_jit():
        pulls = [jax.vjp(lambda x, a=a: planted(linear)(zeros, x, a), zeros)[1] for a in (A, A.T)]
        assert_close(pulls[0](W)[0], np.linalg.solve(A.T, W), 1e-12)
        empty = jax.vmap(lambda a: gradient(planted(linear), zeros, zeros, a))(np.zeros((0, N, N)))
        assert empty.shape == (0, N)


@pytest.mark.parametrize(
    ("words", "root", "a"),
    [
        ("not a root", np.full(N, 0.01), A),
        ("singular", np.zeros(N), A - np.outer(A @ V, V) / (V @ V)),
        ("singular", np.zeros(N), A * (np.arange(N) != 5)),
        ("not finite", np.zeros(N), np.where(A > 3.1, np.nan, A)),
        ("not finite", np.full(N, np.inf), A),
    ],
)
def test_failures_are_reported_unless_the_cotangent_is_zero(words, root, a):
    compiled = jax.jit(lambda *args: gradient(planted(linear), *args))
    with fails(words):
        compiled(root, np.zeros(N), a, W).block_until_ready()
    assert not compiled(root, np.zeros(N), a, 0 * W).any()


def test_the_host_finds_what_xla_finds():
    root = ROOT + 1e-5 * V
    host, xla = (
        ij.diagnose(planted(cubic, linear_solver=solver), root, X, jnp.asarray(A))
        for solver in (ij.Auto(), ij.Dense())
    )
    assert host.calls_host
    assert host.newton_step == pytest.approx(1e-5 * V.max(), rel=1e-3)
    assert host.residual_norm == pytest.approx(np.abs(cubic(root, X, A)).max())
    assert host.scaled_condition == pytest.approx(xla.scaled_condition, rel=0.5)
