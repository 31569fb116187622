"""An external function behaves like its `jax.numpy` twin, up to first order."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import implicit_jax as ij

M = np.array([[2.0, 0.5], [-1.0, 3.0], [0.3, 0.1]])
X, P = np.array([0.4, -1.3]), np.array([1.5, 0.2, -0.7])


def model(x, p, xp=np):
    return xp.sin(M @ x) * p


def twin(x, p):
    return model(x, p, jnp)


def blocks(x, p):
    return (p * np.cos(M @ x))[:, None] * M, np.diag(np.sin(M @ x))


def push(x, p, dx, dp):
    return blocks(x, p)[0] @ dx + blocks(x, p)[1] @ dp


def pull(x, p, g):
    return tuple(g @ block for block in blocks(x, p))


SOURCES = {
    "forward": {"method": "forward"},
    "central": {},
    "complex": {"method": "complex"},
    "jacobian": {"jacobian": blocks},
    "jvp": {"jvp": push},
    "vjp": {"vjp": pull},
}
every_source = pytest.mark.parametrize("options", SOURCES.values(), ids=SOURCES)
both_modes = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])


@pytest.mark.slow(but=["jit-jacrev-jvp"])
@every_source
@both_modes
def test_every_source_serves_both_modes_under_vmap(options, mode, maybe_jit):
    f = ij.external_function(model, result_like=P, **options)
    xs = np.stack([X, 2 * X], axis=1)
    found = maybe_jit(jax.vmap(mode(f, (0, 1)), (1, None)))(xs, P)
    chex.assert_trees_all_close(found, jax.vmap(mode(twin, (0, 1)), (1, None))(xs, P), atol=1e-6)


def test_gradients_pass_through_vmap_scan_and_checkpoint():
    def loss(f, x, p):
        def step(p, _):
            return jax.vmap(f, (0, None))(jnp.stack([x, 2 * x]), p).sum(0), None

        return jax.lax.scan(jax.checkpoint(step), p, length=3)[0].sum()

    gradient = jax.grad(loss, (1, 2))
    f = ij.external_function(model, result_like=P)
    chex.assert_trees_all_close(gradient(f, X, P), gradient(twin, X, P), rtol=1e-7)


@pytest.mark.slow
def test_gradients_pass_through_sharding():
    mesh = jax.make_mesh((4,), ("i",))
    xs = np.outer(np.arange(1.0, 5), X)
    f = jax.vmap(ij.external_function(model, result_like=P), (0, None))
    per_device = jax.shard_map(f, mesh=mesh, in_specs=(jax.P("i"), jax.P()), out_specs=jax.P("i"))
    expected = jax.grad(lambda *a: jax.vmap(twin, (0, None))(*a).sum(), (0, 1))(xs, P)
    with jax.set_mesh(mesh):
        sharded = jax.device_put(xs, jax.P("i"))
        found = [
            jax.jit(jax.grad(lambda *a, g=g: g(*a).sum(), (0, 1)))(sharded, P)
            for g in (f, per_device)
        ]
    chex.assert_trees_all_close(*jax.device_get(found), expected, rtol=1e-7)


def test_pytrees_options_and_keywords_are_passed_through(maybe_jit):
    def fn(state, power, key, *, act, name, scale):
        assert isinstance(key, jax.Array) and name == "a" and isinstance(power, int)
        state["u"] *= scale
        return {"sum": act(state["u"]).sum() * state["v"] ** power, "count": state["n"] + 1}

    f = ij.external_function(fn, result_like={"sum": 0.0, "count": 0})

    def loss(u, v, scale):
        state = {"u": u, "v": v, "n": jnp.array(4)}
        out = f(state, 2, jax.random.key(0), act=np.sin, name="a", scale=scale)
        return out["sum"], out["count"]

    found, count = maybe_jit(jax.grad(loss, (0, 1, 2), has_aux=True))(X, 3.0, 2.0)
    expected = (18 * np.cos(2 * X), 6 * np.sin(2 * X).sum(), 9 * X @ np.cos(2 * X))
    chex.assert_trees_all_close(found, expected, rtol=1e-8)
    assert count == 5


@both_modes
def test_only_differentiated_arguments_are_perturbed(mode):
    seen = []

    def fn(x, p):
        seen.append(p)
        return model(x, p)

    jax.jit(mode(ij.external_function(fn, result_like=P)))(X, P).block_until_ready()
    assert len(seen) <= 2 * X.size + 2
    assert all(np.array_equal(p, P) for p in seen)


def test_a_function_may_reuse_its_output_buffer():
    buffer = np.zeros(2)
    f = ij.external_function(lambda x: np.square(x, out=buffer))
    np.testing.assert_allclose(jax.jacfwd(f)(X), np.diag(2 * X), atol=1e-9)


def test_complex_functions_need_not_be_holomorphic():
    def fn(z, r):
        return z * z.conj() * r + 1j * z**2

    args, f = (X + 1j * P[:2], 0.7), ij.external_function(fn)
    found, expected = (
        (jax.jvp(g, args, (X - 2j, 1.0)), jax.vjp(g, *args)[1](X + 3j)) for g in (f, fn)
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-8)


@pytest.mark.slow(but=["jacfwd-jacfwd-jvp"])
@every_source
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@both_modes
def test_a_second_derivative_is_refused(options, outer, mode):
    f = ij.external_function(model, result_like=P, **options)

    def in_scan(x, p):
        return jax.lax.scan(lambda p, _: (f(x, p), None), p, length=2)[0]

    for g in (f, in_scan):
        with pytest.raises(TypeError, match="second derivative"):
            jax.jit(outer(mode(g), 1)).trace(X, P)


def test_the_linear_map_may_be_differentiated_in_its_vector():
    f = ij.external_function(model, result_like=P)
    found = jax.jacrev(lambda v: jax.jvp(lambda x: f(x, P), (X,), (v,))[1])(X)
    np.testing.assert_allclose(found, blocks(X, P)[0], rtol=1e-8)


def test_like_calls_trace_to_equal_equations():
    f = ij.external_function(lambda x, power, table: x**power)
    table = {1, 2}

    def params(power):
        return jax.make_jaxpr(lambda x: f(x, power, table))(X).eqns[-1].params["task"]

    assert len({params(2), params(2), params(2.0), params(3)}) == 3


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: ij.external_function(np.sin, method="backward"), "'central'"),
        (lambda: ij.external_function(np.sin, jacobian=M), "must be a function"),
        (lambda: ij.external_function(np.sin, result_like="f8"), "ShapeDtypeStruct"),
        (lambda: ij.external_function(np.sum)(X), "result_like"),
        (lambda: ij.external_function(np.sin)(np.arange(2)), "result_like"),
        (lambda: ij.external_function(lambda x: x)(x=X), "result_like"),
    ],
)
def test_mistakes_name_their_fix(mistake, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mistake()
