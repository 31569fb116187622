"""The rewrites for a CPU change no result, and mark only what XLA can compile as one function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import implicit_jax as ij
from implicit_jax._base import compiled
from implicit_jax._base.lowering import small_calls
from implicit_jax._linear.algebra.reductions import computed_together

MARKS = jax.__version_info__ < (0, 11)
RANDOM = np.random.default_rng(0)


def staged(fn):
    """`fn` as a stage of the library, with enough equations before it to be worth a mark."""

    @compiled(static=0)
    def stage(*arrays):
        padding = jnp.ravel(arrays[0])[0]
        for _ in range(50):
            padding = padding * 0.5 + 1
        return fn(*arrays), padding

    return stage


def run(fn, *arrays):
    """The result of `fn` as a stage, and the text of the calls that were marked."""
    lowered = jax.jit(staged(fn)).lower(*arrays)
    return lowered.compile()(*arrays)[0], lowered.as_text()


def is_marked(text):
    return "xla_cpu_small_call" in text


_UNARY = """abs ceil conj cos exp exp2 expm1 floor imag is_finite log log1p logistic neg real rsqrt
    sign sin sqrt square tan tanh atan acos asin asinh atanh cosh erf erfc sinh"""
_NEEDS_COMPLEX = ("conj", "imag", "real")


def every_operation(x, z):
    results = [getattr(lax, name)(z if name in _NEEDS_COMPLEX else x) for name in _UNARY.split()]
    y, bits = x[::-1], (100 * x).astype(np.uint32)
    results += [op(x, y) for op in (lax.atan2, lax.pow, lax.rem, lax.max, lax.min, lax.complex)]
    results += [lax.acosh(1 + x), lax.clamp(y / 2, x, y), x**5, z / z[::-1], jnp.exp(z), abs(z)]
    results += [(bits >> 1) ^ bits, x.prod(), x.argmax(), x.argmin(), (x > y).any(), (x <= y).all()]
    results += [x[jnp.argmax(x) - jnp.arange(2)], lax.dynamic_update_slice(x, y[:2], [x.argmin()])]
    return [*results, jnp.tile(x, 2), jnp.pad(x, 1), *jnp.split(x, 2), *jnp.unstack(x), x.min()]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_admitted_operation_compiles_in_a_marked_call(dtype):
    x = RANDOM.uniform(0.1, 0.9, 4).astype(dtype)
    z = x + 1j * x[::-1]
    found, text = run(every_operation, x, z)
    assert text.count("xla_cpu_small_call") == MARKS
    for ours, plain in zip(found, jax.jit(every_operation)(x, z), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=8 * np.finfo(dtype).eps)


def heavy(x):
    for k in range(150):
        x = x * x * 0.1 + 0.01 * k
    return x


def many_inputs(*arrays):
    return sum(x.reshape(2, -1).T[:3, 0] for x in arrays)


@pytest.mark.parametrize(
    ("fn", "shapes"),
    [
        (jnp.linalg.inv, [(5, 5)]),
        (jnp.sort, [(5,)]),
        (jnp.fft.fft, [(8,)]),
        (lambda x: x.at[jnp.argmax(x)[None].repeat(2)].add(1), [(5,)]),
        (jnp.matmul, [(3, 40), (40, 9)]),
        (jnp.matmul, [(60, 60), (60,)]),
        (jnp.sum, [(4096,)]),
        (jnp.sum, [(4095,)]),
        (heavy, [(2000,)]),
        (many_inputs, [(4000,)] * 40),
        (lambda x: x.astype(jnp.bfloat16) @ x.astype(jnp.bfloat16), [(3, 3)]),
    ],
    ids=[
        "lapack",
        "sort",
        "fft",
        "scatter",
        "product",
        "by-vector",
        "sum",
        "short-sum",
        "threads",
        "bytes",
        "half",
    ],
)
def test_work_that_needs_a_library_or_threads_still_compiles(fn, shapes):
    arrays = [RANDOM.uniform(size=shape) for shape in shapes]
    np.testing.assert_allclose(run(fn, *arrays)[0], jax.jit(fn)(*arrays), rtol=1e-11)


def test_an_input_may_be_a_constant_a_copy_or_simplified_away():
    stage = staged(lambda x, y, copy, count: x * y + copy + count * 0)

    def caller(x):
        return stage(x, jnp.full((), 2.0), x, x[0].astype(int))

    def constant():
        return caller(jnp.arange(3.0))

    for fn, args in ((caller, [np.arange(3.0)]), (constant, [])):
        assert is_marked(jax.jit(fn).lower(*args).as_text()) == MARKS
        np.testing.assert_array_equal(jax.jit(fn)(*args)[0], [0, 3, 6])


def test_a_small_solve_is_marked_but_not_for_export_or_several_devices():
    solve = ij.newton(lambda y, x: y**3 + y + 0.1 * y[::-1] - x, on_failure="nan")
    slope, x = jax.jit(jax.grad(lambda x: solve(0 * x, x).sum())), np.full(4, 2.1)
    assert is_marked(slope.lower(x).as_text()) == small_calls.GAINS == MARKS
    assert not is_marked(jax.export.export(slope)(x).mlir_module())
    mesh = jax.make_mesh((4,), ("i",), (jax.sharding.AxisType.Auto,))
    spread = jax.device_put(x, jax.NamedSharding(mesh, jax.P("i")))
    assert not is_marked(slope.lower(spread).as_text())
    for each in (x, spread):
        np.testing.assert_allclose(slope(each), 1 / 4.1, rtol=1e-12)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: jax.vmap(jax.jit(f))], ids=["jit", "vmap"])
@pytest.mark.parametrize(("sites", "marks"), [(2, 2), (3, 1), (5, 1)])
def test_only_a_stage_with_many_call_sites_loses_its_mark(wrap, sites, marks):
    repeated, single = staged(lambda x: 2 * x), staged(jnp.negative)

    def chain(x):
        for stage in [*[repeated] * sites, single]:
            x, padding = stage(x)
            x += 0 * padding
        return x

    x = np.arange(4.0).reshape(2, 2)
    lowered = jax.jit(wrap(chain)).lower(x)
    assert lowered.as_text().count("xla_cpu_small_call") == marks * MARKS
    np.testing.assert_array_equal(lowered.compile()(x), -(2**sites) * x)


def test_a_program_for_a_cpu_and_another_platform_is_left_as_it_is():
    slope = jax.jit(jax.grad(ij.newton(lambda y, x: y**3 + y - x, on_failure="nan"), 1))
    exported = jax.export.export(slope, platforms=("cpu", "cuda"))(0.0, 2.0)
    np.testing.assert_allclose(exported.call(0.0, 2.0), 0.25)
    assert not is_marked(slope.trace(0.0, 2.0).lower(lowering_platforms=("cpu", "cuda")).as_text())


@pytest.mark.parametrize(
    ("spec", "shapes"),
    [
        ("ij,j->i", [(3, 4), (4,)]),
        ("ji,kj->ik", [(4, 3), (9, 4)]),
        ("ibj,jkb->bik", [(2, 3, 4), (4, 5, 3)]),
        ("ijk,kjl->il", [(2, 3, 4), (4, 3, 5)]),
        ("i,i->", [(3,), (3,)]),
        ("ij,jk->ik", [(3, 0), (0, 2)]),
    ],
)
def test_a_small_product_is_a_sum_of_products(spec, shapes):
    left, right = (RANDOM.normal(size=shape) + 1j * RANDOM.normal(size=shape) for shape in shapes)
    found, text = run(lambda _, *both: jnp.einsum(spec, *both), 1.0, left, right)
    assert "stablehlo.dot_general" not in text
    np.testing.assert_allclose(found, np.einsum(spec, left, right), atol=1e-13)


@pytest.mark.parametrize("members", [2, 300])
@pytest.mark.parametrize("axis", [0, 2, (0, 2)])
def test_a_short_reduction_is_written_out_only_in_a_large_batch(members, axis):
    def reductions(x):
        return x.sum(axis), x.max(axis), x.min(axis), (x > 0).any(axis), (x > 0).all(axis)

    x = RANDOM.normal(size=(2, members, 3))
    found, text = run(reductions, x)
    assert ("stablehlo.reduce" in text) == (members == 2)
    for ours, expected in zip(found, reductions(x), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-14)


def test_values_computed_together_keep_their_infinities_and_nans_apart():
    left, right = np.array([np.inf, np.nan, -0.0, 1]), np.array([2, -np.inf, np.nan, 3])
    np.testing.assert_array_equal(jax.jit(computed_together)([left, right]), [left, right])


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "complex128"])
def test_values_computed_together_keep_their_types_and_the_signs_of_their_zeros(dtype):
    zeros = np.array([0.0, 0.0, 2], dtype)
    given = [zeros, -zeros, np.array([True, False, True]), np.array([-3, 0, 127], np.int8)]
    for found, expected in zip(jax.jit(computed_together)(given), given, strict=True):
        assert (found.dtype, found.tobytes()) == (expected.dtype, expected.tobytes())
