"""Factors from an external solver save a factorisation, and never cost accuracy."""

import functools
import gc
import threading
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import implicit_jax as ij
from implicit_jax._base.programs.reach import caller_of
from implicit_jax._linear.host import store

N = 40
K = 2.5 * np.eye(N) - 1.4 * np.eye(N, k=-1) - 0.6 * np.eye(N, k=1) - 0.3 * np.eye(N, k=7)
C, WEIGHTS, START = np.linspace(0.5, 1, N), np.cos(np.arange(N)), np.zeros(N)


def residual(u, c):
    return K @ u + c * u - 1


def exact(c):
    return jnp.linalg.solve(K + jnp.diag(c), jnp.ones(N))


def lu_of(A):
    return splu(sp.csc_array(A))


class Watched:
    """Logs its solves, and the threads that make and free it."""

    def __init__(self, A, log):
        self.lu, self.log = lu_of(A), log
        log.alive.add(self)
        maker = threading.get_ident()
        weakref.finalize(self, lambda: log.freed_at_home.append(threading.get_ident() == maker))

    def solve(self, b, trans="N"):
        self.log.solves.append(trans)
        return self.lu.solve(b, trans)


@pytest.fixture
def log():
    return types.SimpleNamespace(solves=[], own=[], alive=weakref.WeakSet(), freed_at_home=[])


def handing(log, hand=None, rough=0.0, **options):
    """A solver that hands over `hand(A)`. The library's own factorisations go to `log.own`."""

    def factorize(matrix):
        log.own.append(matrix.shape)
        return lu_of(matrix)

    options.setdefault("linear_solver", ij.Sparse(factorize=factorize))

    @ij.implicit_root(residual, external=True, **options)
    def solve(u0, c):
        A = K + np.diag(c)
        u = np.linalg.solve(A, np.ones(N)) + rough
        factors = hand(A) if hand else Watched(A, log)
        return u if factors is None else ij.with_factors(u, factors)

    return functools.partial(solve, START)


def assert_same(transform, solve, x=C, rtol=1e-10):
    found, expected = (transform(lambda c, fn=fn: WEIGHTS @ fn(c))(x) for fn in (solve, exact))
    np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * np.abs(expected).max())


def jit_grad(fn):
    return jax.jit(jax.grad(fn))


def test_a_gradient_takes_three_substitutions(log, maybe_jit):
    assert_same(lambda fn: maybe_jit(jax.grad(fn)), handing(log))
    assert log.solves == ["N", "T", "T"] and not log.own


GOOD = {
    "stale": lambda A: lu_of(A + 0.05 * np.diag(C)),
    "other sign": lambda A: lu_of(-A),
    "scaled": lambda A: lu_of(1e3 * A),
    "single": lambda A: lu_of(A.astype(np.float32)),
}
BAD = {
    "another matrix": lambda A: lu_of(np.diag(WEIGHTS)),
    "not symmetric": lambda A: functools.partial(np.linalg.solve, A),
    "nan": lambda A: lambda b: b * np.nan,
    "zero": lambda A: np.zeros_like,
    "none": lambda A: None,
}


@pytest.mark.slow(but=["stale", "other sign", "scaled", "single", "none"])
@pytest.mark.parametrize("kind", GOOD | BAD)
def test_a_is_factored_only_if_the_factors_stall(log, kind):
    assert_same(jax.grad, handing(log, (GOOD | BAD)[kind]))
    assert bool(log.own) == (kind in BAD)


@pytest.mark.slow
def test_factors_that_raise_are_reported_and_replaced(log):
    with pytest.warns(RuntimeWarning, match="with_factors could not solve"):
        assert_same(jax.grad, handing(log, lambda A: lu_of(A[1:, 1:])))


def scanned(fn):
    def total(c):
        return jax.lax.scan(lambda s, k: (s + fn(c + k + s**2), None), 0.0, jnp.arange(6.0))[0]

    return jit_grad(total)


def sharded(fn):
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "d")
    each = jax.shard_map(
        lambda c: fn(c[0])[None], mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")
    )
    return jit_grad(lambda c: each(c + np.arange(4.0)[:, None]).sum())


