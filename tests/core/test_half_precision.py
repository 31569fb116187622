"""Half precision, against the float64 derivative of the same layer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import opaque

import implicit_jax as ij

RANDOM = np.random.default_rng(8)
WIDTH = 48
WEIGHTS = RANDOM.normal(size=(WIDTH, WIDTH)) * 0.7 / WIDTH**0.5


def layer(half, state, rows):
    """A step with a product in `half`, a NumPy solver, the inputs, and the exact gradient."""
    weights, inputs = WEIGHTS.astype(half), np.random.default_rng(rows).normal(size=(rows, WIDTH))
    exact = weights.astype(float)

    def step(z, inputs):
        return jnp.tanh(
            (jax.nn.leaky_relu(z.astype(half), 0.5) @ weights).astype("f") + inputs
        ).astype(state)

    def run(z0, inputs):
        z = np.zeros(z0.shape)
        for _ in range(200):
            z = np.tanh(np.where(z > 0, z, z / 2) @ exact + inputs)
        return z

    z, adjoint = run(inputs, inputs), 0 * inputs
    for _ in range(200):
        adjoint = (1 - z**2) * (2 * z + np.where(z > 0, 1, 0.5) * (adjoint @ exact.T))
    return step, run, inputs.astype("f"), adjoint


def error(found, expected):
    return np.linalg.norm(np.asarray(found, float) - expected) / np.linalg.norm(expected)


@pytest.mark.slow(but=["bfloat16-bfloat16-1-decorated"])
@pytest.mark.parametrize(
    ("half", "state", "rows", "how"),
    [
        (jnp.bfloat16, jnp.bfloat16, 1, "decorated"),
        (jnp.bfloat16, jnp.float32, 120, "decorated"),
        (jnp.float16, jnp.float16, 120, "external"),
        (jnp.bfloat16, jnp.bfloat16, 4, "external"),
        (jnp.bfloat16, jnp.float32, 4, "newton"),
        (jnp.float16, jnp.float16, 4, "newton"),
    ],
)
def test_a_layer_in_half_precision_passes_on_defaults(half, state, rows, how):
    step, run, inputs, expected = layer(half, state, rows)
    options = {"linear_solver": ij.BiCGStab()} if rows > 100 else {}
    solve = {
        "decorated": ij.implicit_fixed_point(step, **options)(opaque(run)),
        "external": ij.implicit_fixed_point(step, external=True, **options)(run),
        "newton": ij.newton(lambda z, inputs: z - step(z, inputs)),
    }[how]

    def loss(inputs):
        z = solve(jnp.zeros(inputs.shape, state), inputs)
        assert z.dtype == state
        return jnp.sum(z.astype("f") ** 2)

    assert error(jax.jit(jax.grad(loss))(inputs), expected) < 2 * jnp.finfo(half).eps


@pytest.mark.slow
def test_a_half_precision_answer_that_is_no_root_is_still_reported():
    step, _, inputs, _ = layer(jnp.bfloat16, jnp.bfloat16, 1)
    solve = ij.implicit_fixed_point(step)(step)
    with pytest.raises(ij.ImplicitDiffError, match="not a root"):
        jax.jvp(lambda x: solve(jnp.zeros(x.shape, jnp.bfloat16), x), (inputs,), (inputs,))


@pytest.mark.slow
def test_a_linear_solve_and_a_minimum_keep_their_half_precision():
    matrix, b = (np.eye(WIDTH) + WEIGHTS).astype(jnp.bfloat16), jnp.ones(WIDTH, jnp.bfloat16)
    for given in (matrix, lambda y: matrix @ y):
        found = jax.jit(jax.grad(lambda b, given=given: ij.implicit_linear(given, b)[0]))(b)
        assert (
            found.dtype == b.dtype and error(found, np.linalg.inv(matrix.astype(float))[0]) < 0.01
        )
    clip = ij.implicit_minimum(lambda y, p: ((y - p) ** 2).sum(), bounds=(0, 1))(
        lambda y, p: p.clip(0, 1)
    )
    p = jnp.array([-1, 0.3, 2], jnp.bfloat16)
    assert jax.grad(lambda p: clip(p, p).sum())(p).tolist() == [0, 1, 0]


@pytest.mark.slow
def test_half_precision_in_a_parameter_alone_excuses_nothing():
    two = jnp.bfloat16(2)
    solve = ij.implicit_root(lambda y, x, w: x * (y - 300) - (w * w).astype("f"))(lambda y, *_: y)
    assert jax.grad(solve, 1)(np.float32(308), np.float32(1), two) == -4
    cubic = ij.newton(lambda y, x, w: y**3 + y - x * (w * w).astype("f"))
    assert cubic(np.float32(0), np.float32(2.5), two) == pytest.approx(2, rel=1e-6)
