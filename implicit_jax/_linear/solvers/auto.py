"""Choosing a linear solver from the size and the structure of the Jacobian."""

import dataclasses
import math
from dataclasses import dataclass

from implicit_jax._base.devices import allows_host_calls, is_split
from implicit_jax._linear.algebra import Pattern, Structure
from implicit_jax._linear.algebra.memory import device_bytes
from implicit_jax._linear.direct.blocks import Blocks
from implicit_jax._linear.fallback import Fallback
from implicit_jax._linear.host.adaptive import (
    MAX_SEPARATOR,
    MAX_SEPARATOR_AS_FALLBACK,
    MULTIGRID_MIN_3D,
    Adaptive,
    can_factor,
    suits_multigrid,
)
from implicit_jax._linear.host.banded import Banded, is_narrow
from implicit_jax._linear.host.host_sparse import HostSparse
from implicit_jax._linear.host.superlu import SuperLU
from implicit_jax._linear.iterative.bicgstab import BiCGStabMethod
from implicit_jax._linear.iterative.gmres import GMRESMethod
from implicit_jax._linear.method import Choice, Method
from implicit_jax._linear.shortcuts.dominant import IfDominant, is_stencil
from implicit_jax._linear.shortcuts.float32 import InFloat32
from implicit_jax._linear.shortcuts.trial import HostIfSlow, IfQuick
from implicit_jax._linear.solvers import sparse
from implicit_jax._linear.solvers.dense_options import Dense, dense_bytes
from implicit_jax._linear.solvers.protocol import BuiltIn

# The largest sizes that get dense LU:
_ALWAYS_DENSE = 16  # unless they are elementwise;
_DENSE_BEFORE_HOST = 200  # if the pattern would need a host call, or an iteration might do;
_DENSE_WITHOUT_PATTERN = 1024  # if there is no usable pattern;
_DENSE_WITH_LARGE_ARGUMENT = 4096  # if there is none, and an argument is as large as `A` anyway.
# After an iteration has stalled, LU may take this fraction of the device's memory. XLA reserves it
# on every call, though on a CPU it is not touched unless it is used.
_FALLBACK_MEMORY_FRACTION = 1 / 8

# A dense `A` is slow to build if its size times the residual's largest value exceeds this.
_MAX_BUILT_ENTRIES = 2**28
# The entries in the Krylov basis of the GMRES fallback, which set its restart length.
_FALLBACK_BASIS_ENTRIES = 2**21
# With cycles that gain less than this, GMRES could not reach its tolerance in the steps allowed.
_GMRES_PROGRESS = 0.98
_BY_INDICES = "SuperLU, or PyAMG on a large mesh"


@dataclass(frozen=True)
class Auto(BuiltIn):
    """Choose how to solve `Ax = b` from the size and the detected structure of `A`.

    Small systems get `Dense`, sparse ones `Sparse`, and large meshes `Multigrid`. A large system
    with no usable pattern is solved matrix-free. An iteration that stalls hands over to a direct
    solve, if one fits. `diagnose` tells which was chosen, and why.

    Example:
        >>> import jax, jax.numpy as jnp, implicit_jax as ij
        >>> solve = ij.newton(lambda y, x: y**3 + y - x, linear_solver=ij.Auto())
        >>> print(jax.grad(lambda x: solve(jnp.ones(10_000), x).mean())(2.0).round(3))
        0.25
    """

    _accepts_symbolic = True

    def _detects(self, size: int) -> bool:
        return size > _ALWAYS_DENSE

    def _choose(self, structure: Structure) -> Choice:
        size = structure.domain.nominal_size
        if size != structure.domain.size:
            return Choice(_iteration(size), "matrix-free: the size is symbolic")
        if size <= _ALWAYS_DENSE:
            return _elementwise(structure) or _dense(structure, "small")
        # A matrix of the library's own may be a constant that is nearly all zeros.
        if structure.given == "dense" and not (structure.trusted and size > _DENSE_BEFORE_HOST):
            return _dense(structure, "the matrix is given dense")
        if structure.core_size < size and structure.core_size <= 2 * _DENSE_BEFORE_HOST:
            return _dense(structure, "few unknowns")
        if structure.given != "dense" and any(map(is_split, structure.domain.avals)):
            return Choice(_iteration(size, InFloat32()), "matrix-free: the state is sharded")
        pattern = sparse.usual_pattern(structure)
        if pattern is not None and (choice := sparse.inside_xla(pattern, structure)):
            one_block = isinstance(choice.method, Blocks) and choice.method.largest == size
            return _dense(structure, "all unknowns are coupled") if one_block else choice
        if size <= _DENSE_BEFORE_HOST:
            return _dense(structure, "small")
        has_host = all(map(allows_host_calls, structure.domain.avals))
        if has_host and (choice := _factored_on_host(pattern, structure)):
            return choice
        core, unknowns = structure.core_size, size - structure.multipliers
        large_argument = (
            core <= _DENSE_WITH_LARGE_ARGUMENT and 2 * structure.largest_array >= unknowns**2
        )
        obstacle = "no sparse pattern" if pattern is None else "too many colours, or too much fill"
        # If all unknowns interact, each column of `A` takes a pass over all pairs.
        slow_to_build = size * structure.largest_value > _MAX_BUILT_ENTRIES and core == unknowns
        fits = (core <= _DENSE_WITHOUT_PATTERN or large_argument) and not slow_to_build
        if fits or (structure.given == "dense" and pattern is None):
            return _dense(structure, obstacle)
        choice = _decided_at_run_time(pattern, structure) if has_host else None
        return choice or _matrix_free(structure, obstacle)


