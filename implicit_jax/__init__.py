"""Differentiate through any solver of `r(y, x) = 0`, by the implicit function theorem."""

from implicit_jax._core.entry.handover import with_factors
from implicit_jax._core.failures import ImplicitDiffError, ImplicitDiffWarning
from implicit_jax._diagnose.diagnose import diagnose
from implicit_jax._diagnose.report import Report
from implicit_jax._diagnose.status import Status, with_status
from implicit_jax._external.function import external_function
from implicit_jax._linear.solvers.auto import Auto
from implicit_jax._linear.solvers.dense_options import Cholesky, Dense, LeastSquares
from implicit_jax._linear.solvers.krylov_options import CG, GMRES, BiCGStab
from implicit_jax._linear.solvers.protocol import LinearOperator, LinearSolver
from implicit_jax._linear.solvers.sparse import Multigrid, Sparse
from implicit_jax._problems.eig.eig import implicit_eig
from implicit_jax._problems.fixed_point import implicit_fixed_point
from implicit_jax._problems.linear import factorize, implicit_linear
from implicit_jax._problems.minimum.minimum import implicit_minimum
from implicit_jax._problems.newton import newton
from implicit_jax._problems.root import implicit_root
from implicit_jax._problems.spectral.matrix_function import matrix_function
from implicit_jax._structure import sparsity
from implicit_jax._taylor import derivative_tensors, derivatives

__all__ = [
    "CG",
    "GMRES",
    "Auto",
    "BiCGStab",
    "Cholesky",
    "Dense",
    "ImplicitDiffError",
    "ImplicitDiffWarning",
    "LeastSquares",
    "LinearOperator",
    "LinearSolver",
    "Multigrid",
    "Report",
    "Sparse",
    "Status",
    "derivative_tensors",
    "derivatives",
    "diagnose",
    "external_function",
    "factorize",
    "implicit_eig",
    "implicit_fixed_point",
    "implicit_linear",
    "implicit_minimum",
    "implicit_root",
    "matrix_function",
    "newton",
    "sparsity",
    "with_factors",
    "with_status",
]
