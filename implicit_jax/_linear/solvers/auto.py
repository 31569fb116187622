"""Choosing a linear solver from the size and the structure of the Jacobian."""

from dataclasses import dataclass

from implicit_jax._base import is_split
from implicit_jax._linear.algebra import Pattern, Structure
from implicit_jax._linear.direct.blocks import Blocks
from implicit_jax._linear.host.banded import is_narrow
from implicit_jax._linear.host.host_sparse import HostSparse
from implicit_jax._linear.iterative.escalating import Escalating
from implicit_jax._linear.iterative.gmres import GMRESMethod
from implicit_jax._linear.method import Choice
from implicit_jax._linear.shortcuts.dominant import IterationFirst, is_stencil
from implicit_jax._linear.shortcuts.float32 import Float32First
from implicit_jax._linear.solvers import sparse
from implicit_jax._linear.solvers.dense_options import Dense
from implicit_jax._linear.solvers.protocol import BuiltIn

# The largest sizes that get dense LU:
_ALWAYS_DENSE = 16  # unless they are elementwise;
_DENSE_BEFORE_HOST = 200  # if the pattern would need a host call;
_DENSE_WITHOUT_PATTERN = 1024  # if there is no usable pattern;
_DENSE_BESIDE_ARGUMENTS = 4096  # if there is none, and an argument is as large as `A` anyway.

_MAX_ENTRIES_PER_ROW = 64
_FALLBACK_BASIS_ENTRIES = 2**21


@dataclass(frozen=True)
class Auto(BuiltIn):
    """Choose how to solve `Ax = b` from the size and the detected structure of `A`.

    Small systems get `Dense`, and sparse ones `Sparse`. A large system with no usable pattern is
    solved matrix-free, by BiCGStab and then, if that stalls, by GMRES. `diagnose` tells which
    was chosen, and why.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=ij.Auto())
        >>> print(jax.grad(lambda x: solve(jnp.ones(10_000), x).mean())(2.0).round(3))
        0.25
    """

    def _detects(self, size: int) -> bool:
        return size > _ALWAYS_DENSE

    def _choose(self, structure: Structure) -> Choice:
        size = structure.domain.size
        if size <= _ALWAYS_DENSE:
            return _elementwise(structure) or _dense(structure, "small")
        if structure.given == "dense":
            return _dense(structure, "the matrix is given dense")
        if structure.core_size < size and structure.core_size <= 2 * _DENSE_BEFORE_HOST:
            return _dense(structure, "few unknowns")
        if any(map(is_split, structure.domain.avals)):
            return _matrix_free(size, "the state is sharded")
        detected = structure.detect(min(_MAX_ENTRIES_PER_ROW * size, sparse.MAX_ENTRIES))
        pattern = None if detected is None else Pattern.of(detected)
        if pattern is not None and (choice := sparse.inside_xla(pattern, structure)):
            one_block = isinstance(choice.method, Blocks) and choice.method.largest == size
            return _dense(structure, "all unknowns are coupled") if one_block else choice
        if size <= _DENSE_BEFORE_HOST:
            return _dense(structure, "small")
        if pattern is None and structure.given == "sparse":
            return sparse.given_entries(structure)
        obstacle = "no sparse pattern"
        if pattern is not None:
            if _fills_in(pattern):
                obstacle = "sparse factors would fill in"
            elif choice := sparse.on_host(pattern, structure, banded=is_narrow(pattern)):
                return _iterating_first(choice)
            else:
                obstacle = "too many colours"
        beside_arguments = (
            structure.core_size <= _DENSE_BESIDE_ARGUMENTS
            and 2 * structure.largest_array >= (size - structure.multipliers) ** 2
        )
        if structure.core_size <= _DENSE_WITHOUT_PATTERN or beside_arguments:
            return _dense(structure, obstacle)
        return _matrix_free(size, obstacle)


def _elementwise(structure: Structure) -> Choice | None:
    """The diagonal method if it fits, since only there does a NaN entry leave the others alone."""
    size = structure.domain.size
    if size == 1 or structure.given or structure.mixes:
        return None
    detected = structure.detect(size * size)
    if detected is None or (pattern := Pattern.of(detected)).bandwidth:
        return None
    return sparse.inside_xla(pattern, structure)


def _fills_in(pattern: Pattern) -> bool:
    """Two-dimensional meshes have separators of about `√n`. Much wider ones make LU too slow."""
    affordable = max(1000, 4 * pattern.size**0.5)
    return pattern.bandwidth > affordable and pattern.separator_size() > affordable


def _iterating_first(choice: Choice) -> Choice:
    host = choice.method
    if not (isinstance(host, HostSparse) and host.pattern is not None and is_stencil(host.pattern)):
        return choice
    return Choice(IterationFirst(host), f"{choice.reason}; an iteration if the diagonal dominates")


def _dense(structure: Structure, why: str) -> Choice:
    method, how = Dense()._choose(structure)
    return Choice(method, f"{how}: {why}")


def _matrix_free(size: int, why: str) -> Choice:
    restart = min(max(_FALLBACK_BASIS_ENTRIES // size, 30), 200, size)
    method = Escalating(None, None, GMRESMethod(None, None, restart))
    return Choice(Float32First(method), f"matrix-free: {why}")
