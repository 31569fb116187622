"""SciPy and NumPy solvers work under every transformation."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from core_problems import (
    DIODE_JACOBIAN,
    DIODE_RESISTORS,
    DIODE_VOLTAGES,
    assert_close,
    cubic,
    cubic_root,
    diode,
)
from jax import lax

import implicit_jax as ij


@ij.implicit_root(cubic, external=True)
def brent(y0, x):
    return scipy.optimize.brentq(cubic, -10, 10, args=(x,), xtol=1e-15)


@pytest.mark.slow(but=["eager-vjp-jacrev"])
@pytest.mark.parametrize(
    ("rule", "mode"), [("jvp", jax.jacfwd), ("jvp", jax.jacrev), ("vjp", jax.jacrev)]
)
def test_scipy_solves_the_diode_circuit(rule, mode, maybe_jit):
    @ij.implicit_root(diode, external=True, rule=rule)
    def solve(v0, resistors):
        return scipy.optimize.root(jax.jit(diode), v0, args=(resistors,), tol=1e-13).x

    both = mode(lambda r: (solve(np.array([9.0, 0.7]), r),) * 2, has_aux=True)
    jacobian, voltages = maybe_jit(both)(DIODE_RESISTORS)
    assert_close(voltages, DIODE_VOLTAGES)
    assert_close(jacobian, DIODE_JACOBIAN, atol=0)


@pytest.mark.slow
def test_brentq_has_batched_hessians(maybe_jit):
    xs = jnp.array([-1.0, 2.0, 5.0])
    found = maybe_jit(jax.vmap(jax.hessian(lambda x: brent(0.0, x))))(xs)
    assert_close(found, jax.jit(jax.vmap(jax.hessian(cubic_root())))(xs))


@pytest.mark.slow
def test_fsolve_steps_in_a_scan(maybe_jit):
    def residual(y, previous, k):
        return y * (1 + k) - previous

    @ij.implicit_root(residual, external=True)
    def step(y0, *args):
        return scipy.optimize.fsolve(residual, y0, args=args)

    def final(k):
        return lax.scan(lambda y, _: (step(y, y, k), None), jnp.ones(1), length=5)[0][0]

    assert_close(maybe_jit(jax.value_and_grad(jax.grad(final)))(1.0), (-5 / 2**6, 30 / 2**7))


def test_result_like_describes_aux_and_frees_the_guess(maybe_jit):
    like = (jax.ShapeDtypeStruct((), float), {"steps": 0, "ok": False})

    @ij.implicit_root(cubic, external=True, has_aux=True, result_like=like)
    def solve(bracket, x, *, method):
        assert isinstance(x, np.ndarray)
        found = scipy.optimize.root_scalar(cubic, (x,), method, bracket)
        return found.root, {"steps": found.iterations, "ok": found.converged}

    slope, aux = maybe_jit(jax.grad(lambda x: solve((0, 3), x, method="brentq"), has_aux=True))(2.0)
    assert_close(slope, 0.25)
    assert aux["ok"] and aux["steps"] > 0


@pytest.mark.slow(but=["eager"])
def test_a_solver_that_writes_in_place_changes_nothing_of_the_users(maybe_jit):
    @ij.implicit_root(lambda y, x: y - 2 * x, external=True)
    def solve(y0, x):
        x *= 2
        y0[:] = x
        return y0

    guess, x = np.zeros(2), np.ones(2)
    assert_close(maybe_jit(jax.jacrev(lambda x: solve(guess, x)))(x), 2 * np.eye(2))
    assert_close([guess, x], [[0, 0], [1, 1]])


def refuse(y0, x):
    raise ArithmeticError("no bracket here")


@pytest.mark.slow(but=["jit-<lambda>-shape \\\\(3,\\\\).*result_like"])
@pytest.mark.parametrize(
    ("solver", "words"),
    [(refuse, "no bracket here"), (lambda y0, x: np.ones(3), r"shape \(3,\).*result_like")],
)
def test_a_solvers_fault_reaches_the_user_and_the_process_lives(solver, words, maybe_jit):
    solve = ij.implicit_root(cubic, external=True)(solver)
    with pytest.raises((ArithmeticError, ValueError, RuntimeError), match=words):
        jax.block_until_ready(maybe_jit(jax.grad(solve, 1))(0.0, 2.0))
    assert_close(maybe_jit(brent)(0.0, 2.0), 1.0)


def test_a_solver_that_closes_over_a_tracer_is_told_to_take_it_as_an_argument(maybe_jit):
    def root(x):
        solver = ij.implicit_root(lambda y: y - 2 * x, external=True)(lambda y0: float(2 * x))
        return solver(0.0)

    with pytest.raises((TypeError, RuntimeError), match="as an argument"):
        jax.block_until_ready(maybe_jit(jax.grad(root))(1.0))


def test_shapes_that_the_guess_does_not_give_are_asked_for():
    with pytest.raises(ValueError, match="result_like"):
        brent(None, 2.0)
    with pytest.raises(TypeError, match=r"1\.0 for 1"):
        brent(0, 2.0)


@pytest.mark.parametrize("external", [False, True])
@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
def test_scipy_calling_a_residual_that_captures_a_tracer_is_told_the_fix(transform, external):
    def total(gain):
        def residual(y, x):
            return gain * y - x

        solve = ij.implicit_root(residual, external=external)(
            lambda y0, x: scipy.optimize.root(residual, y0, args=(x,)).x
        )
        return solve(jnp.ones(2), jnp.ones(2)).sum()

    fix = "Pass that value as an argument|give it such values as arguments"
    with pytest.raises((TypeError, jax.errors.JaxRuntimeError), match=fix):
        jax.block_until_ready(transform(total)(2.0))


@pytest.mark.parametrize("external", [False, True])
def test_a_named_tuple_of_the_root_and_its_aux_keeps_its_type(external, maybe_jit):
    Result = collections.namedtuple("Result", ["x", "steps"])
    options = {"external": True, "result_like": Result(0.0, 0)} if external else {}
    solve = ij.implicit_root(lambda y, x: y**3 - x, has_aux=True, **options)(
        lambda y0, x: Result(x ** (1 / 3), 3)
    )
    result = maybe_jit(solve)(0.0, 8.0)
    assert type(result) is Result and result.steps == 3
    assert_close(result.x, 2)
