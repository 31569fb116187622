"""The public face of a linear solver: the protocol, and the base of the built-in ones."""

import abc
import dataclasses
import numbers
from typing import Any, ClassVar, Protocol, runtime_checkable

import jax

from implicit_jax._linear.algebra import Operator, Structure
from implicit_jax._linear.method import Choice
from implicit_jax._linear.solve import checked_solve


class LinearOperator:
    """The Jacobian `A = ∂r/∂y` at the root, as a `LinearSolver` receives it.

    It maps pytrees like `y` to pytrees like `y`, whatever the residual's own structure. For a
    complex `y` it is linear over the reals, and its transpose is the adjoint `Aᴴ`.
    The library makes these.

    Example:
        >>> import jax, implicit_jax as ij
        >>> class Division:
        ...     def factor(self, operator):
        ...         return operator.matvec(1.0)
        ...
        ...     def solve(self, operator, factors, b, *, transpose):
        ...         return b / factors
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=Division())
        >>> print(f"{jax.grad(solve, argnums=1)(0.0, 2.0):.4f}")
        0.2500
    """

    def __init__(self, operator: Operator, structure: Structure) -> None:
        self._operator = operator
        self._structure = structure
        # Linearise now, since the products will be called from inside the solver's loops.
        self._products = [
            operator.product(t) if operator.supports(t) else None for t in (False, True)
        ]

    @property
    def like(self) -> Any:
        """A pytree of `jax.ShapeDtypeStruct` like `y`."""
        space = self._operator.domain
        return space.treedef.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in space.avals)

    def matvec(self, x: Any) -> Any:
        """`Ax`."""
        return self._apply(x, False)

    def rmatvec(self, x: Any) -> Any:
        """`Aᵀx`."""
        return self._apply(x, True)

    def _apply(self, x: Any, transpose: bool) -> Any:
        space = self._operator.domain
        product = self._products[transpose] or self._operator.product(transpose)
        return space.to_tree(product(space.pack(jax.tree.leaves(x))))


@runtime_checkable
class LinearSolver(Protocol):
    """Solves `Ax = b` and `Aᵀx = b`: factor once, then solve any number of times.

    Both methods are traced by JAX, and neither is differentiated. Iterative refinement may call
    `solve` several times for one `b`, and must reach a true residual of `1e-4 ‖b‖`. Under
    `on_failure="ignore"` it is called once. The built-in solvers have the same two methods, so a
    solver of your own can hand work to one of them.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> class QR:
        ...     def factor(self, operator):
        ...         zero = jnp.zeros(operator.like.shape, operator.like.dtype)
        ...         return jnp.linalg.qr(jax.jacfwd(operator.matvec)(zero))
        ...
        ...     def solve(self, operator, factors, b, *, transpose):
        ...         q, r = factors
        ...         if transpose:
        ...             return q @ jax.scipy.linalg.solve_triangular(r, b, trans="T")
        ...         return jax.scipy.linalg.solve_triangular(r, q.T @ b)
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=QR())
        >>> print(jax.grad(lambda x: solve(jnp.ones(2), x).sum())(2.0).round(4))
        0.5
    """

    def factor(self, operator: LinearOperator) -> Any:
        """Return a pytree with whatever all solves share. It may be `None`."""
        ...

    def solve(self, operator: LinearOperator, factors: Any, b: Any, *, transpose: bool) -> Any:
        """Return `x`, a pytree like `y`, with `Ax = b`, or with `Aᵀx = b` if `transpose`."""
        ...


class BuiltIn(abc.ABC):
    """A solver's options. `_choose` turns them into a `Method` that fits one problem."""

    # Whether the numbers of equations and of unknowns may differ.
    _accepts_rectangular: ClassVar[bool] = False
    # Whether the size of `y` may be symbolic, as `jax.export` allows.
    _accepts_symbolic: ClassVar[bool] = False

    @abc.abstractmethod
    def _choose(self, structure: Structure) -> Choice: ...

    def _detects(self, size: int) -> bool:
        """Whether `_choose` may ask for the pattern of a system of this size."""
        return False

    def factor(self, operator: LinearOperator) -> Any:
        """See `LinearSolver.factor`."""
        method = self._choose(operator._structure).method
        return method.factor(self._preconditioned(operator)).for_solves()

    def solve(self, operator: LinearOperator, factors: Any, b: Any, *, transpose: bool) -> Any:
        """See `LinearSolver.solve`."""
        method, space = self._choose(operator._structure).method, operator._operator.domain
        vector = space.pack(jax.tree.leaves(b))
        return space.to_tree(
            checked_solve(method, self._preconditioned(operator), factors, vector, transpose)[0]
        )

    def _preconditioned(self, operator: LinearOperator) -> Operator:
        given, space = getattr(self, "preconditioner", None), operator._operator.domain
        if given is None:
            return operator._operator
        return dataclasses.replace(
            operator._operator,
            preconditioner=lambda v: space.from_tree(given(space.to_tree(v)), "The preconditioner"),
        )


def require_count(name: str, value: Any) -> None:
    """Raise unless the option is `None` or a positive integer."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a positive Python int, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")


def require_tolerance(name: str, value: Any) -> None:
    """Raise unless the option is `None` or a positive number."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive Python float, not {value!r}.")
    if not float(value) > 0:
        raise ValueError(f"{name} must be greater than zero, not {value}.")


def require_rtol(rtol: Any) -> None:
    require_tolerance("rtol", rtol)
    if rtol is not None and rtol >= 0.5:
        raise ValueError(f"rtol={rtol} would accept any answer. Use a value below 0.5.")


def as_built_in(solver: Any) -> BuiltIn | None:
    """The built-in solver that `solver` amounts to, unless it has its own `factor` or `solve`."""
    if not isinstance(solver, BuiltIn):
        return None
    methods = (getattr(each, "__func__", None) for each in (solver.factor, solver.solve))
    if tuple(methods) != (BuiltIn.factor, BuiltIn.solve):
        return None
    base: Any = next(c for c in type(solver).__mro__ if c.__module__.startswith("implicit_jax."))
    if base is type(solver):
        return solver
    # A subclass may hold anything, so only the base's options go into the key of compiled code.
    return base(**{each.name: getattr(solver, each.name) for each in dataclasses.fields(base)})


def accepts_rectangular(solver: Any) -> bool:
    built_in = as_built_in(solver)
    return built_in is not None and built_in._accepts_rectangular
