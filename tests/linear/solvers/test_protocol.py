"""Users' own linear solvers: objects that follow the protocol, and plain functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problems import Cubic, assert_close, fails, matrix, name_of, planted
from support import opaque

import implicit_jax as ij

BUILT_IN = [ij.Sparse(), ij.CG(preconditioner=lambda v: v / 9)]


class Inverse:
    def __init__(self, transposes=True):
        self.transposes, self.factored = transposes, []

    def factor(self, operator):
        jax.debug.callback(lambda: self.factored.append(True))
        zero = jnp.zeros(operator.like.shape, operator.like.dtype)
        return {"inverse": jnp.linalg.inv(jax.jacfwd(operator.matvec)(zero))}

    def solve(self, operator, factors, b, *, transpose):
        return b @ factors["inverse"] if transpose and self.transposes else factors["inverse"] @ b


class Refined:
    """One step of iterative refinement around another solver."""

    def __init__(self, inner):
        self.inner = inner

    def factor(self, operator):
        return self.inner.factor(operator)

    def solve(self, operator, factors, b, *, transpose):
        x = self.inner.solve(operator, factors, b, transpose=transpose)
        left = b - (operator.rmatvec if transpose else operator.matvec)(x)
        return x + self.inner.solve(operator, factors, left, transpose=transpose)


def test_the_built_in_solvers_follow_the_protocol():
    solvers = [*BUILT_IN, ij.Auto(), ij.Dense(), ij.Cholesky(), ij.GMRES(), ij.LeastSquares()]
    assert all(isinstance(solver, ij.LinearSolver) for solver in solvers)


@pytest.mark.slow
def test_a_users_solver_factors_once_for_a_second_derivative():
    solver = Inverse()
    Cubic(matrix("general")).check(linear_solver=solver)
    jax.effects_barrier()
    assert len(solver.factored) == 1


@pytest.mark.slow
def test_a_solver_that_forgets_the_transpose_fails():
    with fails("did not converge"):
        Cubic(matrix("general")).check("reverse", linear_solver=Inverse(transposes=False))


@pytest.mark.slow(but=["CG"])
@pytest.mark.parametrize("inner", BUILT_IN, ids=name_of)
def test_a_users_solver_can_delegate(inner):
    Cubic(matrix("symmetric", 36)).check("reverse", linear_solver=Refined(inner), root_tol=None)


@pytest.mark.slow
def test_a_callable_need_not_be_differentiable():
    def on_host(matvec, b):
        return opaque(lambda b, a: np.linalg.solve(a, b))(b, jax.jacfwd(matvec)(b))

    Cubic(matrix("general")).check(linear_solver=on_host)


def test_a_callable_sees_pytrees_like_y_and_may_close_over_tracers():
    @jax.jit
    def gradient(damping):
        def richardson(matvec, b):
            def step(_, x):
                return jax.tree.map(lambda x, b, ax: x + damping * (b - ax), x, b, matvec(x))

            assert b.keys() == {"u", "v"}
            return jax.lax.fori_loop(0, 60, step, b)

        solve = planted(
            lambda y, p: (2 * y["u"] + y["v"] - p, 3 * y["v"] - p), linear_solver=richardson
        )
        return jax.grad(lambda p: solve({"u": 1.0, "v": 1.0}, p)["u"])(3.0)

    assert_close(gradient(0.4), 1 / 3)


def test_a_callable_that_returns_a_status_is_told_to_drop_it():
    with pytest.raises(ValueError, match=r"\(x, info\)"):
        Cubic(matrix("general")).check("reverse", linear_solver=jax.scipy.sparse.linalg.gmres)


@pytest.mark.slow
@pytest.mark.parametrize("overrides", [False, True])
def test_a_subclass_may_have_a_preconditioner_that_closes_over_an_array(overrides):
    class Mine(ij.GMRES):
        if overrides:

            def factor(self, operator):
                return super().factor(operator)

    scale = jnp.full(24, 0.25)
    solver = Mine(preconditioner=lambda v: scale * v)
    Cubic(matrix("general")).check("reverse", linear_solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("a", [[[1.0, 2], [0, 1], [1, 3]], [[1.0, 2], [3, 6]]])
def test_an_empty_subclass_of_least_squares_takes_any_consistent_system(a):
    class Mine(ij.LeastSquares):
        pass

    a = np.array(a)
    b = a @ np.array([1.0, -3.0])
    solve = planted(lambda y, t: a @ y - t * b, linear_solver=Mine())
    assert_close(jax.jacrev(solve, 1)(np.zeros(2), 0.0), np.linalg.pinv(a) @ b)
