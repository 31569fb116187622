"""A squared modulus or norm has its true curvature where it is exactly zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import assert_close
from jax import lax

import implicit_jax as ij
from implicit_jax._problems.minimum.squares import with_smooth_squares

W = np.array([1.0, 2.0, 4.0])


def squares(z):
    return z.real**2 + z.imag**2


def in_scan(fn):
    return lambda z: lax.scan(lambda total, entry: (total + fn(entry), None), 0.0, z)[0]


# Each objective, and the same polynomial without a root.
FORMS = {
    "power": (lambda z: abs(z) ** 2, squares),
    "square": (lambda z: jnp.square(jnp.abs(z)), squares),
    "float power": (lambda z: abs(z) ** 2.0, squares),
    "array power": (lambda z: jnp.power(abs(z), jnp.full(3, 2.0)), squares),
    "fourth power": (lambda z: abs(z) ** 4, lambda z: squares(z) ** 2),
    "product": (lambda z: W * abs(2 * z) * abs(2 * z), lambda z: 4 * W * squares(z)),
    "weighted": (lambda z: (abs(z) / W) ** 2, lambda z: squares(z / W)),
    "dot": (lambda z: abs(z) @ (W * abs(z)), lambda z: W * squares(z)),
    "indexed": (lambda z: abs(z)[np.array([0, 2]), None] ** 2, lambda z: squares(z[::2])),
    "masked": (lambda z: jnp.where(W < 3, abs(z), 3.0) ** 2, lambda z: squares(z[:2]) + 4.5),
    "joined": (lambda z: jnp.stack([abs(z), z.real]) ** 2, lambda z: squares(z) + z.real**2),
    "norm": (lambda z: jnp.linalg.norm(z) ** 2, squares),
    "norm to a traced power": (lambda z: jnp.linalg.norm(z) ** jnp.sqrt(4.0), squares),
    "placed": (lambda z: jnp.zeros(5).at[1:4].set(abs(z)) ** 2, squares),
    "real norm": (lambda z: jnp.linalg.norm(z.real) ** 2, lambda z: z.real**2),
    "norm of moduli": (lambda z: jnp.linalg.norm(abs(z)) ** 2, squares),
    "jit": (lambda z: jax.jit(jnp.square)(jax.jit(jnp.abs)(z)), squares),
    "scan": (in_scan(jax.jit(lambda z: abs(W * z) ** 2 @ np.ones(3))), lambda z: 21 * squares(z)),
    "cond": (lambda z: lax.cond(z[0].real < 9, lambda: abs(z) ** 2, lambda: z.real), squares),
    "into a scan": (lambda z: in_scan(jnp.square)(abs(z)), squares),
    "out of a scan": (lambda z: lax.map(jnp.abs, z) ** 2, squares),
    "into a cond": (lambda z: lax.cond(z[0].real < 9, jnp.square, jnp.sin, abs(z)), squares),
    "out of a cond": (lambda z: lax.cond(z[0].real < 9, jnp.abs, jnp.real, z) ** 2, squares),
    "checkpoint": (jax.checkpoint(lambda z: abs(z) ** 2), squares),
}


def value_and_curvature(fn):
    real = lambda v: jnp.sum(fn(lax.complex(v[:3], v[3:])))  # noqa: E731
    return lambda v: (real(v), jax.hessian(real)(v))


@pytest.mark.slow(but=["array power"])
@pytest.mark.parametrize("form", FORMS)
def test_every_spelling_has_the_curvature_of_its_polynomial(form):
    fn, polynomial = FORMS[form]
    both = jax.jit(
        lambda v: [value_and_curvature(each)(v) for each in (with_smooth_squares(fn), polynomial)]
    )
    for point in (np.zeros(6), np.array([0, 0.3, -1, 0, 0.5, 2])):
        jax.tree.map(assert_close, *both(point))


@pytest.mark.parametrize(
    "fn",
    [
        lambda z: abs(z) * abs(z + 1) + abs(z) ** 3 + abs(z) ** -2.0 + abs(z)[::-1] * abs(z),
        lambda z: jnp.outer(abs(z), abs(z)) @ jnp.outer(abs(z), abs(z)),
        lambda z: (W / abs(z)) ** 2 + (-abs(z)).astype(int) ** 2 + jnp.sqrt(z).real ** 2,
        lambda z: abs(z).at[np.array([1, 7])].get(mode="fill", fill_value=3.0) ** 2,
        lambda z: (abs(z) * abs(z + 1)) ** 2 + abs(z) / abs(z) * abs(z),
    ],
)
def test_other_uses_of_a_root_keep_their_values(fn):
    z = np.array([1 + 2j, -0.5j, 3.0])
    assert_close(*jax.jit(lambda z: (with_smooth_squares(fn)(z), fn(z)))(z))


@pytest.mark.slow
def test_a_fit_with_an_exact_misfit_at_first_and_second_order():
    def misfit(y, t):
        return jnp.sum(abs(y - jnp.stack([-t, 1j * t**3, t + 2j])) ** 2)

    centre = ij.implicit_minimum(misfit)(lambda _, t: (t**3 + 2) * 1j / 3)
    slope = jax.grad(lambda t: centre(None, t).imag)
    assert_close(jax.jit(jax.value_and_grad(slope))(1.0), (1, 2))


@pytest.mark.slow
def test_a_constraint_with_a_modulus_that_is_exactly_zero():
    def on_sphere(y, p):
        return jnp.sum(abs(y) ** 2) - 1

    nearest = ij.implicit_minimum(lambda y, p: squares(y - p).sum(), equality=on_sphere)(
        lambda _, p: p / jnp.linalg.norm(p)
    )
    slope = jax.jit(jax.jacfwd(lambda t: nearest(None, jnp.array([4, 1j * t]))[1].imag))
    assert_close(slope(0.0), 1 / 4)


def test_a_product_of_moduli_with_a_python_number_that_changes():
    for shift in (1j, 2j, 3j):
        misfit = with_smooth_squares(lambda z, c=shift: abs(z - c) * abs(z - c))
        assert jax.jit(jax.hessian(lambda t, f=misfit, c=shift: f(c + 1j * t)))(0.0) == 2
