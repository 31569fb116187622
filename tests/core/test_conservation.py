"""`conserved=`: the quantities that a solver keeps from `y0` pick its root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from core_problems import accept, assert_close
from linear_problems import choice, fails, name_of
from support import central_jacobian

import implicit_jax as ij


def binding(c, k):
    """The rates of A + B ⇌ AB."""
    return (k * c[0] * c[1] - c[2]) * np.array([-1, -1, 1], c.dtype)


def totals(c, k):
    return c[:2] + c[2]


def bound_exactly(c0, k):
    a, b = totals(c0, k)
    half = (a + b + 1 / k) / 2
    both = half - jnp.sqrt(half**2 - a * b)
    return jnp.array([a - both, b - both, both])


START = np.array([1.0, 2.0, 0.1])


@pytest.mark.slow(but=["jvp-jacrev"])
@pytest.mark.parametrize(
    ("rule", "mode"), [("jvp", jax.jacfwd), ("jvp", jax.jacrev), ("vjp", jax.jacrev)]
)
def test_the_derivative_of_an_integrated_equilibrium_reaches_its_start(rule, mode):
    def integrate(c0, k):
        options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-14}
        return scipy.integrate.solve_ivp(lambda t, c: binding(c, k), (0, 60), c0, **options).y[
            :, -1
        ]

    solve = ij.implicit_root(binding, conserved=totals, external=True, rule=rule)(integrate)
    by_start, by_rate = jax.jit(mode(solve, (0, 1)))(START, 3.0)
    assert_close(by_start, central_jacobian(lambda c0: integrate(c0, 3.0), START, 1e-4), atol=1e-7)
    assert_close(by_rate, jax.jacfwd(bound_exactly, 1)(START, 3.0), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "dtype"),
    [
        (ij.Auto(), "float64"),
        (ij.Auto(), "float32"),
        (ij.GMRES(preconditioner=lambda v: v / 3), "float64"),
    ],
    ids=name_of,
)
def test_newton_keeps_the_totals_to_any_order_in_a_batch(solver, dtype):
    solve = ij.newton(binding, conserved=totals, linear_solver=solver)

    def series(fn):
        def along(k):
            return ij.derivatives(lambda t: fn(t * START.astype(dtype), k * t), k / k, order=4)

        return jax.jit(jax.vmap(along))(np.array([0.5, 3], dtype))

    assert_close(
        series(solve), series(bound_exactly), rtol=1e-8, atol=1e-8 if dtype == "float64" else 1e-3
    )


def queue(size):
    """A birth and death chain, and its stationary distribution, which is geometric."""

    def rates(p, ratio):
        flux = ratio * p[:-1] - p[1:]
        return jnp.pad(flux, (1, 0)) - jnp.pad(flux, (0, 1))

    return rates, lambda p0, ratio: p0.sum() * jax.nn.softmax(jnp.arange(size) * jnp.log(ratio))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "size", "ratio"),
    [
        (ij.Auto(), 1000, 0.9),
        (ij.Auto(), 100_000, 1.00002),
        (ij.Auto(), 100_000, 0.5),
        (ij.Sparse(), 50, 0.2),
        (ij.GMRES(), 30, 1.1),
    ],
    ids=name_of,
)
def test_a_long_chain_stays_sparse_beside_its_full_row(solver, size, ratio):
    rates, exact = queue(size)
    options = {"conserved": lambda p, ratio: p.sum(), "linear_solver": solver}
    solve = ij.implicit_root(rates, **options)(lambda *args: jax.lax.stop_gradient(exact(*args)))
    start = np.full(size, 1 / size)
    if not isinstance(solver, ij.GMRES):
        assert "tridiagonal, 3 colours; bordered" in choice(rates, start, ratio, **options)

    def derivatives(fn):
        def waiting(mass, ratio):
            return fn(mass * start, ratio) @ np.arange(size)

        return jax.jit(lambda: jax.jvp(jax.grad(waiting, (0, 1)), (1.0, ratio), (0.0, 1.0)))()

    assert_close(derivatives(solve), derivatives(exact), rtol=1e-6)


@pytest.mark.slow
def test_each_of_many_cells_has_its_own_laws():
    cells = jax.vmap(binding, (0, None))
    solve = ij.newton(cells, conserved=jax.vmap(totals, (0, None)))
    start = START * np.random.default_rng(0).uniform(0.5, 2, (2000, 3))
    found, expected = (
        jax.jit(jax.grad(lambda c0, fn=fn: (fn(c0, 3.0) ** 2).sum()))(start)
        for fn in (solve, jax.vmap(bound_exactly, (0, None)))
    )
    assert_close(found, expected)


@pytest.mark.slow
def test_a_transition_matrix_may_be_an_argument():
    """Only changes that keep it stochastic have a derivative, and the chain rule keeps to those."""

    def iterate(p, moves):
        return jax.lax.fori_loop(0, 100, lambda _, p: p @ moves, p)

    solve = ij.implicit_fixed_point(jnp.matmul, conserved=lambda p, moves: p.sum())(iterate)
    logits, start = np.random.default_rng(0).normal(size=(4, 4)), np.full(4, 0.25)
    found, expected = (
        jax.jit(jax.hessian(lambda x, fn=fn: fn(start, jax.nn.softmax(x))[0]))(logits)
        for fn in (solve, iterate)
    )
    assert_close(found, expected)
    with fails("inconsistent along this tangent"):
        jax.jacfwd(solve, 1)(start, jax.nn.softmax(logits))


@pytest.mark.slow(but=["one equation"])
@pytest.mark.parametrize("form", ["signs", "one equation", "minimum"])
def test_the_equations_may_be_written_in_any_way(form):
    def exact(c0, k):
        return c0.sum() * jnp.array([1, k]) / (1 + k)

    options = {"conserved": lambda c, k: c.sum()}
    decorate = {
        "signs": ij.implicit_root(lambda c, k: (k * c[0] - c[1]) * np.ones(2), **options),
        "one equation": ij.implicit_root(lambda c, k: k * c[0] - c[1], **options),
        "minimum": ij.implicit_minimum(lambda c, k: (k * c[0] - c[1]) ** 2, **options),
    }[form]
    solve = decorate(lambda *args: jax.lax.stop_gradient(exact(*args)))
    start = np.array([1.5, 0])
    for found, expected in zip(
        *(jax.jacrev(fn, (0, 1))(start, 2.0) for fn in (solve, exact)), strict=True
    ):
        assert_close(found, expected)


MISTAKES = {
    "too few laws": (lambda c, k: c[0] + c[2], 1),
    "laws of conserved= are dependent": (lambda c, k: (c[0] + c[2]) * np.array([1, 2]), 1),
    "not a root that keeps the conserved": (totals, 1.1),
    "more laws than the roots have freedom": (lambda c, k: (totals(c, k), c[0]), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("words", MISTAKES)
def test_each_mistake_has_its_own_message(words):
    conserved, gain = MISTAKES[words]
    start = START if gain else bound_exactly(START, 3.0)
    solve = ij.implicit_root(binding, conserved=conserved)(
        lambda c0, k: bound_exactly(c0 * (gain or 1), k)
    )
    with fails(words):
        jax.grad(lambda k: solve(start, k)[0])(3.0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [ij.Auto(), ij.GMRES()], ids=name_of)
def test_too_few_laws_are_found_in_a_sparse_or_matrix_free_system(solver):
    size = 600 if solver == ij.Auto() else 10
    rates, exact = queue(size)
    solve = accept(
        jax.vmap(rates, (0, None)), conserved=lambda p, ratio: p.sum(), linear_solver=solver
    )
    root = np.tile(exact(np.ones(1), 0.99), (2, 1))
    with fails("too few laws"):
        jax.grad(lambda ratio: solve(root, ratio)[0, 0])(0.99)


@pytest.mark.slow
def test_newton_does_not_hide_a_law_that_the_equations_break():
    with fails("equations conflict"):
        ij.newton(lambda c, k: k * c - 1, conserved=lambda c, k: c.sum())(np.zeros(2), 1.0)


def test_the_start_must_be_like_the_root():
    with pytest.raises(ValueError, match="y0 must be the solver's real start"):
        ij.implicit_root(binding, conserved=totals)(lambda _, k: jnp.ones(3))(None, 1.0)