TRANSFORMS = {
    "two solves": lambda fn: jit_grad(lambda c: fn(c) * fn(5 * c)),
    "vmap": lambda fn: jit_grad(lambda c: jax.vmap(fn)(c * np.arange(1.0, 7)[:, None]).prod()),
    "scan": scanned,
    "forward": jax.jacfwd,
    "hessian": lambda fn: jax.jit(jax.hessian(fn)),
    "third": lambda fn: lambda c: jax.grad(jax.jacfwd(jax.grad(lambda t: fn(t * c))))(1.0),
    "taylor": lambda fn: lambda c: ij.derivatives(lambda t: fn(t * c), 1.0, order=4),
    "checkpoint": lambda fn: jit_grad(jax.checkpoint(fn)),
    "shard_map": sharded,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRANSFORMS)
def test_each_call_keeps_its_own_factors(log, name):
    assert_same(TRANSFORMS[name], handing(log))
    assert log.solves and not log.own


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scan", "vmap"])
def test_a_small_store(log, name, monkeypatch):
    """A batch counts as one call. Steps of a scan whose factors are gone factor `A` again."""
    monkeypatch.setattr(store, "_OLDER_BYTES", 0)
    assert_same(TRANSFORMS[name], handing(log))
    assert len(log.own) == (3 if name == "scan" else 0)


@pytest.mark.slow
def test_one_member_with_bad_factors(log):
    solve = handing(log, lambda A: lu_of(np.diag(WEIGHTS) if A[0, 0] == 3.5 else A))
    assert_same(TRANSFORMS["vmap"], solve)
    assert len(log.own) == 2


@pytest.mark.slow
def test_factors_are_freed_on_their_own_thread(log):
    solve = handing(log)
    step = jit_grad(lambda c: solve(c).sum())
    for k in range(300):
        step(C + k).block_until_ready()
    assert len(log.alive) < 140
    jax.clear_caches()
    gc.collect()
    assert log.freed_at_home == [True] * 300


OPTIONS = {
    "auto": {"linear_solver": ij.Auto()},
    "krylov": {"linear_solver": ij.GMRES()},
    "function": {"linear_solver": lambda A, b: jnp.linalg.solve(jax.jacfwd(A)(b), b)},
    "least squares": {"linear_solver": ij.LeastSquares()},
    "budget": {"linear_solver": ij.Auto(), "budget": N},
    "vjp": {"rule": "vjp"},
    "ignore": {"on_failure": "ignore"},
    "skip": {"on_failure": "skip"},
    "polish": {"polish": True, "rough": 0.1},
    "rough": {"rough": 1e-6},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_with_other_options(log, name):
    for hand in (GOOD["other sign"], BAD["another matrix"]):
        assert_same(jax.grad, handing(log, hand, **OPTIONS[name]), rtol=1e-8)


@pytest.mark.slow(but=["scaled"])
@pytest.mark.parametrize("hand", [GOOD["scaled"], BAD["zero"]], ids=["scaled", "zero"])
def test_a_point_that_is_no_root_is_reported(log, hand):
    with pytest.raises(ij.ImplicitDiffError, match="not a root"):
        jax.grad(lambda c: handing(log, hand, rough=0.01)(c).sum())(C)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [ij.Auto(), ij.GMRES()], ids=["Auto", "GMRES"])
def test_regular_factors_do_not_hide_a_singular_matrix(solver):
    ring = np.eye(N) - 0.7 * np.roll(np.eye(N), 1, 0) - 0.3 * np.roll(np.eye(N), -1, 0)

    @ij.implicit_root(lambda u, c, _: ring @ (u - c), external=True, linear_solver=solver)
    def solve(u0, c, shift):
        return ij.with_factors(c, lu_of(ring + shift * np.eye(N)))

    for shift in 10.0 ** -np.arange(16):
        with pytest.raises(ij.ImplicitDiffError, match="singular"):
            jax.grad(lambda c, shift=shift: jnp.diff(solve(c, c, shift))[0])(C)


