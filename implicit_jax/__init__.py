"""Differentiate through any solver of `r(y, x) = 0`, by the implicit function theorem."""

from implicit_jax._core.decorator import implicit_root
from implicit_jax._core.failures import ImplicitDiffError, ImplicitDiffWarning
from implicit_jax._diagnose.diagnose import diagnose
from implicit_jax._diagnose.report import Report
from implicit_jax._linear.auto import Auto
from implicit_jax._linear.bicgstab import BiCGStab
from implicit_jax._linear.cg import CG
from implicit_jax._linear.cholesky import Cholesky
from implicit_jax._linear.dense import Dense
from implicit_jax._linear.gmres import GMRES
from implicit_jax._linear.least_squares import LeastSquares
from implicit_jax._linear.protocol import LinearOperator, LinearSolver
from implicit_jax._linear.sparse import Sparse
from implicit_jax._problems.eig import implicit_eig
from implicit_jax._problems.external_function import external_function
from implicit_jax._problems.fixed_point import implicit_fixed_point
from implicit_jax._problems.linear import factorize, implicit_linear
from implicit_jax._problems.minimum import implicit_minimum
from implicit_jax._problems.newton import newton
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
    "Report",
    "Sparse",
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
    "newton",
    "sparsity",
]
