"""`Auto` iterates first on a large fixed point or minimum, and falls back on LU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import assert_close
from linear_problems import fails

import implicit_jax as ij
from implicit_jax._linear.direct import lu

N = 210
random = np.random.default_rng(5)
ROTATION = np.linalg.qr(random.normal(size=(N, N)))[0]
COST, ROOTS = random.normal(size=N), random.uniform(-0.1, 0.1, (4, N))
modes = pytest.mark.parametrize("mode", ["forward", "reverse"])


def step(z, t, gain, matrix, root):
    """It has the fixed point `root` at `t = 0`."""
    return root + gain * matrix @ jnp.tanh(z - root + t)


def slopes(mode, gains, matrix=ROTATION, offset=0, roots=ROOTS, **options):
    solve = ij.implicit_fixed_point(step, **options)(lambda z, *_: z)

    def one(gain, root):
        derivative = jax.grad if mode == "reverse" else jax.jacfwd
        loss = lambda t: jnp.sum(COST * solve(root + offset, t, gain, matrix, root))  # noqa: E731
        return derivative(loss)(0 * gain)

    return jax.jit(jax.vmap(one))(gains, roots)


def exact(gains, matrix=ROTATION):
    return [COST @ np.linalg.solve(np.eye(N) - g * matrix, g * matrix.sum(1)) for g in gains]


@pytest.fixture
def factorisations(monkeypatch):
    """A list that grows whenever a running program makes an LU."""
    seen, decompose = [], lu.decompose

    def counted(matrix, *args):
        like = jax.ShapeDtypeStruct((), matrix.dtype)

        def record(_):
            seen.append(1)
            return np.zeros((), like.dtype)

        zero = jax.pure_callback(record, like, matrix[0, 0], vmap_method="sequential")
        return decompose(matrix + zero, *args)

    jax.clear_caches()
    monkeypatch.setattr(lu, "decompose", counted)
    yield seen
    jax.clear_caches()


@modes
@pytest.mark.slow
def test_only_the_members_that_converge_slowly_are_factored(mode, factorisations):
    quick, mixed = np.array([0.1, 0.3, 0.5, 0.6]), np.array([0.1, 0.3, 0.5, 3.0])
    assert_close(slopes(mode, quick), exact(quick))
    assert not factorisations
    assert_close(slopes(mode, mixed), exact(mixed))
    assert len(factorisations) == 2  # One for the checks, and one for the solve.


@pytest.mark.slow
def test_a_hessian_and_a_jacobian_take_one_factorisation(factorisations):
    solve = ij.implicit_fixed_point(lambda z, x: 0.3 * ROTATION @ z + x)(lambda z, x: z)
    inverse, zero = np.linalg.inv(np.eye(N) - 0.3 * ROTATION), np.zeros(N)
    hessian = jax.jit(jax.hessian(lambda x: COST @ solve(zero, x) ** 2))(zero)
    assert_close(hessian, 2 * inverse.T * COST @ inverse)
    assert len(factorisations) == 1
    assert_close(jax.jit(jax.jacrev(solve, 1))(zero, zero), inverse)
    assert len(factorisations) == 2


@modes
@pytest.mark.slow
def test_a_singular_layer_is_reported_even_if_the_solve_would_converge(mode):
    """The null vectors are orthogonal to the cotangent and to `Bẋ`."""
    null = np.linalg.qr(np.stack([COST, np.ones(N), ROOTS[0]], 1))[0][:, 2]
    with fails("singular to working precision"):
        slopes(mode, np.array([0.5, 1, 0.5, 0.5]), np.outer(null, null)).block_until_ready()


@pytest.mark.slow
def test_a_rough_root_is_judged_whichever_method_takes_it():
    gains = np.array([0.3, 3.0, 0.3, 3.0])
    assert_close(slopes("reverse", gains, offset=5e-4), exact(gains), rtol=1e-5)
    assert np.isnan(slopes("reverse", gains, offset=0.01, on_failure="nan")).all()


@pytest.mark.slow
def test_a_batch_on_an_explicit_mesh_falls_back_too():
    gains = np.array([0.1, 3.0, 0.5, 0.2])
    with jax.set_mesh(jax.make_mesh((4,), ("d",))):
        sharded, roots = jax.device_put((gains, ROOTS), jax.P("d"))

        assert_close(slopes("reverse", sharded, roots=roots), exact(gains))


@pytest.mark.slow
@pytest.mark.parametrize(("lowest", "count"), [(1.0, 0), (1e-7, 2), (-1.0, 2)])
def test_a_minimum_takes_conjugate_gradients_if_they_suit(lowest, count, factorisations):
    hessian = ROTATION * np.append(lowest, random.uniform(1, 3, N - 1)) @ ROTATION.T
    solve = ij.implicit_minimum(lambda w, p: w @ hessian @ w / 2 - p @ w)(lambda w, p: w)
    found = jax.jit(jax.grad(lambda p: COST @ solve(0 * p, p)))(np.zeros(N))
    assert_close(found, np.linalg.solve(hessian, COST), rtol=1e-6 if count else 1e-9)
    assert len(factorisations) == count


@pytest.mark.slow
@pytest.mark.parametrize("softest", [1e-3, 1e-4])
def test_an_answer_that_is_off_along_a_soft_direction_is_no_root(softest):
    """The residual comes from the stiff directions, and the Newton step from the soft one."""
    hessian = ROTATION * np.append(softest, np.ones(N - 1)) @ ROTATION.T
    solve = ij.implicit_minimum(lambda w, p: w @ hessian @ w / 2 - p @ w)(lambda w, p: w)
    answer = ROTATION @ np.append(0.02, np.full(N - 1, 2e-4))
    with fails("not a root"):
        jax.grad(lambda p: COST @ solve(answer, p))(np.zeros(N))
