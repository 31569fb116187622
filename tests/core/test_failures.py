"""A derivative is right, or it is reported as the policy says."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import accept, assert_close, root_of

import implicit_jax as ij

RULES_AND_MODES = [("jvp", jax.jacfwd), ("jvp", jax.jacrev), ("vjp", jax.jacrev)]
rules_and_modes = pytest.mark.parametrize(("rule", "mode"), RULES_AND_MODES)


def square(y, p):
    return y**2 - p


def clipping(matvec, b):
    """Right for a slope of four. At any other it gives up, and returns zero."""
    return jnp.where(matvec(b) == 4 * b, b / 4, 0)


# The linear solver, the guess, the argument, and the derivative as computed.
CAUSES = {
    "not a root": (None, 5.0, 9.0, 0.1),
    "singular": (None, 0.0, 0.0, np.inf),
    "did not converge": (clipping, 3.0, 9.0, 0),
    "not finite": (None, np.nan, -1.0, np.nan),
}


@pytest.mark.slow(
    but=[
        "eager-raise-jvp-jacfwd",
        "eager-warn-vjp-jacrev",
        "eager-nan-jvp-jacfwd",
        "jit-raise-jvp-jacrev",
        "jit-nan-vjp-jacrev",
        "jit-ignore-jvp-jacfwd",
        "jit-ignore-jvp-jacrev",
        "jit-ignore-vjp-jacrev",
    ]
)
@rules_and_modes
@pytest.mark.parametrize("policy", ["raise", "warn", "nan", "ignore"])
def test_each_cause_follows_the_policy(policy, rule, mode, maybe_jit):
    slopes = {
        solver: maybe_jit(
            mode(accept(square, on_failure=policy, rule=rule, linear_solver=solver or ij.Auto()), 1)
        )
        for solver in (None, clipping)
    }
    for words, (solver, y, p, computed) in CAUSES.items():
        slope = slopes[solver]
        if policy == "raise":
            error = jax.errors.JaxRuntimeError if maybe_jit is jax.jit else ij.ImplicitDiffError
            with pytest.raises(error, match=words):
                jax.block_until_ready(slope(y, p))
        elif policy == "warn":
            with pytest.warns(ij.ImplicitDiffWarning, match=words):
                assert_close(slope(y, p), computed)
        else:
            assert_close(slope(y, p), np.nan if policy == "nan" else computed)
    for slope in slopes.values():
        assert_close(slope(2.0, 4.0), 0.25)


@pytest.mark.slow
def test_one_newton_step_is_not_a_root_and_the_message_says_by_how_much():
    def one_step(**options):
        solve = ij.implicit_root(square, **options)(lambda y0, p: y0 - square(y0, p) / (2 * y0))
        return jax.grad(solve, 1)(1.0, 9.0)

    with pytest.raises(ij.ImplicitDiffError, match=r"not a root.* 0\.267 .*root_tol"):
        one_step()
    assert_close([one_step(root_tol=0.3), one_step(root_tol=None)], [1 / 6.8, 0.1])


def test_a_plain_call_is_not_checked(maybe_jit):
    assert maybe_jit(accept(square))(5.0, 9.0) == 5


@pytest.mark.slow(but=["jit-double root-jvp-jacfwd"])
@rules_and_modes
@pytest.mark.parametrize(
    ("residual", "y"),
    [
        (lambda y, p: (y - p) ** 2, 1.0),
        (lambda y, p: jnp.stack([-p * y[0] + 3 * y[1], p * y[0] - 3 * y[1]]), np.array([3.0, 1])),
    ],
    ids=["double root", "steady state"],
)
def test_a_singular_jacobian_fails_even_where_the_right_side_is_in_its_range(
    residual, y, rule, mode, maybe_jit
):
    with pytest.raises(RuntimeError, match="singular"):
        jax.block_until_ready(maybe_jit(mode(accept(residual, rule=rule), 1))(y, 1.0))


@pytest.mark.slow(but=["jit-jvp-jacfwd"])
@rules_and_modes
def test_nan_marks_only_the_failed_members(rule, mode, maybe_jit):
    solve = root_of(square, jnp.sqrt, rule=rule, on_failure="nan")
    slopes = maybe_jit(jax.vmap(mode(solve)))(jnp.array([4.0, -1.0, 9.0]))
    assert_close(slopes, [0.25, np.nan, 1 / 6])


@pytest.mark.slow(but=["vjp-jacrev"])
@rules_and_modes
def test_vmap_outside_jit_raises_the_librarys_error_and_counts_members(rule, mode):
    with pytest.raises(ij.ImplicitDiffError, match=r"not finite.* 1 of 3 "):
        jax.vmap(mode(root_of(square, jnp.sqrt, rule=rule)))(jnp.array([4.0, -1.0, 9.0]))


@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_reverse_mode_fails_in_the_backward_pass_unless_the_cotangent_is_zero(rule):
    pull = jax.vjp(lambda p: accept(square, rule=rule)(5.0, p), 9.0)[1]
    assert pull(0.0) == (0.0,)
    with pytest.raises(ij.ImplicitDiffError, match="not a root"):
        pull(1.0)


def shared_square(y, p, shared):
    return shared * y**2 - jnp.sqrt(p * shared**4)


# Healthy; no root, with NaN in B; singular, with infinity in B; not a root; healthy.
GUESSES = np.array([2.0, np.nan, 0.0, 7.0, 4.0])
TARGETS = np.array([4.0, -1.0, 0.0, 4.0, 64.0])
HEALTHY = np.array([True, False, False, False, True])


@pytest.mark.slow(but=["jit-nan-jvp"])
@pytest.mark.parametrize(
    ("policy", "rule"), [("raise", "jvp"), ("raise", "vjp"), ("warn", "jvp"), ("nan", "jvp")]
)
def test_failed_members_that_the_loss_masks_out_do_no_harm(policy, rule, maybe_jit):
    solve = jax.vmap(accept(shared_square, rule=rule, on_failure=policy), (0, 0, None))

    def loss(p, shared):
        return jnp.where(HEALTHY, solve(GUESSES, p, shared), 0).sum()

    # "warn" promises the derivative as computed, so it leaves an infinite B as it is.
    targets = np.where(TARGETS == 0, 1, TARGETS) if policy == "warn" else TARGETS
    by_p, by_shared = maybe_jit(jax.grad(loss, (0, 1)))(targets, 2.0)
    assert_close(by_p, [1 / 8, 0, 0, 0, 1 / 64])
    assert_close(by_shared, 6 / 4)


@pytest.mark.slow(but=["jvp-grad-grad"])
@pytest.mark.parametrize(
    ("rule", "outer", "inner"),
    [
        *(("jvp", *modes) for modes in itertools.product([jax.jacfwd, jax.grad], repeat=2)),
        ("vjp", jax.grad, jax.grad),
    ],
)
def test_nan_marks_second_derivatives_too(rule, outer, inner):
    solve = accept(lambda y, p: y - p**3, rule=rule, on_failure="nan")
    second = jax.jit(jax.vmap(outer(inner(solve, 1), 1)))
    assert_close(second(jnp.array([8.0, 5.0, jnp.nan]), jnp.full(3, 2.0)), [12, np.nan, np.nan])


@pytest.mark.slow
def test_a_failure_in_a_branch_that_is_not_taken_is_not_reported():
    def guarded(p):
        return jax.lax.cond(p > 0, root_of(square, jnp.sqrt), lambda p: 3 * p, p)

    assert_close(jax.jit(jax.vmap(jax.grad(guarded)))(jnp.array([4.0, -1.0])), [0.25, 3])


@pytest.mark.slow
def test_a_failure_in_one_step_of_a_scan_is_reported():
    def total(ps):
        return jax.lax.map(lambda p: accept(square)(2.0, p), ps).sum()

    with pytest.raises(RuntimeError, match="not a root"):
        jax.block_until_ready(jax.grad(total)(jnp.array([4.0, 9.0, 4.0])))


@pytest.mark.slow(but=["vjp-jacrev"])
@rules_and_modes
def test_a_wrong_jacobian_is_refined_away_or_caught(rule, mode):
    assert_close(mode(accept(square, jacobian=lambda y, p: y, rule=rule), 1)(2.0, 4.0), 0.25)
    turned = accept(
        lambda y, p: y[::-1] * np.array([1, -1]) - p, jacobian=lambda y, p: np.eye(2), rule=rule
    )
    with pytest.raises(ij.ImplicitDiffError, match=r"did not converge.*jacobian="):
        mode(turned, 1)(np.zeros(2), np.zeros(2))


@pytest.mark.slow(but=["ignore"])
@pytest.mark.parametrize("policy", ["nan", "ignore"])
def test_quiet_policies_can_be_exported(policy):
    slope = jax.jit(jax.grad(ij.newton(square, on_failure=policy), 1))
    assert "callback" not in slope.lower(1.0, 4.0).as_text()
    assert_close(jax.export.export(slope)(1.0, 4.0).call(1.0, 4.0), 0.25)


def test_a_warning_may_be_turned_into_an_error():
    with warnings.catch_warnings(action="error"), pytest.raises(ij.ImplicitDiffWarning):
        jax.grad(accept(square, on_failure="warn"), 1)(5.0, 9.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "rule", "mode"),
    [(3, "jvp", jax.jacrev), (6, "jvp", jax.jacfwd), (6, "vjp", jax.jacrev)],
)
def test_odd_units_are_no_failure(size, rule, mode, maybe_jit):
    matrix = np.random.default_rng(0).normal(size=(size, size)) + 4 * np.eye(size)
    inverse, wild, plain = np.linalg.inv(matrix), np.logspace(-12, 12, size), np.ones(size)
    solve = accept(lambda y, x, rows, units: rows * (matrix @ (y / units) - x), rule=rule)
    jacobian = maybe_jit(mode(solve, 1))
    for rows, units in [(wild, plain), (plain, wild), (wild, wild[::-1]), (1e-150 * plain, plain)]:
        found = jacobian(units * (inverse @ plain), plain, rows, units)
        assert_close(found / units[:, None], inverse)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_small_batched_systems_are_pivoted(size, maybe_jit):
    matrices = np.eye(size)[list(itertools.permutations(range(size)))]
    solve = root_of(lambda y, a, x: a @ y - x, lambda a, x: a.T @ x)
    both = jax.vmap(
        lambda a, x: (jax.jacfwd(solve, 1)(a, x), jax.jacrev(solve, 1)(a, x)), (0, None)
    )
    for found in maybe_jit(both)(matrices, np.arange(size) + 1.0):
        assert_close(found, matrices.transpose(0, 2, 1))


@pytest.mark.slow
@pytest.mark.parametrize("order", ["grad of vmap", "vmap of grad", "jvp of vmap"])
def test_a_nan_that_one_member_brings_hides_no_report_on_another(order):
    solve = accept(lambda y, x: y - jnp.sqrt(x))
    weights = np.array([np.nan, 1.0])

    def derivative(xs):
        roots = np.sqrt(xs)
        if order == "jvp of vmap":
            return jax.jvp(lambda xs: jax.vmap(solve)(roots, xs), (xs,), (weights,))[1]
        if order == "grad of vmap":
            return jax.grad(lambda xs: weights @ jax.vmap(solve)(roots, xs))(xs)
        return jax.vmap(jax.grad(lambda x, root, w: w * solve(root, x)))(xs, roots, weights)

    assert_close(derivative(np.array([4.0, 4])), [np.nan, 0.25])
    with pytest.raises(ij.ImplicitDiffError, match="but B, the residual's derivative"):
        derivative(np.array([4.0, 0]))
