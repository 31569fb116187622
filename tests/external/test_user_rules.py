"""A user's `jacobian`, `jvp` or `vjp` is read as it was meant, or refused."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import implicit_jax as ij

M = np.array([[2.0, 0.5], [-1.0, 3.0]])
X = np.array([0.4, -1.3])


def assert_same_derivatives(fn, args, argnums=0, result_like=None, **rules):
    f = ij.external_function(fn, result_like=result_like, **rules)
    for mode in (jax.jacfwd, jax.jacrev):
        chex.assert_trees_all_close(mode(f, argnums)(*args), mode(fn, argnums)(*args), rtol=1e-12)


@pytest.mark.parametrize(
    "rule",
    [
        {"jacobian": lambda x: M},
        {"jacobian": lambda x: (M,)},
        {"jacobian": lambda x: M.tolist()},
        {"jacobian": lambda x: scipy.sparse.coo_matrix(M)},
        {"jvp": lambda x, v: M @ v},
        {"jvp": lambda primals, tangents: M @ tangents[0]},
        {"jvp": lambda primals, tangents: (M @ primals[0], M @ tangents[0])},
        {"vjp": lambda x, g: g @ M},
        {"vjp": lambda primals, g: (g @ M,)},
    ],
)
def test_forms_for_one_argument(rule):
    assert_same_derivatives(lambda x: M @ x, (X,), **rule)


def scaled(x, p):
    return p * (M @ x)


@pytest.mark.parametrize(
    "rule",
    [
        {"jacobian": lambda x, p: (p * M, M @ x)},
        {"jacobian": lambda x, p: [p * M, (M @ x)[:, None]]},
        {"jvp": lambda x, p, dx, dp: p * M @ dx + dp * M @ x},
        {"jvp": lambda a, t: a[1] * M @ t[0] + t[1] * M @ a[0]},
        {"vjp": lambda x, p, g: (p * g @ M, g @ M @ x)},
        {"vjp": lambda a, g: (a[1] * g @ M, g @ M @ a[0])},
    ],
)
def test_forms_for_two_arguments(rule):
    assert_same_derivatives(scaled, (X, 1.5), (0, 1), **rule)
    assert_same_derivatives(scaled, (X, 1.5), 0, **rule)


@pytest.mark.parametrize("jacobian", [lambda x, p: p * M, lambda x, p: (p * M, None)])
def test_a_jacobian_may_leave_out_what_is_not_differentiated(jacobian):
    assert_same_derivatives(scaled, (X, 1.5), jacobian=jacobian)
    with pytest.raises(ValueError, match="for each positional argument"):
        jax.jacfwd(ij.external_function(scaled, jacobian=jacobian), 1)(X, 1.5)


def test_a_jacobian_of_pytrees_is_one_matrix_or_nested_blocks():
    def fn(x):
        return {"a": M @ x["u"] * x["v"], "b": x["u"] @ x["u"]}

    def flat(x):
        return np.block([[x["v"] * M, (M @ x["u"])[:, None]], [2 * x["u"], 0]])

    x = {"u": X, "v": 1.5}
    for jacobian in (flat, jax.jacobian(fn)):
        assert_same_derivatives(fn, (x,), result_like=fn(x), jacobian=jacobian)


def test_blocks_that_could_be_nested_either_way_are_refused():
    def fn(x, p):
        return x * p, x - p

    f = ij.external_function(fn, result_like=(0.0, 0.0), jacobian=jax.jacobian(fn, (0, 1)))
    with pytest.raises(ValueError, match="a row per entry"):
        jax.jacfwd(f)(2.0, 3.0)


@pytest.mark.parametrize(
    "rule",
    [
        {"jacobian": lambda z: np.diag(2 * z)},
        {"jvp": lambda z, v: 2 * z * v},
        {"vjp": lambda z, g: 2 * z * g},
    ],
)
def test_complex_rules_follow_the_convention_of_jax(rule):
    z, v = X + 1j, X[::-1] - 2j
    found, expected = (
        (jax.jvp(f, (z,), (v,)), jax.vjp(f, z)[1](v))
        for f in (ij.external_function(np.square, **rule), jnp.square)
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-12)


def test_a_jacobian_is_evaluated_once_for_all_directions():
    calls = []
    f = ij.external_function(lambda x: M @ x, jacobian=lambda x: calls.append(x) or M)
    np.testing.assert_array_equal(jax.jit(jax.jacrev(f))(X), M)
    assert len(calls) == 1


@pytest.mark.parametrize(
    "rule",
    [{"jacobian": lambda x: scipy.sparse.diags(np.cos(x))}, {"vjp": lambda x, g: np.cos(x) * g}],
)
def test_large_functions_form_no_dense_jacobian(rule):
    x = np.linspace(0, 1, 10**6)
    f = ij.external_function(np.sin, **rule)
    np.testing.assert_array_equal(jax.grad(lambda x: f(x).sum())(x), np.cos(x))


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"jvp": lambda x, p, dx: dx}, "does not fit"),
        ({"jvp": lambda x, dx, p, dp: dx}, "in other places"),
        ({"vjp": lambda g, x, p: g}, "in other places"),
        ({"jvp": lambda x, p, dx, dp: dp}, "the result's tangent"),
        ({"vjp": lambda x, p, g: (p, g)}, "shaped like it"),
        ({"jacobian": lambda x, p: np.ones(2)}, "a row per entry"),
    ],
)
def test_rules_that_do_not_fit_are_refused(rule, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jax.jacfwd(ij.external_function(scaled, **rule))(X, 1.5)


def test_keywords_reach_a_rule_but_are_not_differentiated_by_it():
    f = ij.external_function(scaled, jacobian=lambda x, p: p * M)
    np.testing.assert_array_equal(jax.jacfwd(f)(X, p=2.0), 2 * M)
    with pytest.raises(TypeError, match="by position"):
        jax.jacfwd(lambda p: f(X, p=p))(2.0)
