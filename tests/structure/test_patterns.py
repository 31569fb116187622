"""The detected pattern against the nonzeros of dense Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from jax import lax
from jax.extend import core
from jax.interpreters import ad
from structure.operations import COVERED, EXACT, SIZE, nonzeros

from implicit_jax._structure import sparsity

Y = np.zeros(SIZE)
OPERATIONS = EXACT | COVERED


@pytest.mark.slow(but=["BCOO made dense"])
@pytest.mark.parametrize("name", EXACT)
def test_pattern_is_exact(name):
    pattern = sparsity(EXACT[name], Y)
    np.testing.assert_array_equal(pattern.toarray(), nonzeros(EXACT[name]))
    rebuilt = type(pattern)(pattern.toarray())
    np.testing.assert_array_equal(pattern.indices, rebuilt.indices)
    assert pattern.dtype == bool


@pytest.mark.slow(but=["cummax"])
@pytest.mark.parametrize("name", COVERED)
def test_pattern_covers_every_point_and_is_not_dense(name):
    pattern = sparsity(COVERED[name], Y).toarray()
    assert not (nonzeros(COVERED[name], points=50) & ~pattern).any()
    assert not pattern.all()


def _stage(name, seed):
    """An operation between a shuffle and a sample of its results, so that stages compose."""
    rng = np.random.default_rng(seed)
    shuffle, picks = rng.permutation(SIZE), rng.integers(0, 1000, SIZE)

    def stage(y):
        result = OPERATIONS[name](y[shuffle]).ravel()
        return jnp.sin(result[picks % result.size])

    return stage


RESIDUALS = st.recursive(
    st.builds(_stage, st.sampled_from(sorted(OPERATIONS)), st.integers(0, 99)),
    lambda parts: st.one_of(
        st.builds(lambda f, g: lambda y: f(g(y)), parts, parts),
        st.builds(lambda f, g: lambda y: f(y) * g(y), parts, parts),
        st.builds(lambda f, g: lambda y: lax.cond(y[3] > 0, f, g, y), parts, parts),
        st.builds(lambda f: lambda y: lax.fori_loop(0, 2, lambda _, v: f(v), y), parts),
        st.builds(lambda f: lambda y: jax.vmap(f)(jnp.stack([y, y[::-1]]))[1], parts),
    ),
    max_leaves=3,
)


@pytest.mark.slow
@settings(max_examples=30)
@given(RESIDUALS)
def test_no_random_residual_has_a_nonzero_outside_its_pattern(residual):
    assert not (nonzeros(residual, points=8) & ~sparsity(residual, Y).toarray()).any()


@pytest.mark.parametrize("zero", [0.0, np.zeros(3), jnp.zeros(3)])
def test_a_coefficient_that_is_zero_today_stays_in_the_pattern(zero):
    assert sparsity(lambda y: zero * y, np.zeros(3)).nnz == 3
    assert sparsity(lambda y: jnp.where(jnp.greater(zero, 0), y, 0), np.zeros(3)).nnz == 3
    assert sparsity(lambda y: y[jnp.floor(zero).astype(int)].sum(), np.zeros(3)).nnz == 3


def test_a_straight_through_rule_is_respected():
    rounded = jax.custom_jvp(lambda y: jnp.round(y))
    rounded.defjvp(lambda primals, tangents: (rounded(*primals), tangents[0][::-1]))
    assert sparsity(jnp.round, Y).nnz == 0
    np.testing.assert_array_equal(sparsity(rounded, Y).toarray(), np.eye(SIZE)[::-1])


@pytest.mark.parametrize(
    "wrap",
    [lambda f: f, jax.jit, lambda f: lambda y: lax.map(f, y.reshape(2, 6))],
    ids=["plain", "jit", "map"],
)
def test_a_reverse_rule_gives_the_pattern(wrap):
    @jax.custom_vjp
    def pair(a, b):
        return a * b, a

    pair.defvjp(
        lambda a, b: (pair(a, b), (a, b)),
        lambda saved, bars: (jnp.roll(bars[0], 1) * saved[1] + bars[1], jnp.cumsum(bars[0])),
    )
    fn = wrap(lambda y: jnp.concatenate(pair(y[::2], y[1::2] * y[0])))
    np.testing.assert_array_equal(sparsity(fn, Y).toarray(), nonzeros(fn, mode=jax.jacrev))


def test_a_reverse_rule_that_cannot_be_traced_is_dense():
    opaque = jax.custom_vjp(lambda y: 2 * y)
    opaque.defvjp(lambda y: (2 * y, None), lambda _, bar: (2 * np.asarray(bar),))
    assert sparsity(opaque, Y).toarray().all()


def test_an_unknown_primitive_is_dense_in_its_own_operands():
    mystery = core.Primitive("mystery")
    mystery.def_abstract_eval(lambda aval: aval)
    ad.defjvp(mystery, lambda tangent, _: mystery.bind(tangent))
    pattern = sparsity(lambda y: jnp.append(mystery.bind(y[:2]), y[2]), np.zeros(3))
    np.testing.assert_array_equal(pattern.toarray(), [[1, 1, 0], [1, 1, 0], [0, 0, 1]])


def test_dependence_through_a_mutable_reference_is_not_lost():
    def fn(y):
        reference = jax.new_ref(y)
        reference[0] = y[5]
        return reference[...]

    assert sparsity(fn, Y)[0, 5]


def test_loops_too_long_to_unroll_keep_their_blocks():
    def fn(y):
        step = lambda c, x: (jnp.roll(c, 1, 1) * x, None)  # noqa: E731
        return lax.scan(step, y.reshape(3, 4), np.ones(10**5))[0]

    np.testing.assert_array_equal(sparsity(fn, Y).toarray(), np.kron(np.eye(3), np.ones((4, 4))))


def test_a_long_scan_covers_what_its_inputs_and_carry_reach():
    fn = lambda y: lax.scan(lambda c, x: (c + x, c), y[0], jnp.tile(y[1:3], 10**4))[1][-1]  # noqa: E731
    np.testing.assert_array_equal(sparsity(fn, Y).toarray(), nonzeros(fn))


def test_a_carry_that_keeps_growing_is_covered():
    def fn(y):
        return lax.while_loop(lambda v: v[0] < 1, lambda v: jnp.roll(v, 1), y)

    assert sparsity(fn, np.zeros(100)).toarray().all()
