"""Close and repeated eigenvalues. The answers are differences of LAPACK, or closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import implicit_jax as ij

RANDOM = np.random.default_rng(4)
N = 6
M, E, F, G = RANDOM.normal(size=(4, N, N))
Q = np.linalg.qr(M)[0]
U = np.linalg.qr(M + 1j * G)[0]
GAPS = [1e-2, 1e-4, 1e-7, 1e-10, 1e-13, 1e-15, 0.0]
DERIVATIVE_TOL = 0.02  # The default.


def levels(gap, size=2):
    """The lowest `size` lie `gap` apart."""
    return np.where(np.arange(N) < size, 2 + gap * np.arange(N), 2.0 + np.arange(N))


def matrix(t, values, basis=Q, change=E + E.T):
    return (basis * values) @ basis.conj().T + t * change


def lowest(count, dtype=float, **options):
    like = np.zeros(count, np.finfo(dtype).dtype), np.zeros((N, count), dtype)
    solver = functools.partial(scipy.linalg.eigh, subset_by_index=(0, count - 1))
    return ij.implicit_eig(external=True, result_like=like, **options)(solver)


def invariant(values, vectors, size=2):
    entry = vectors[0, :size] @ vectors[3, :size].conj()
    return entry.real + entry.imag + values[:size].sum() / 10


def entry(eig, t, w, dtype=float):
    vectors = eig(matrix(t, w).astype(dtype))[1]
    return vectors[2, :2] @ vectors[4, :2]


def differences(fn, order, step=3e-3):
    """A derivative at zero, from the polynomial through nine samples."""
    points = np.arange(-4, 5)
    series = np.polynomial.polynomial.polyfit(points, [fn(k * step) for k in points], 8)
    return series[order] * np.prod(np.arange(1, order + 1)) / step**order


def taylor(order):
    return lambda fn: lambda t, *rest: ij.derivatives(lambda t: fn(t, *rest), t, order=order)[-1]


def nested(*modes):
    return lambda fn: functools.reduce(lambda inner, mode: mode(inner), modes, fn)


@pytest.mark.slow(but=["6-3-options4"])
@pytest.mark.parametrize(
    ("count", "size", "options"),
    [
        (N, 2, {}),
        (4, 3, {}),
        (2, 2, {"rule": "vjp"}),
        # This gradient is a small difference of larger terms, so the solves must be tight.
        (3, 2, {"linear_solver": ij.GMRES(rtol=1e-13)}),
        (N, 3, {"on_failure": "ignore"}),
    ],
)
def test_the_gradient_of_a_projector_and_a_sum_is_right_at_every_gap(count, size, options):
    eig = lowest(count, **options)
    slope = jax.jit(jax.grad(lambda t, w, unit: invariant(*eig(unit * matrix(t, w)), size)))
    for gap in GAPS:
        for unit in (1e-20, 1.0, 1e3):
            w = levels(gap, size)
            expected = differences(
                lambda t, w=w, unit=unit: invariant(*np.linalg.eigh(unit * matrix(t, w)), size), 1
            )
            assert slope(0.0, w, unit) == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "order", "count"),
    [
        (jax.jacfwd, 1, N),
        (jax.hessian, 2, 3),
        (nested(jax.grad, jax.grad), 2, N),
        (nested(jax.jacfwd, jax.grad), 2, N),
        (nested(jax.jacfwd, jax.jacfwd), 2, 2),
        (taylor(4), 4, 3),
    ],
)
def test_a_projector_is_right_in_every_mode(mode, order, count):
    found = jax.jit(mode(functools.partial(entry, lowest(count))))
    for gap in [0.5, 1e-7, 1e-9, 1e-15, 0.0]:
        w = levels(gap)
        expected = differences(lambda t, w=w: entry(np.linalg.eigh, t, w), order, 1e-2)
        # At first order the vectors turn as they should, which leaves rounding over the gap.
        rounding = 1e-15 * w.max() / gap if order == 1 and gap > 1e-13 else 0
        tolerance = rounding + (1e-4 if order > 2 else 1e-6)
        assert found(0.0, w) == pytest.approx(expected, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "normalize"), [(N, "auto"), (4, "B")])
def test_a_complex_generalised_triple_to_second_order(count, normalize):
    eig, root = lowest(count, complex, normalize=normalize), np.eye(N) + (F + 1j * E) / 8

    def loss(eig, t, w):
        A = root @ matrix(t, w, U, E + E.T + 1j * (F - F.T)) @ root.conj().T
        B = root @ root.conj().T + t * (G + G.T + 1j * (M - M.T)) / 10
        return invariant(*eig(A, B), 3)

    slope = jax.grad(functools.partial(loss, eig))
    found = jax.jit(lambda w: (slope(0.0, w), jax.jacfwd(slope)(0.0, w)))
    for gap in (1e-2, 1e-8, 0.0):
        w = levels(gap, 3)
        exact = functools.partial(loss, scipy.linalg.eigh, w=w)
        assert found(w) == pytest.approx((differences(exact, 1), differences(exact, 2)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "tolerance"), [(jax.grad, 1e-4), (jax.jacfwd, 5e-3)])
@pytest.mark.parametrize("count", [3, N])
def test_float32(mode, tolerance, count):
    eig = lowest(count, np.float32)
    slope = jax.jit(mode(functools.partial(entry, eig, dtype=np.float32)))
    for gap in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 0.0):
        w = levels(gap)
        expected = differences(lambda t, w=w: entry(np.linalg.eigh, t, w), 1)
        assert slope(0.0, w) == pytest.approx(expected, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_one_vector_of_a_close_pair_keeps_its_derivative(mode):
    eig, change = lowest(N), E + E.T
    for gap in (1e-5, 1e-11):
        w = levels(gap)
        found = mode(lambda t, w=w: (lambda V: V[1, 0] * V[0, 0])(eig(np.diag(w) + t * change)[1]))
        assert found(0.0) == pytest.approx(change[0, 1] / (w[0] - w[1]), rel=1e-10)


@pytest.mark.slow
def test_a_loss_that_depends_on_the_basis_is_reported():
    eig = lowest(N)
    for loss in (lambda w, V: w[0], lambda w, V: V[0, 0] ** 2, lambda w, V: (V * w)[0] @ V[1]):
        with pytest.raises(ij.ImplicitDiffError, match="depends on the basis"):
            jax.grad(lambda t, loss=loss: loss(*eig(matrix(t, levels(0.0)))))(0.0)


@pytest.mark.slow
def test_a_matrix_function_does_not_pass_for_a_projector_at_a_diagonal_matrix():
    """Its cotangents are those of a projector, but it has a slope where that has none."""
    eig, A = lowest(N), np.diag(levels(0.0))
    with pytest.raises(ij.ImplicitDiffError, match="depends on the basis"):
        jax.grad(lambda A: (lambda w, V: (V * w)[0] @ V[1])(*eig(A)))(A)
    assert not jax.grad(lambda A: (lambda w, V: V[0, :2] @ V[1, :2])(*eig(A)))(A).any()


def test_a_matrix_function_is_right_while_the_gap_is_resolved():
    eig = lowest(N)
    slope = jax.grad(lambda t: (lambda w, V: (V * w)[0] @ V[1])(*eig(matrix(t, levels(1e-8)))))
    assert slope(0.0) == pytest.approx((E + E.T)[0, 1], rel=1e-6)


def test_losses_that_vanish_or_are_constant_on_a_cluster_raise_no_alarm():
    eig, w = lowest(N), levels(0.0) - 2
    slope = jax.grad(lambda t: (lambda w, V: w @ w + (V**2).sum())(*eig(matrix(t, w))))
    assert slope(0.0) == pytest.approx(2 * np.sum(matrix(0, w) * (E + E.T)), rel=1e-12)


@pytest.mark.slow
def test_warn_gives_a_number():
    eig = lowest(N, on_failure="warn")
    with pytest.warns(ij.ImplicitDiffWarning, match="depends on the basis"):
        assert np.isfinite(jax.grad(lambda t: eig(matrix(t, levels(0.0)))[0][0])(0.0))


@pytest.mark.slow
def test_each_member_has_its_own_clusters_and_its_own_verdict():
    eig, w = lowest(3, on_failure="nan"), np.stack([levels(gap) for gap in (0.5, 0.0, 1e-5)])
    found = jax.jit(jax.vmap(jax.jacrev(lambda t, w: eig(matrix(t, w))[0]), (None, 0)))(0.0, w)
    expected = np.tile(np.diag(Q.T @ (E + E.T) @ Q)[:3], (3, 1))
    expected[1, :2] = np.nan
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.hessian, nested(jax.grad, jax.grad)])
def test_a_second_derivative_that_needs_the_split_is_reported(mode):
    """`Σλ²` has the curvature 4 here, although the diagonal of the change is zero."""
    eig, change = lowest(N, on_failure="nan"), np.zeros((N, N))
    change[0, 1] = change[1, 0] = 1
    found = jax.jit(mode(lambda t, w: jnp.sum(eig(jnp.diag(w) + t * change)[0] ** 2)))
    assert np.isnan(found(0.0, levels(0.0)))
    assert found(0.0, levels(1e-8)) == pytest.approx(4, rel=1e-6)


@pytest.mark.slow
def test_a_cluster_that_the_subset_cuts_fails_only_if_it_is_used():
    eig, w = lowest(3), np.array([1.0, 2, 2, 2, 5, 6])
    slope = jax.grad(lambda t: eig(matrix(t, w))[0][0])(0.0)
    assert slope == pytest.approx(Q[:, 0] @ (E + E.T) @ Q[:, 0], rel=1e-12)
    with pytest.raises(ij.ImplicitDiffError, match="all the pairs of a cluster"):
        jax.grad(lambda t: eig(matrix(t, w))[0].sum())(0.0)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, N])
def test_an_unsymmetric_cluster_needs_a_loss_that_ignores_any_change_of_basis(count):
    def solver(A):
        values, vectors = np.linalg.eig(A)
        chosen = np.argsort(values.real)[:count]
        return values[chosen].astype(complex), vectors[:, chosen].astype(complex)

    def loss(eig, t, w, oblique):
        values, vectors = eig((M * w) @ np.linalg.inv(M) + t * E / 10)
        V = vectors[:, :2]
        duals = jnp.where(oblique, jnp.linalg.solve(V.conj().T @ V, V.conj().T), V.conj().T)
        return (V[0] @ duals[:, 3] + values[:2].sum()).real

    like = np.zeros(count, complex), np.zeros((N, count), complex)
    eig = ij.implicit_eig(external=True, result_like=like, on_failure="nan")(solver)
    slope = jax.jit(jax.grad(functools.partial(loss, eig)))
    for w in map(levels, (1e-3, 1e-6, 1e-10, 0.0)):
        expected = differences(lambda t, w=w: loss(solver, t, w, True), 1)
        assert slope(0.0, w, True) == pytest.approx(expected, rel=1e-7)
    assert np.isnan(slope(0.0, levels(0.0), False))


@pytest.mark.slow
def test_the_repeated_modes_of_a_sparse_ring_stay_sparse():
    n, k = 2000, 3
    sites, weights = np.arange(n), np.cos(np.arange(n) ** 2)
    indices = np.stack([np.tile(sites, 3), np.r_[sites, sites + 1, sites - 1] % n], axis=1)

    @ij.implicit_eig(external=True, result_like=(np.zeros(k), np.zeros((n, k))))
    def modes(A):
        stored = scipy.sparse.csc_array((A.data, A.indices.T), A.shape)
        values, vectors = scipy.sparse.linalg.eigsh(stored, k + 4, sigma=-1e-6, v0=2 + weights)
        return values[:k], vectors[:, :k]

    def density(t):
        data = jnp.concatenate([2 + t * weights, -np.ones(2 * n)])
        return jnp.sum(modes(BCOO((data, indices), shape=(n, n)))[1][0] ** 2)

    compiled = jax.jit(jax.grad(density)).lower(0.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2 * n * n
    # First-order perturbation theory, with plane waves.
    energies, inside = 4 * np.sin(np.pi * sites / n) ** 2, np.array([-1, 0, 1])
    outside = sites[2:-1, None]
    terms = np.fft.fft(weights)[(outside - inside) % n] / (energies[inside] - energies[outside])
    assert compiled(0.0) == pytest.approx(2 * terms.sum().real / n**2, rel=1e-7)


@pytest.mark.slow
def test_diagnose_compares_a_cluster_as_a_subspace():
    report = ij.diagnose(lowest(N), matrix(0, levels(0.0)))
    assert report.ok and report.finite_difference_error < 1e-7
    assert "repeated" in ij.diagnose(lowest(1), matrix(0, levels(0.0))).problems[0]


@pytest.mark.slow
def test_polish_refines_a_rough_cluster_and_the_status_says_so():
    def rough(A):
        return np.linalg.eigh(A + 1e-5 * (G + G.T))

    eig, w = ij.with_status(ij.implicit_eig(external=True, polish=True)(rough)), levels(0.0)

    def loss(t):
        result, status = eig(matrix(t, w))
        return invariant(*result), (result, status)

    slope, ((values, vectors), status) = jax.jit(jax.grad(loss, has_aux=True))(0.0)
    assert status.ok and np.abs(values - w).max() < 1e-9
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(N), atol=1e-9)
    expected = differences(lambda t: invariant(*np.linalg.eigh(matrix(t, w))), 1)
    assert slope == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_each_device_has_its_own_clusters():
    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    eig, w = ij.implicit_eig()(jnp.linalg.eigh), np.stack([levels(0.0), levels(0.5)])

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    def entries(t, w):
        return entry(eig, t[0], w[0])[None]

    found = jax.jit(jax.grad(lambda t: entries(t, w).sum()))(np.zeros(2))
    expected = [differences(functools.partial(entry, np.linalg.eigh, w=each), 1) for each in w]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.hessian, nested(jax.grad, jax.jit, jax.grad), taylor(2)])
def test_one_vector_of_a_near_pair_has_its_second_derivative_inside_a_scan(mode):
    """The answer is from perturbation theory."""
    eig, change, w = lowest(N), E + E.T, levels(2e-4)

    def total(t):
        def add(so_far, w):
            return so_far + eig(jnp.diag(w) + t * change)[1][0, 0] ** 2, None

        return jax.lax.scan(add, 0.0, np.stack([w, levels(0.5)]))[0]

    expected = sum(-2 * np.sum((change[0, 1:] / (x[1:] - x[0])) ** 2) for x in (w, levels(0.5)))
    assert jax.jit(mode(total))(0.0) == pytest.approx(expected, rel=1e-9)


def rough_pencil(gap, roughness, dtype, count):
    """One loss on `Av = λBv`, through a rough solver and through LAPACK."""
    root = np.eye(N) + F / 8
    A, B = root @ matrix(0, levels(gap)) @ root.T, root @ root.T

    def loss(eig, t):
        pencil = A + t * (E + E.T), B + t * (G + G.T) / 10
        return invariant(*eig(*(x.astype(float if eig is exact else dtype) for x in pencil)))

    def rough(A, B):
        # Each pair has an error of its own, so the vectors are not quite orthogonal.
        each = [exact(A + roughness * np.cos(k + 1) * (M + M.T), B) for k in range(count)]
        values = np.array([w[k] for k, (w, _) in enumerate(each)], dtype)
        return values, np.stack([V[:, k] for k, (_, V) in enumerate(each)], 1).astype(dtype)

    exact, like = scipy.linalg.eigh, (np.zeros(count, dtype), np.zeros((N, count), dtype))
    eig = ij.implicit_eig(external=True, result_like=like)(rough)
    return functools.partial(loss, eig), functools.partial(loss, exact)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, N])
@pytest.mark.parametrize(
    ("dtype", "gap", "roughness"),
    [(np.float32, 1e-2, 1e-5), (float, 1e-5, 1e-9), (float, 1e-2, 1e-6)],
)
def test_the_gap_does_not_magnify_a_rough_solvers_error_in_a_projector(
    dtype, gap, roughness, count
):
    found, exact = rough_pencil(gap, roughness, dtype, count)
    expected = differences(exact, 2)
    assert jax.jit(jax.hessian(found))(0.0) == pytest.approx(expected, rel=DERIVATIVE_TOL)


@pytest.mark.slow
def test_the_gradient_of_a_projector_on_rough_vectors():
    found, exact = rough_pencil(5e-3, 1e-6, float, 3)
    assert jax.grad(found)(0.0) == pytest.approx(differences(exact, 1), rel=DERIVATIVE_TOL)


@pytest.mark.slow
@pytest.mark.parametrize("angle", [1.1e-3, 1.5e-3, 3e-3])
def test_a_projector_on_vectors_that_are_mixed_by_about_root_tol(angle):
    w, mixing = levels(1e-4), np.eye(N)[:, :3]
    mixing[1, 0] = angle
    mixed = ij.implicit_eig()(lambda A: (w[:3], Q @ (mixing / np.linalg.norm(mixing, axis=0))))

    def projector(t):
        vectors = mixed(matrix(t, w))[1][:, :2]
        return vectors @ vectors.T

    outwards = Q[:, 2:] @ (Q[:, 2:].T @ (E + E.T) @ Q[:, :2] / (w[:2] - w[2:, None])) @ Q[:, :2].T
    expected = outwards + outwards.T
    assert np.abs(jax.jacrev(projector)(0.0) - expected).max() < 2 * angle * np.abs(expected).max()


@pytest.mark.slow
@pytest.mark.parametrize(("count", "inside"), [(2, True), (3, False), (N, True), (N, False)])
def test_a_batch_of_clusters_sharded_over_an_explicit_mesh(count, inside):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Explicit,))
    w = np.stack([levels(gap) for gap in (0.5, 0.0, 1e-5, 0.1)])

    @ij.implicit_eig()
    def eig(A):
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(A))
        return values[:count], vectors[:, :count]

    def loss(t, w, eig=eig):
        return invariant(*eig(matrix(t, w)))

    outside = jax.grad(lambda t, w: jax.vmap(loss)(t, w).sum())
    with jax.set_mesh(mesh):
        slopes = jax.jit(jax.vmap(jax.grad(loss)) if inside else outside)
        found = slopes(*jax.device_put((np.zeros(4), w), jax.P("i")))
    expected = [differences(functools.partial(loss, w=x, eig=np.linalg.eigh), 1) for x in w]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