@pytest.mark.slow
def test_a_minimum_with_a_function_and_aux_in_float32():
    H = (K + K.T).astype(np.float32)
    start, calls = START.astype(np.float32), []

    @ij.implicit_minimum(
        lambda u, f: u @ H @ u / 2 - f @ u, external=True, has_aux=True, result_like=(start, 0)
    )
    def solve(u0, f):
        factors = scipy.linalg.cho_factor(H)

        def substitute(b):
            calls.append(b.dtype)
            return scipy.linalg.cho_solve(factors, b)

        return ij.with_factors(scipy.linalg.cho_solve(factors, f), substitute), 7

    found, aux = jax.jit(jax.jacrev(solve, 1, has_aux=True))(start, C.astype(np.float32))
    np.testing.assert_allclose(found, np.linalg.inv(K + K.T), atol=1e-6)
    assert aux == 7 and set(calls) == {np.dtype(np.float32)} and len(calls) > N


@pytest.mark.slow
def test_a_complex_pytree(log):
    M = K + 1j * np.triu(K)

    def gap(y, c):
        u = jnp.concatenate([y[0].ravel(), y[1]])
        r = M @ u + c * u - 1
        return r[:10].reshape(2, 5), r[10:]

    @ij.implicit_root(gap, external=True)
    def solve(y0, c):
        u = np.linalg.solve(M + np.diag(c), np.ones(N))
        return ij.with_factors((u[:10].reshape(2, 5), u[10:]), Watched(M + np.diag(c), log))

    start = np.zeros((2, 5), complex), np.zeros(N - 10, complex)
    found = jax.grad(lambda c: abs(solve(start, c)[1][0]))(C)
    expected = jax.grad(lambda c: abs(jnp.linalg.solve(M + jnp.diag(c), np.ones(N))[10]))(C)
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert log.solves == ["N", "T", "T"]


@pytest.mark.slow
def test_status_and_diagnosis(log):
    solve = handing(log, GOOD["stale"]).func
    assert ij.with_status(solve)(START, C)[1].ok
    report = ij.diagnose(solve, START, C)
    assert report.ok and "the solver's factors" in report.linear_solver
    assert report.condition == pytest.approx(np.linalg.cond(K + np.diag(C)), rel=0.3)
    assert "of no use" not in report.linear_solver
    useless = ij.diagnose(handing(log, lambda A: np.zeros_like).func, START, C)
    assert useless.ok and "of no use" in useless.linear_solver


@pytest.mark.parametrize("factors", [None, K, sp.csc_array(K), scipy.linalg.lu_factor(K), Watched])
def test_what_is_neither_kind_of_factors(factors):
    with pytest.raises(TypeError, match=r"solve\(b, trans\)"):
        ij.with_factors(C, factors)


def test_a_solver_that_is_not_external(maybe_jit):
    solve = ij.implicit_root(residual)(lambda u0, c: ij.with_factors(exact(c), lu_of(K)))
    with pytest.raises(TypeError, match="external=True"):
        maybe_jit(solve)(START, C)


def test_a_pair_without_has_aux():
    solve = ij.implicit_root(residual, external=True)(lambda u0, c: (ij.with_factors(c, abs), 1))
    with pytest.raises(TypeError, match="has_aux=True"):
        solve(START, C)


def _helper(u):
    return ij.with_factors(u, abs)


class _Model:
    def __call__(self, u):
        return self.finish(u)

    def finish(self, u):
        return _helper(u)


def test_the_call_is_found_through_other_code():
    alias, model, table = ij.with_factors, _Model(), {"lu": _helper}
    module = types.ModuleType("mechanics")
    module.run = functools.cache(_helper)
    for roots in (
        [lambda u: alias(u, abs)],
        [functools.partial(lambda fn, u: fn(u), _helper)],
        [model],
        [model.finish],
        [lambda u: _Model().finish(u)],
        [lambda u, own: own.finish(u), model],
        [lambda u: table["lu"](u)],
        [lambda u: module.run(u)],
    ):
        assert caller_of(ij.with_factors, roots)
    assert not caller_of(ij.with_factors, [lu_of, exact, lambda: ij.newton(residual)])


def test_a_call_that_is_not_found_costs_only_time():
    @ij.implicit_root(residual, external=True)
    def solve(u0, c):
        return vars(ij)["with_factors"](np.linalg.solve(K + np.diag(c), np.ones(N)), abs)

    with pytest.warns(RuntimeWarning, match="go unused"):
        assert_same(jax.grad, functools.partial(solve, START))
