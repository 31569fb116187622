"""`f(A) = V f(Λ) Vᴴ`, differentiated by the Daleckii-Krein formulas (Higham, 2008).

They divide by no gap. In the eigenbasis of `A`, for a small change `Δ`,

    f(A + Δ)ᵢⱼ = f(λᵢ) δᵢⱼ + f[λᵢ, λⱼ] Δᵢⱼ + Σₖ f[λᵢ, λₖ, λⱼ] Δᵢₖ Δₖⱼ + ...

The eigenpairs are constants to AD, and each term is plain JAX code in the values that `f` closes
over. The remainder of the series is a primitive whose value is zero, but whose derivative is not.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad

from implicit_jax._base import is_array, own_settings, select, trace
from implicit_jax._base.batching.members import Levels, jvp_over_levels, record_levels
from implicit_jax._base.devices import vary, varying_axes
from implicit_jax._base.programs.jaxprs import new_primitive
from implicit_jax._base.programs.program import Program, Traced, merge
from implicit_jax._core.entry.arguments import explaining_numpy
from implicit_jax._core.entry.options import require_function
from implicit_jax._problems.spectral.divided_differences import (
    first_differences,
    second_differences,
)


class _Site(NamedTuple):
    """The point of expansion: a matrix, its eigenpairs, and the values that `f` closes over."""

    matrix: jax.Array
    eigenvalues: jax.Array
    basis: jax.Array
    constants: Sequence[Any]

    @classmethod
    def of(cls, leaves: Sequence[Any]) -> "_Site":
        return cls(leaves[0], leaves[1], leaves[2], list(leaves[3:]))

    def to_basis(self, matrix: jax.Array) -> jax.Array:
        return self.basis.conj().T @ matrix @ self.basis

    def from_basis(self, matrix: jax.Array) -> jax.Array:
        return self.basis @ matrix @ self.basis.conj().T


@own_settings()
def matrix_function(f: Callable[[Any], Any], A: Any) -> jax.Array:
    """`V f(Λ) Vᴴ` for a Hermitian `A = VΛVᴴ`, differentiable where eigenvalues repeat.

    First and second derivatives, in both modes, are right at every gap down to zero. A higher one
    is right, or raises `NotImplementedError`, with one exception. One that is taken once in `A` and
    twice or more in a parameter of `f` can be wrong where `f` and its slope in that parameter are
    both polynomials, as `x + p x² + p² log(x)` is at `p = 0`.

    Args:
        f: JAX code from one real eigenvalue to a real or complex number. It may close over traced
            values, and is differentiated in those too.
        A: An array of shape `(..., n, n)`. As in `jnp.linalg.eigh`, its Hermitian part is used.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> def corner_of_root(t):
        ...     return ij.matrix_function(jnp.sqrt, jnp.array([[4.0, t], [t, 4.0]]))[0, 1]
        >>> print(f"{jax.grad(corner_of_root)(0.0):.4f}")
        0.2500
    """
    require_function("f", f, "f(eigenvalue)")
    A = _read_matrix(A)
    traced = _trace_function(f, A)
    if (axes := varying_axes([A, *traced.constants])) != varying_axes([A]):
        A = vary(A, axes)
        traced = _trace_function(f, A)
    return _evaluate(traced.program, A, traced.constants)


def _read_matrix(A: Any) -> jax.Array:
    if not (is_array(A) or isinstance(A, (list, tuple))):
        raise TypeError(
            f"matrix_function(f, A) needs a dense array as A, not {type(A).__name__}. Convert a "
            "sparse matrix with .todense()."
        )
    A = jnp.asarray(A)
    if A.ndim < 2 or A.shape[-1] != A.shape[-2] or A.shape[-1] == 0:
        raise ValueError(
            f"A must be a square matrix, or a stack of them, but its shape is {A.shape}."
        )
    return A.astype(jnp.promote_types(jnp.result_type(A, float), jnp.float32))


def _trace_function(f: Callable[[Any], Any], A: jax.Array) -> Traced:
    def checked(x: jax.Array) -> list[jax.Array]:
        y = f(x)
        if not (is_array(y) or isinstance(y, (int, float, complex))) or jnp.ndim(y):
            found = f"shape {y.shape}" if is_array(y) else f"a {type(y).__name__}"
            raise ValueError(
                f"f must map one eigenvalue to one number, but it returned {found}. For several "
                "functions, use jax.vmap around matrix_function."
            )
        return [jnp.asarray(y).astype(jnp.result_type(y, x))]

    level = jax.ShapeDtypeStruct((), jnp.finfo(A.dtype).dtype)
    with explaining_numpy("f is traced by JAX. Write it with jax.numpy and jnp.where."):
        return trace(checked, [jax.typeof(vary(jnp.zeros_like(level), varying_axes([A])))])


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(f: Program, A: jax.Array, constants: list[Any]) -> jax.Array:
    if A.ndim > 2:
        return jax.vmap(lambda each: _evaluate(f, each, constants))(A)
    A, dtype = (A + A.conj().T) / 2, jnp.promote_types(A.dtype, f.out_avals[0].dtype)
    eigenvalues, basis = _eigenpairs_p.bind(lax.stop_gradient(A), count=1, levels=())
    site = _Site(A.astype(dtype), eigenvalues, basis.astype(dtype), constants)
    images = jax.vmap(lambda x: f(constants, [x])[0])(eigenvalues)
    value = (site.basis * images) @ site.basis.conj().T
    return value + _remainder(f, site)


def _first(f: Program, site: _Site, change: jax.Array) -> jax.Array:
    table = first_differences(f, site.constants, site.eigenvalues)
    return site.from_basis(table.values * site.to_basis(change))


def _second(f: Program, site: _Site, one: jax.Array, other: jax.Array) -> jax.Array:
    """The sum over `k` is a loop, so that memory stays at `n²`."""
    one, other = site.to_basis(one), site.to_basis(other)
    first = first_differences(f, site.constants, site.eigenvalues)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_term(total: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        paths = jnp.outer(one[:, k], other[k]) + jnp.outer(other[:, k], one[k])
        table = second_differences(f, site.constants, site.eigenvalues, first, k)
        return total + table * paths, None

    return site.from_basis(lax.scan(add_term, jnp.zeros_like(one), jnp.arange(len(one)))[0])


def _remainder(f: Program, site: _Site, direction: jax.Array | None = None) -> jax.Array:
    """The change in `f(A)`, or in its derivative along `direction`, as `A` moves from `site`."""
    operands = [site.matrix if direction is None else direction, *jax.tree.leaves(site)]
    return _remainder_p.bind(*operands, f=f, directed=direction is not None, count=1, levels=())[0]


def _shift(site: _Site, orders: int) -> jax.Array:
    """`Δ`, which is zero, and may be differentiated `orders` times."""
    return _shift_p.bind(site.matrix, orders=orders, count=1, levels=())[0]


@own_settings()
def _remainder_rule(
    f: Program, directed: bool, primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[list[jax.Array], list[jax.Array]]:
    site, dots = _Site.of(primals[1:]), _Site.of(tangents[1:])
    active = [dot is not None for dot in dots.constants]
    zero = _remainder(f, site, primals[0] if directed else None)
    terms = []
    if directed:
        if tangents[0] is not None:
            terms.append(_remainder(f, site, tangents[0]))
        if dots.matrix is not None:
            terms.append(_second(f, site, primals[0], dots.matrix * (1 + _shift(site, 0))))
        for dot in select(dots.constants, active):
            # This term is zero, and its derivative in `A` is of third order.
            terms.append(_shift(site, 0) * jnp.sum(dot).real.astype(zero.dtype))
    else:
        if dots.matrix is not None:
            terms += [_first(f, site, dots.matrix), _remainder(f, site, dots.matrix)]
        if any(active):

            def linear_term(varied: list[Any]) -> jax.Array:
                there = site._replace(constants=merge(active, varied, site.constants))
                return _first(f, there, _shift(site, 1))

            varied, moves = select(site.constants, active), select(dots.constants, active)
            terms.append(jax.jvp(linear_term, (varied,), (moves,))[1])
    return [zero], [functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(zero)]


def _remainder_jvp(
    primals: Any, tangents: Any, *, f: Program, directed: bool, count: int, levels: Levels
) -> Any:
    rule = functools.partial(_remainder_rule, f, directed)
    return jvp_over_levels(rule, primals, tangents, levels)


def _remainder_transpose(cotangents: Any, direction: Any, *site: Any, **params: Any) -> list[Any]:
    """Each derivative of `f(A)` is symmetric under the form `tr(XY)`."""
    flipped = ad.instantiate_zeros(cotangents[0]).mT
    return [_remainder_p.bind(flipped, *site, **params)[0].mT, *[None] * len(site)]


def _shift_jvp(primals: Any, tangents: Any, *, orders: int, **params: Any) -> Any:
    if not orders:
        raise NotImplementedError(
            "matrix_function has first and second derivatives only. For higher ones at distinct "
            "eigenvalues, build V f(Λ) Vᴴ from jnp.linalg.eigh."
        )
    zero, last = (_shift_p.bind(*primals, orders=k, **params)[0] for k in (orders, orders - 1))
    return [zero], [tangents[0] * (1 + last)]


def _eigenpairs(A: jax.Array, **_: Any) -> list[jax.Array]:
    return list(jnp.linalg.eigh(A, symmetrize_input=False))


def _eigenpair_types(A: Any, **_: Any) -> list[Any]:
    rows = A.sharding.update(spec=jax.P(*A.sharding.spec[:-1]))
    return [A.update(shape=A.shape[:-1], dtype=jnp.finfo(A.dtype).dtype, sharding=rows), A]


def _zero_primitive(name: str, jvp: Callable[..., Any]) -> core.Primitive:
    primitive = new_primitive(
        name, lambda like, *_, **__: [jnp.zeros_like(like)], lambda like, *_, **__: [like]
    )
    record_levels(primitive)
    ad.primitive_jvps[primitive] = jvp
    return primitive


_remainder_p = _zero_primitive("matrix_function_remainder", _remainder_jvp)
ad.primitive_transposes[_remainder_p] = _remainder_transpose
_shift_p = _zero_primitive("matrix_function_shift", _shift_jvp)
# A primitive of its own hides this `eigh` from the check for repeated eigenvalues in a residual.
_eigenpairs_p = new_primitive("constant_eigenpairs", _eigenpairs, _eigenpair_types)
record_levels(_eigenpairs_p)