def _elementwise(structure: Structure) -> Choice | None:
    """The diagonal method if it applies, since only it keeps a NaN entry out of the others."""
    size = structure.domain.size
    if size == 1 or structure.given or structure.mixes:
        return None
    detected = structure.detect(size * size)
    if detected is None or (pattern := Pattern.of(detected)).bandwidth:
        return None
    return sparse.inside_xla(pattern, structure)


def _factored_on_host(pattern: Pattern | None, structure: Structure) -> Choice | None:
    """For a pattern whose factors are sure to be cheap, or a matrix given by its entries."""
    if pattern is None:
        if structure.given != "sparse":
            return None
        if structure.domain.size < MULTIGRID_MIN_3D or structure.singular:
            return sparse.on_host(None, structure, SuperLU(), "SuperLU")
        return sparse.on_host(None, structure, Adaptive(math.inf), _BY_INDICES)
    if not can_factor(pattern) or (suits_multigrid(pattern) and not structure.singular):
        return None
    banded = is_narrow(pattern) and structure.given != "sparse"
    choice = sparse.on_host(
        pattern, structure, *((Banded(), "banded LU") if banded else (SuperLU(), "SuperLU"))
    )
    host = choice and choice.method
    if not (choice and isinstance(host, HostSparse) and host.pattern and is_stencil(host.pattern)):
        return choice
    return Choice(
        Fallback(IfDominant(host), host), f"{choice.reason}; an iteration if the diagonal dominates"
    )


def _decided_at_run_time(pattern: Pattern | None, structure: Structure) -> Choice | None:
    """For a sparse matrix whose values, or whose indices too, decide which method is best."""
    how = _BY_INDICES if pattern is None else "PyAMG, then SuperLU"
    choice = sparse.on_host(pattern, structure, Adaptive(MAX_SEPARATOR), how)
    if choice is None or not isinstance(host := choice.method, HostSparse):
        return None
    on_host = dataclasses.replace(host, backend=Adaptive(MAX_SEPARATOR_AS_FALLBACK))
    device = Fallback(_iteration(structure.domain.size), on_host)
    if pattern is not None and not suits_multigrid(pattern):
        return Choice(device, "matrix-free: sparse factors would fill in")
    if structure.singular:
        return Choice(device, "matrix-free: a singular matrix is iterated first")
    return Choice(
        Fallback(HostIfSlow(host), device), f"{choice.reason}; BiCGStab if a few steps suffice"
    )


def _dense(structure: Structure, why: str) -> Choice:
    method, how = Dense()._choose(structure)
    # The user's own iteration has converged, so ours is likely to. With reverse rules alone, only
    # a factorisation can check the derivative.
    iterated = structure.kind in ("fixed point", "minimum") and not structure.reverse_only
    if iterated and structure.domain.size > _DENSE_BEFORE_HOST and not structure.given:
        first = IfQuick(symmetric=structure.kind == "minimum")
        return Choice(Fallback(first, method), f"{how} unless a few steps suffice: {why}")
    return Choice(method, f"{how}: {why}")


def _matrix_free(structure: Structure, why: str) -> Choice:
    size = structure.domain.size
    method = _iteration(size, InFloat32())
    if dense_bytes(structure, structure.core_size) <= _FALLBACK_MEMORY_FRACTION * device_bytes():
        # Building the matrix takes one product for each unknown, and a step takes two.
        iteration = Fallback(InFloat32(), BiCGStabMethod(None, size, ignore_stagnation=False))
        method = Fallback(iteration, Dense()._choose(structure).method)
    return Choice(method, f"matrix-free: {why}")


def _iteration(size: int, shortcut: Method | None = None) -> Method:
    """BiCGStab, after any `shortcut`, and then GMRES. Both give up when they stagnate."""
    restart = min(max(_FALLBACK_BASIS_ENTRIES // size, 30), 200, size)
    first: Method = BiCGStabMethod(ignore_stagnation=False)
    first = first if shortcut is None else Fallback(shortcut, first)
    return Fallback(first, GMRESMethod(restart=restart, progress=_GMRES_PROGRESS))
