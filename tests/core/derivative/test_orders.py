"""Every mix of modes is right at every order, on one solver run and one factorisation."""

import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import (
    CUBIC_DERIVATIVES,
    POINT,
    assert_close,
    coupled,
    coupled_exact,
    cubic,
    cubic_root,
    root_of,
)
from jax.experimental import jet

import implicit_jax as ij


def forward(fn):
    return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]


def nest(modes, fn):
    return functools.reduce(lambda fn, mode: mode(fn), modes, fn)


@pytest.mark.slow(but=["eager-1", "jit-2"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_every_mix_of_modes_differentiates_a_bisection(order, maybe_jit):
    mixes = [nest(m, cubic_root()) for m in itertools.product([forward, jax.grad], repeat=order)]
    found = maybe_jit(lambda x: [mix(x) for mix in mixes])(2.0)
    assert_close(found, CUBIC_DERIVATIVES[order - 1])


@pytest.mark.slow(but=["eager"])
def test_nested_jvp_reaches_order_five(maybe_jit):
    assert_close(maybe_jit(nest([forward] * 5, cubic_root()))(2.0), CUBIC_DERIVATIVES[4])


@pytest.mark.slow(but=["eager"])
def test_the_reverse_rule_nests(maybe_jit):
    third = nest([jax.grad] * 3, cubic_root(rule="vjp"))
    assert_close(maybe_jit(third)(2.0), CUBIC_DERIVATIVES[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "outer", "inner"),
    [
        *(("jvp", *modes) for modes in itertools.product([jax.jacfwd, jax.jacrev], repeat=2)),
        ("vjp", jax.jacrev, jax.jacrev),
    ],
)
def test_mixed_derivatives_match_a_closed_form(rule, outer, inner):
    found = jax.jit(outer(inner(root_of(coupled, coupled_exact, rule=rule), 0), 1))(POINT, 0.7)
    assert_close(found, _exact_mixed(POINT, 0.7))


_exact_mixed = jax.jit(jax.jacfwd(jax.jacfwd(coupled_exact, 0), 1))


@pytest.mark.slow(but=["jit-forward"])
@pytest.mark.parametrize("mode", [forward, jax.grad])
def test_nested_derivatives_keep_their_perturbations_apart(mode, maybe_jit):
    def outer(cube_root, x):
        return x * mode(lambda z: z * cube_root(x, z))(x + 1)

    def implicit(x, z):
        return root_of(lambda y: y**3 - x * z**2, lambda: jnp.cbrt(x * z**2))()

    expected = jax.jit(jax.grad(functools.partial(outer, lambda x, z: jnp.cbrt(x * z**2))))(1.5)
    assert_close(maybe_jit(mode(functools.partial(outer, implicit)))(1.5), expected)


class CountingSolver:
    """Inverts `A` on the host, and counts how often."""

    def __init__(self):
        self.factorisations = 0

    def factor(self, operator):
        def invert(matrix):
            self.factorisations += 1
            return np.linalg.inv(matrix)

        matrix = jax.jacfwd(operator.matvec)(jnp.zeros(operator.like.shape))
        return jax.pure_callback(invert, matrix, matrix, vmap_method="sequential")

    def solve(self, operator, factors, b, *, transpose):
        return (factors.T if transpose else factors) @ b


CHAIN = np.eye(50) + 0.3 * np.eye(50, k=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modes", "factor"),
    [
        ([jax.jacrev], 1 / 2),
        ([jax.hessian], -1 / 4),
        ([forward, forward, jax.jacrev, forward], -15 / 16),
    ],
    ids=["jacrev", "hessian", "order 4"],
)
def test_one_solver_run_and_one_factorisation_serve_everything(modes, factor, maybe_jit):
    counter, runs = CountingSolver(), []
    unit = np.linalg.solve(CHAIN, np.ones(50))

    @ij.implicit_root(lambda y, x: CHAIN @ y**2 - x, external=True, linear_solver=counter)
    def solve(y0, x):
        runs.append(x)
        return np.sqrt(unit * x)

    found = maybe_jit(nest(modes, lambda x: solve(np.zeros(50), x)))(1.0)
    assert_close(found, factor * np.sqrt(unit))
    assert (len(runs), counter.factorisations) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [[jax.jacrev], [jax.hessian], [forward, jax.jacrev] * 2])
def test_the_default_solver_holds_one_lu_and_traces_the_solver_once(modes):
    chex.clear_trace_counter()

    @ij.implicit_root(lambda y, x: CHAIN[:12, :12] @ y**2 - x)
    @chex.assert_max_traces(n=1)
    def solve(y0, x):
        return y0

    text = jax.jit(nest(modes, lambda x: solve(jnp.ones(12), x))).lower(1.0).compile().as_text()
    assert text.count('custom_call_target="lapack_dgetrf') == 1


def test_jet_is_refused(maybe_jit):
    # The second solver is a constant, so `jet` meets nothing but the rule.
    for solve in (cubic_root(), root_of(cubic, lambda x: 1.0)):
        series = maybe_jit(lambda x, solve=solve: jet.jet(solve, (x,), ((1.0, 0.0),))[1])
        with pytest.raises(TypeError, match=r"ij\.derivatives"):
            series(2.0)
