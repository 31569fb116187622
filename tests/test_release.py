"""What has been released stays. A later release adds to these tables, and never edits a row."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_problems import POINT, assert_close, coupled, coupled_exact, cubic_root, root_of

import implicit_jax as ij

POLICY = "linear_solver=Auto(), jacobian=None, rule='jvp', on_failure='raise', root_tol=1e-3"
SOLVER = "has_aux=False, external=False, result_like=None"
KRYLOV = "*, rtol=None, max_steps=None, preconditioner=None"
SIGNATURES = {
    "Auto": "",
    "BiCGStab": KRYLOV,
    "CG": KRYLOV,
    "Cholesky": "",
    "Dense": "*, chunk_size=None",
    "GMRES": f"{KRYLOV}, restart=None",
    "LeastSquares": "",
    "LinearOperator.matvec": "self, x",
    "LinearOperator.rmatvec": "self, x",
    "LinearSolver.factor": "self, operator",
    "LinearSolver.solve": "self, operator, factors, b, *, transpose",
    "Report.plot": "self",
    "Sparse": "pattern=None",
    "derivative_tensors": "f, x, *, order",
    "derivatives": "f, x, *, order, direction=None",
    "diagnose": "solve, y0, /, *args, **kwargs",
    "external_function": (
        "fn, *, result_like=None, method='central', jacobian=None, jvp=None, vjp=None"
    ),
    "factorize": "A, *, linear_solver=Auto(), like=None",
    "implicit_eig": f"*, normalize='euclidean', {POLICY.replace('jacobian=None, ', '')}, {SOLVER}",
    "implicit_fixed_point": f"step, *, {POLICY}, {SOLVER}",
    "implicit_linear": "A, b, *, linear_solver=Auto(), on_failure='raise'",
    "implicit_minimum": (
        f"objective, *, equality=None, inequality=None, active_tol=1e-6, {POLICY}, {SOLVER}"
    ),
    "implicit_root": f"residual, *, {POLICY}, {SOLVER}",
    "matrix_function": "f, A",
    "newton": f"residual, *, tol=None, max_steps=50, {POLICY}",
    "sparsity": "fn, y",
    "with_factors": "y, factors",
}
# Options that came after a function's first release, with their defaults.
OPTIONS = {
    (name, "budget"): None for name in ("implicit_root", "implicit_fixed_point", "implicit_minimum")
}
# A default may change only where the old one gave wrong results. The old value stays valid.
CORRECTED_DEFAULTS = {
    ("implicit_eig", "normalize"): "auto",
    ("implicit_minimum", "active_tol"): None,
}
BASES = {"ImplicitDiffError": RuntimeError, "ImplicitDiffWarning": RuntimeWarning}
SOLVERS = ["Auto", "BiCGStab", "CG", "Cholesky", "Dense", "GMRES", "LeastSquares", "Sparse"]
REPORT_FIELDS = {
    "ok": bool,
    "problems": tuple,
    "unknowns": int,
    "residual_norm": float,
    "newton_step": float,
    "condition": float,
    "scaled_condition": float,
    "linear_solver": str,
    "calls_host": bool,
    "finite_difference_error": float,
    "finite_difference_steps": np.ndarray,
    "finite_difference_errors": np.ndarray,
    "pattern": object,
}
Parameter = inspect.Parameter
BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def public(path):
    name, _, member = path.partition(".")
    assert name in ij.__all__
    return getattr(getattr(ij, name), member) if member else getattr(ij, name)


@pytest.mark.parametrize("path", SIGNATURES)
def test_a_released_signature_is_only_extended(path):
    released = inspect.signature(eval(f"lambda {SIGNATURES[path]}: None", vars(ij))).parameters
    now = inspect.signature(public(path)).parameters
    for place, (name, old) in enumerate(released.items()):
        default = CORRECTED_DEFAULTS.get((path, name), old.default)
        assert (now[name].kind, now[name].default) == (old.kind, default)
        if old.kind in BY_POSITION:
            assert list(now).index(name) == place
    for name in now.keys() - released.keys():
        assert now[name].kind in VARIADIC or now[name].default is not Parameter.empty


@pytest.mark.parametrize(("path", "option"), OPTIONS)
def test_a_later_option_stays(path, option):
    assert inspect.signature(public(path)).parameters[option].default == OPTIONS[path, option]


@pytest.mark.parametrize("policy", ["raise", "warn", "nan", "skip", "ignore"])
def test_a_policy_stays(policy):
    assert_close(jax.grad(cubic_root(on_failure=policy))(2.0), 0.25)


@pytest.mark.parametrize("name", BASES)
def test_an_exception_keeps_its_base(name):
    assert issubclass(public(name), BASES[name])


@pytest.mark.slow(but=["Auto"])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_class_can_be_subclassed_and_its_options_read(name):
    seen = []

    class Watched(public(name)):
        def factor(self, operator):
            seen.append(operator.like.shape)
            return super().factor(operator)

        def solve(self, operator, factors, b, *, transpose):
            return super().solve(operator, factors, b, transpose=transpose)

    solver = Watched()
    assert isinstance(solver, ij.LinearSolver)
    for option, parameter in inspect.signature(public(name)).parameters.items():
        assert getattr(solver, option) == parameter.default
    if name in ("CG", "Cholesky"):
        residual, exact = lambda y, a, b: b * jnp.sinh(y) - a, lambda a, b: jnp.arcsinh(a / b)
    else:
        residual, exact = coupled, coupled_exact
    found, expected = (
        jax.jit(jax.grad(lambda a, fn=fn: fn(a, 0.7)[0]))(POINT)
        for fn in (root_of(residual, exact, linear_solver=solver), exact)
    )
    assert_close(found, expected, rtol=1e-8)
    assert seen == [(3,)]


@pytest.mark.slow
def test_a_report_keeps_its_fields():
    report = ij.diagnose(root_of(coupled, coupled_exact).func, None, POINT, 0.7)
    for name, kind in REPORT_FIELDS.items():
        assert isinstance(getattr(report, name), kind)
    given = {name: getattr(report, name) for name in REPORT_FIELDS if name != "ok"}
    assert ij.Report(**given).ok and not ij.Report(problems=("one",)).ok


def test_a_factorization_keeps_its_matrix():
    assert_close(ij.factorize(2 * jnp.eye(2)).matrix, 2 * np.eye(2))
