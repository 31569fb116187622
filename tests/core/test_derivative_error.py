"""An error above 5% is never silent, and a derivative that is right to 0.5% raises no alarm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from core_problems import accept, assert_close
from linear_problems import fails

import implicit_jax as ij

modes = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
SOLVERS = {
    "Auto": ij.Auto(),
    "GMRES": ij.GMRES(),
    "LeastSquares": ij.LeastSquares(),
    "Sparse": ij.Sparse(),
    "callable": lambda matvec, b: jnp.linalg.solve(jax.jacfwd(matvec)(b), b),
}


def bent(y, x, mixing, gain, rows, units, offsets):
    """In `z`, the residual is `M(z + eᶻ) + gain·x·z - x`. So both `A` and `B` change with `z`."""
    z = (y - offsets) / units
    return rows * (mixing @ (z + jnp.exp(z)) + gain * x * z - x)


def planted_cases(size, count, decades, dtype):
    """Arguments for `bent` at spoiled roots, with `dz/dx` there and at the true root."""
    random = np.random.default_rng(size)
    for _ in range(count):
        mixing = np.eye(size) + random.normal(size=(size, size)) * 0.3 / size**0.5
        z, gain = random.uniform(-1, 0.5, size), random.choice([0, 0.5])
        x = mixing @ (z + np.exp(z)) / (1 - gain * z)
        rows, units = 10 ** random.uniform(-decades, decades, (2, size))
        offsets = units * random.normal(size=size) * 10 ** random.uniform(0, decades)
        spoiled = z + random.normal(size=size) * 10 ** random.uniform(-4, 0)
        arguments = (spoiled * units + offsets, x, mixing, gain, rows, units, offsets)

        def jacobian(z, x=x, mixing=mixing, gain=gain):
            return np.linalg.solve(
                mixing * (1 + np.exp(z)) + np.diag(gain * x), np.diag(1 - gain * z)
            )

        yield [np.asarray(each, dtype) for each in arguments], jacobian(spoiled), jacobian(z)


@pytest.mark.slow(but=["Auto-1-float32-jacfwd"])
@pytest.mark.parametrize(
    ("solver", "size", "dtype", "mode"),
    [
        ("Auto", 1, "float64", jax.jacrev),
        ("Auto", 1, "float32", jax.jacfwd),
        ("Auto", 2, "float64", jax.jacfwd),
        ("Auto", 3, "float32", jax.jacfwd),
        ("Auto", 20, "float64", jax.jacrev),
        ("Sparse", 40, "float32", jax.jacrev),
        ("GMRES", 6, "float64", jax.jacrev),
        ("LeastSquares", 5, "float64", jax.jacfwd),
        ("callable", 5, "float64", jax.jacrev),
    ],
)
def test_spoiled_roots_are_judged_by_their_derivative_in_any_units(solver, size, dtype, mode):
    options = {"root_tol": None, "derivative_tol": 0.02, "linear_solver": SOLVERS[solver]}
    jacobian = jax.jit(mode(accept(bent, on_failure="nan", **options), 1))
    decades = 6 if dtype == "float64" and solver in ("Auto", "Sparse") else 2
    seen = {"good": 0, "bad": 0}
    for arguments, rough, exact in planted_cases(size, 300, decades, dtype):
        found = np.asarray(jacobian(*arguments)) / arguments[5][:, None]
        size = np.linalg.norm(exact, 2)
        error = np.linalg.norm(rough - exact, 2) / size
        if error > 0.05:
            seen["bad"] += 1
            assert np.isnan(found).all() or np.linalg.norm(found - exact, 2) < 0.01 * size, error
        elif error < 0.005:
            seen["good"] += 1
            assert_close(found, exact, rtol=0, atol=0.006 * size)
    assert min(seen.values()) > 30


def acidity(**options):
    def charge(h, base):
        return h + base - 1e-14 / h

    def by_brent(h0, base):
        return scipy.optimize.brentq(charge, 1e-15, 1, args=(base,))

    solve = ij.implicit_root(charge, external=True, **options)(by_brent)
    return lambda base: -jnp.log10(solve(0.0, base))


@pytest.mark.slow(but=["reverse"])
@pytest.mark.parametrize(
    "derivative",
    [jax.jacfwd, jax.grad, lambda f: lambda x: ij.derivatives(f, x, order=3)[1]],
    ids=["forward", "reverse", "Taylor"],
)
def test_a_ph_by_brentq_is_reported_and_polish_cures_it(derivative):
    with fails("inaccurate.*polish=True"):
        derivative(acidity())(0.1)
    assert_close(derivative(acidity(polish=True))(0.1), 1 / (0.1 * np.log(10)))


def root_of_small(p, **options):
    """The derivative of `√p` at an answer of 1e-3."""
    return jax.grad(accept(lambda y, p: y**2 - p, **options), 1)(1e-3, p)


@pytest.mark.slow
def test_the_failure_follows_the_policy_and_the_tolerances():
    p = 0.9e-3**2  # The slope is 500 where it should be 556.
    with pytest.warns(ij.ImplicitDiffWarning, match=r"inaccurate.* 0\.0[89]\d* of itself"):
        assert_close(root_of_small(p, on_failure="warn"), 500)
    assert np.isnan(root_of_small(p, on_failure="nan", rule="vjp"))
    for options in ({"derivative_tol": 0.2}, {"root_tol": 0.01}):
        assert_close(root_of_small(p, **options), 1 / (1e-3 + p / 1e-3))  # After a Newton step.
    for options in ({"derivative_tol": None}, {"root_tol": None}, {"on_failure": "ignore"}):
        assert_close(root_of_small(p, **options), 500)
    with fails("inaccurate"):
        root_of_small(p, root_tol=None, derivative_tol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["Auto", "GMRES"])
def test_one_bad_trace_unknown_does_not_hide_among_thousands(solver):
    def residual(y, x):
        return y**2 - x + 0.1 * y * y[0]

    root = np.r_[1e-12, np.linspace(1, 2, 3000)]
    x = root**2 + 0.1 * root * root[0]
    solve = accept(residual, linear_solver=SOLVERS[solver], on_failure="nan")
    slope = jax.jit(jax.grad(lambda x, y: solve(y, x)[0]))
    loose = root * (1 + 1e-5 * np.sin(np.arange(3001)))
    assert_close(slope(x, loose)[0], 1 / 2.2e-12, rtol=1e-4)
    assert np.isnan(slope(x, np.r_[1.2e-12, loose[1:]])[0])


@pytest.mark.slow
@modes
def test_a_linear_equation_in_small_units_is_right_wherever_the_solver_stops(mode):
    slope = jax.jit(mode(accept(lambda y, k, b: k * y - b, on_failure="nan"), 1))
    assert_close([slope(y, 2.0, 2e-9) for y in (1.001e-9, 1.1e-9, 1e-6, 0.0)], -0.5e-9, atol=0)
    # The derivative in `b` is exact wherever `y` is.
    assert_close(mode(accept(lambda y, k, b: k * y - b), 2)(1e-6, 2.0, 2e-9), 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_derivative_that_is_zero_at_a_trivial_root_passes(dtype):
    solve = accept(lambda z, rate, unit: z / unit - 1 + jnp.exp(-rate * z / unit), on_failure="nan")
    random = np.random.default_rng(0)
    z = random.choice([-1, 1], 5000) * 10 ** random.uniform(-20, -3.5, 5000)
    rate, unit = random.uniform(0.1, 0.8, 5000), 10 ** random.uniform(-6, 0, 5000)
    arguments = (each.astype(dtype) for each in (z * unit, rate, unit))
    assert (np.abs(jax.jit(jax.vmap(jax.grad(solve, 1)))(*arguments)) < 0.01 * unit).all()


@pytest.mark.slow
def test_members_whose_derivative_passes_through_zero_raise_no_alarm():
    solve = jax.vmap(accept(lambda angle, mean, e: angle - e * jnp.sin(angle) - mean), (0, 0, None))
    random = np.random.default_rng(0)
    angle = random.uniform(0, 5, 20_000)
    rough = angle + 1e-4 * random.normal(size=angle.size)
    found = jax.jit(jax.grad(lambda e: solve(rough, angle - 0.6 * np.sin(angle), e).sum()))(0.6)
    assert_close(found, np.sum(np.sin(angle) / (1 - 0.6 * np.cos(angle))), rtol=1e-4)


@pytest.mark.slow(but=["one device"])
@pytest.mark.parametrize("layout", ["one device", "Auto", "Explicit"])
def test_only_the_rough_members_of_a_large_batch_are_marked(layout):
    solve = accept(lambda y, x: y**3 - x, on_failure="nan")
    root = np.linspace(1e-6, 2e-6, 16_384)
    spoiled = np.isin(np.arange(root.size), [1, 6, 4099, 16_383])
    arguments = (root * np.where(spoiled, 1.3, 1), root**3)
    if layout != "one device":
        mesh = jax.make_mesh((4,), ("members",), (getattr(jax.sharding.AxisType, layout),))
        arguments = jax.device_put(arguments, jax.NamedSharding(mesh, jax.P("members")))
    found = np.asarray(jax.jit(jax.vmap(jax.grad(solve, 1)))(*arguments))
    np.testing.assert_array_equal(np.isnan(found), spoiled)
    assert_close(found[~spoiled], 1 / (3 * root[~spoiled] ** 2), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [16, 40])
@pytest.mark.parametrize("activation", [jax.nn.relu, jnp.tanh], ids=["relu", "tanh"])
def test_loosely_solved_layers_train_without_alarm(activation, rows):
    def step(z, weights, inputs):
        return activation(z @ weights + inputs)

    def iterate(count):
        return lambda z, *args: jax.lax.fori_loop(0, count, lambda _, z: step(z, *args), z)

    def gradient(solve):
        return jax.jit(jax.grad(lambda w, x: (solve(0 * x, w, x) ** 2).mean()))

    found = gradient(ij.implicit_fixed_point(step, on_failure="nan")(iterate(40)))
    expected = gradient(iterate(100))
    for seed in range(40):
        random = np.random.default_rng(seed)
        weights = np.float32(0.9 * np.linalg.qr(random.normal(size=(32, 32)))[0])
        inputs = np.float32(0.8 * random.normal(size=(rows, 32)))
        gap, size = (
            np.linalg.norm(each)
            for each in (
                found(weights, inputs) - expected(weights, inputs),
                expected(weights, inputs),
            )
        )
        assert gap < 0.05 * size


def with_reverse_rule_only(fn):
    wrapped = jax.custom_vjp(fn)
    wrapped.defvjp(lambda y: (fn(y), y), lambda y, bar: (2 * y * bar,))
    return wrapped


@pytest.mark.slow
@pytest.mark.parametrize(
    ("square", "rule"),
    [(ij.external_function(np.square), "jvp"), (with_reverse_rule_only(jnp.square), "vjp")],
    ids=["external", "custom_vjp"],
)
def test_a_residual_with_no_second_derivative_is_judged_too(square, rule):
    slope = jax.grad(accept(lambda y, p: square(y) - p, rule=rule, on_failure="nan"), 1)
    assert_close(slope(1.001e-4, 1e-8), 5000, rtol=2e-3)
    assert np.isnan(slope(1.1e-4, 1e-8))


def test_a_second_derivative_that_overflows_is_no_alarm():
    solve = accept(lambda h, base: h + base - 1e-14 / h, on_failure="nan")
    slope = jax.jit(jax.grad(solve, 1))
    assert_close(slope(np.float32(1.0001e-13), np.float32(0.1)), -1e-12, rtol=1e-3, atol=0)
    assert np.isnan(slope(np.float32(1.2e-13), np.float32(0.1)))


def test_an_answer_on_the_wrong_side_of_a_kink_gets_the_slope_of_the_right_one():
    slope = jax.jit(jax.grad(accept(lambda y, x: y + jax.nn.relu(y) - x, on_failure="nan"), 1))
    assert_close(slope(-1e-5, 1e-5), 0.5)
    # A root on the kink has the slope of either side.
    assert {float(slope(1e-5, 0.0)), float(slope(-1e-5, 0.0))} <= {0.5, 1}


@pytest.mark.slow(but=["1-Auto"])
@pytest.mark.parametrize(
    ("size", "solver"), [(1, "Auto"), (7, "Auto"), (7, "GMRES"), (30, "Sparse")]
)
def test_a_kink_of_any_strength_is_crossed_or_reported_alike_in_any_batch(size, solver):
    mixing = np.eye(size) + np.eye(size, k=1) / 3 - np.eye(size, k=-3) / 5

    def residual(y, x, bend):
        return (mixing @ y).at[0].add(bend * jax.nn.relu(y[0])) - x

    solve = accept(residual, linear_solver=SOLVERS[solver], on_failure="nan")
    slopes = jax.jit(jax.vmap(jax.grad(lambda x, y, bend: solve(y, x, bend)[0])))
    bend, short = (each.ravel() for each in np.meshgrid([-0.9, -0.5, 0.3, 2, 9], [0.1, 3, 30]))
    first = np.eye(size)[0]
    root, rough = 1e-6 * first + (1 - first), 1 - first - 1e-6 * short[:, None] * first
    x = mixing @ root + 1e-6 * bend[:, None] * first
    exact = np.linalg.inv(mixing + bend[:, None, None] * np.diag(first))[:, 0]
    found = np.asarray(slopes(x, rough, bend))
    passed = ~np.isnan(found).any(axis=1)
    assert passed.sum() >= 9
    assert_close(found[passed], exact[passed], rtol=1e-7)
    alone = [slopes(x[k : k + 1], rough[k : k + 1], bend[k : k + 1])[0] for k in range(len(x))]
    assert_close(alone, found, rtol=1e-7)


def gaining(y, p):
    return 4 * y + y**3 + p * y * jnp.roll(y, 1) - 0.5 * jnp.roll(y, 7) - np.linspace(3, 6, y.size)


class Inverted:
    def factor(self, operator):
        return jnp.linalg.inv(jax.jacfwd(operator.matvec)(jnp.zeros(operator.like.shape)))

    def solve(self, operator, factors, b, *, transpose):
        return b @ factors if transpose else factors @ b


@pytest.mark.slow(but=["Dense-jvp"])
@pytest.mark.parametrize(
    ("solver", "rule"),
    [
        *((each, "jvp") for each in (ij.Dense(), ij.Sparse(), ij.GMRES(), ij.Multigrid())),
        *((each, "jvp") for each in (ij.LeastSquares(), Inverted())),
        (ij.Dense(), "vjp"),
    ],
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_every_order_has_about_twice_the_digits_of_the_root(solver, rule):
    def exact(p):
        def step(y, _):
            return y - jnp.linalg.solve(jax.jacfwd(gaining)(y, p), gaining(y, p)), None

        return jax.lax.scan(step, jnp.ones(24), length=8)[0]

    rough = exact(0.3) + 1e-4 * np.cos(np.arange(24))
    solve = accept(gaining, linear_solver=solver, rule=rule)

    def orders(loss):
        found = list(jax.value_and_grad(jax.grad(loss))(0.3))
        if rule == "jvp":
            found += [jax.jacfwd(loss)(0.3), ij.derivatives(loss, 0.3, order=3)[3]]
        return found

    found = jax.jit(lambda: orders(lambda p: solve(rough, p)[0]))()
    assert_close(found, jax.jit(lambda: orders(lambda p: exact(p)[0]))(), rtol=1e-6)
    assert (jax.vjp(lambda p: solve(rough, p), 0.3)[0] == rough).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constrained", "all pairs", "one pair", "vjp pair", "gauge"])
@pytest.mark.parametrize("error", [1e-5, 1e-6])
def test_so_has_the_derivative_of_every_problem_type(kind, error):
    matrix = np.diag([1.0, 2, 4, 7]) + np.sin(np.arange(16.0).reshape(4, 4) ** 2) / 4
    spoil = error * np.cos(np.arange(4.0))

    def pairs(t):
        values, vectors = jnp.linalg.eigh(jnp.diag(t**2 * np.arange(4)) + matrix + matrix.T)
        return values, vectors * jnp.sign(vectors[0])

    def rough_pairs(matrix):
        values, vectors = jnp.linalg.eigh(matrix)
        vectors = vectors * jnp.sign(vectors[0]) + spoil[:, None]
        count = 4 if kind == "all pairs" else 1
        return (values + spoil)[:count], (vectors / jnp.linalg.norm(vectors, axis=0))[:, :count]

    def on_sphere(t):
        return jnp.exp(t * np.arange(4)) / jnp.linalg.norm(jnp.exp(t * np.arange(4)))

    nearest = ij.implicit_minimum(
        lambda y, t: ((y - jnp.exp(t * np.arange(4))) ** 2).sum(), equality=lambda y, t: y @ y - 1
    )(lambda _, t: on_sphere(t) + spoil)
    floating = ij.implicit_root(
        lambda y, t: matrix @ jnp.sinh(y - y.mean() - on_sphere(t) + on_sphere(t).mean()),
        gauge=True,
    )(lambda _, t: on_sphere(t) + spoil)
    eigh = ij.implicit_eig(rule="vjp" if kind == "vjp pair" else "jvp")(rough_pairs)
    ours, exact = {
        "constrained": (lambda t: nearest(None, t), on_sphere),
        "gauge": (lambda t: floating(None, t), on_sphere),
    }.get(kind) or (
        lambda t: eigh(jnp.diag(t**2 * np.arange(4)) + matrix + matrix.T)[1][:, 0],
        lambda t: pairs(t)[1][:, 0],
    )
    found, expected = (
        jax.jit(jax.grad(lambda t, f=f: jnp.diff(f(t))[1]))(0.4) for f in (ours, exact)
    )
    assert_close(found, expected, rtol=0, atol=200 * error**2)


@modes
def test_a_step_out_of_the_domain_of_a_residual_with_no_second_derivative_is_reported(mode):
    solve = accept(lambda x, a: jax.scipy.special.gammainc(a, x) - 0.1, on_failure="nan")
    assert np.isnan(jax.jit(mode(solve, 1))(1e-10, 0.08))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_residual_that_is_only_noise_near_a_zero_root_passes(dtype):
    solve = accept(lambda y, x: jnp.exp(y + x) - jnp.exp(x) + y, on_failure="nan")
    random, eps = np.random.default_rng(0), np.finfo(dtype).eps
    y = (eps * random.normal(size=2000) * 10 ** random.uniform(-3, 2, 2000)).astype(dtype)
    slopes = jax.jit(jax.vmap(jax.grad(solve, 1)))(y, random.normal(size=2000).astype(dtype))
    assert_close(slopes, 0, atol=1000 * eps)


@pytest.mark.slow
def test_a_lasso_is_not_a_smooth_minimum():
    def objective(w, penalty):
        return (
            500 * (w @ w) + 900 * w[0] * w[1] - 1000 * w[0] - 899.95 * w[1] + penalty * abs(w).sum()
        )

    solve = ij.implicit_minimum(objective)(lambda w0, penalty: jnp.array([1 - penalty / 1000, 0]))
    with fails("inaccurate.*kink"):
        jax.jacrev(solve, 1)(None, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fixed point", "minimum", "constrained"])
def test_every_problem_type_is_judged_and_can_be_polished(kind):
    """Each has the answer `√p`, and its solver is a tenth off."""

    def objective(y, p):
        return (y**3 / 3 - p * y).sum()

    decorator = {
        "fixed point": lambda **o: ij.implicit_fixed_point(lambda y, p: y - 100 * (y**2 - p), **o),
        "minimum": lambda **o: ij.implicit_minimum(objective, **o),
        "constrained": lambda **o: ij.implicit_minimum(
            objective, equality=lambda y, p: y[0] - y[1], **o
        ),
    }[kind]

    def slope(**options):
        solve = decorator(**options)(lambda y0, p: jnp.full(2, 1.1 * jnp.sqrt(p)))
        return jax.value_and_grad(lambda p: solve(None, p)[0])(1e-8)

    with fails("inaccurate"):
        slope()
    assert_close(slope(polish=True), [1e-4, 5000], rtol=1e-13, atol=0)


@pytest.mark.slow(but=["jit"])
def test_polish_gives_the_same_root_with_or_without_a_derivative(maybe_jit):
    solve = jax.vmap(accept(lambda y, x: jnp.array([y[0] - 48, y[1] ** 2 - x * y[0]]), polish=True))
    guesses, x = np.array([[47.0, 1e-3], [48, 1], [48, 1]]), np.array([3e-30, 3, -1])
    exact = [[48, 12e-15], [48, 12], guesses[2]]  # With no root, the answer is left as it was.
    assert_close(maybe_jit(solve)(guesses, x), exact, rtol=1e-15, atol=0)
    assert_close(
        maybe_jit(lambda x: jax.vjp(lambda x: solve(guesses, x), x)[0])(x),
        exact,
        rtol=1e-15,
        atol=0,
    )


@pytest.mark.parametrize(
    "options", [{"derivative_tol": 0}, {"derivative_tol": "tight"}, {"polish": "yes"}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        accept(lambda y: y, **options)


@pytest.mark.slow
def test_a_rough_root_is_corrected_in_leaves_of_any_shape_and_kind():
    def residual(y, x):
        cubes, phases = y
        return cubes**3 - x, phases**2 - 1j * cubes.sum()

    def closed(x):
        cubes = jnp.cbrt(x)
        return cubes, jnp.sqrt(1j * cubes.sum()) * np.array([1, -1, 1])

    solve = accept(residual, linear_solver=ij.Dense())
    x = np.array([[1.0, 2], [3, 4]])
    rough = jax.tree.map(lambda leaf: leaf * (1 + 1e-5), closed(x))
    found = jax.jit(jax.jacfwd(solve, 1))(rough, x)
    for each, expected in zip(found, jax.jacfwd(closed)(x), strict=True):
        np.testing.assert_allclose(each, expected, atol=1e-9)
