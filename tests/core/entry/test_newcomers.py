"""A newcomer's mistakes, each of which gets a message that leads to the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg

import implicit_jax as ij

Y, X = np.zeros(2), np.array([2.0, 10.0])


def residual(y, x, scale=1.0):
    return y**3 + y - scale * x


def distance(y, x):
    return ((y - x) ** 2).sum()


def solver(y0, x):
    return scipy.optimize.fsolve(residual, y0, args=(x,))


def whole_result(y0, x):
    return scipy.optimize.root(residual, y0, args=(x,))


def gradient(solve, y0=Y, x=X):
    return jax.grad(lambda x: solve(y0, x).sum())(x)


root, external = ij.implicit_root(residual), ij.implicit_root(residual, external=True)
newton = ij.newton(residual)

MISTAKES = {
    "above the solver": lambda: ij.implicit_root(solver)(Y, x=X),
    "with parentheses": lambda: ij.implicit_eig(jnp.linalg.eigh),
    "first argument is y0": lambda: root(solver)(X),
    "with y0 first": lambda: newton(X),
    "full shape of the root": lambda: newton(0.0, X),
    "has_aux=True": lambda: root(lambda y0, x: (y0, 0.5))(Y, X),
    "make it an array": lambda: newton([0.0, 0.0], X),
    "Write it with jax.numpy": lambda: ij.newton(lambda y, x: np.exp(y) - x)(Y, X),
    "The objective": lambda: ij.implicit_minimum(lambda y, x: np.exp(y).sum())(solver)(Y, X),
    "pass external=True": lambda: jax.jit(root(solver))(Y, X),
    r"write Dense\(\)": lambda: ij.newton(residual, linear_solver=ij.Dense),
    "such as result.x": lambda: external(whole_result)(Y, X),
    "keyword 'scael'": lambda: newton(Y, X, scael=2.0),
    "tol go to ij.newton": lambda: newton(Y, X, tol=1e-3),
    "use ij.implicit_root": lambda: newton(solver),
    "list of pairs": lambda: ij.implicit_minimum(distance, bounds=[(0, 1)]),
    "pass it by position": lambda: ij.implicit_eig()(scipy.linalg.eigh)(np.eye(2), b=np.eye(2)),
    "give A as a matrix": lambda: ij.implicit_linear(
        scipy.sparse.linalg.aslinearoperator(np.eye(2)), X
    ),
}


@pytest.mark.parametrize("fix", MISTAKES)
def test_a_mistake_is_told_at_once_with_its_fix(fix):
    with pytest.raises((TypeError, ValueError), match=fix):
        MISTAKES[fix]()


def test_a_keyword_may_be_for_the_jacobian_alone():
    solve = ij.newton(lambda y, x: 2 * y - x, jacobian=lambda y, x, slope: slope)
    assert jax.eval_shape(lambda x: solve(0.0, x, slope=2.0), 1.0).shape == ()


def test_swapped_arguments_are_suspected():
    with pytest.raises(ij.ImplicitDiffError, match="with y first"):
        gradient(ij.implicit_root(lambda x, y: residual(y, x), external=True)(solver))


@pytest.mark.slow
def test_finite_differences_in_float32_and_forgotten_bounds_are_suspected():
    @ij.implicit_minimum(distance, external=True)
    def minimise(y0, x):
        return scipy.optimize.minimize(
            lambda y: distance(np.float32(y), x), np.float64(y0), method="L-BFGS-B"
        ).x

    with pytest.raises(ij.ImplicitDiffError, match=r"has bounds.*jax_enable_x64"):
        gradient(minimise, np.ones(2, np.float32), np.float32(X))
