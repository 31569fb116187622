"""Programs whose host function does JAX work. A hang cannot be interrupted, so tests spawn this."""

import os
import sys

devices, cores, *scenarios = sys.argv[1:]
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import scipy.optimize  # noqa: E402

import implicit_jax as ij  # noqa: E402
from implicit_jax._base.host.calls import host_call  # noqa: E402

jax.config.update("jax_num_cpu_devices", int(devices))


def halve(x):
    """`x / 2`, by eager and jitted JAX operations that float32 would get wrong."""

    def work(x):
        return [jax.jit(jnp.subtract)(jnp.add(x / 2, 1e5), 1e5)]

    return host_call(work, [x], x)[0]


def busy(x):
    """`x`, late enough for what follows to be queued behind it."""
    matrix = jnp.full((600, 600), x.ravel()[0])
    return x + 0 * (matrix @ matrix).sum()


def dense():
    matrix = jnp.asarray(np.eye(500) + np.random.default_rng(0).uniform(size=(500, 500)) / 500)

    def newton_step(b):
        jacobian = jax.jacfwd(lambda y: matrix @ y - b)(b)
        return [jnp.linalg.solve(jacobian @ jacobian, b)]

    def round_trip(x):
        return host_call(newton_step, [x], (matrix @ (matrix * x)).sum(1))[0]

    return jax.jit(lambda x: round_trip(x) + round_trip(2 * x))(jnp.full(500, 0.1)) / 3


def loops():
    def step(x, _):
        return jax.vmap(halve)(x) + jax.vmap(halve)(x[::-1]), None

    return jax.jit(lambda x: jax.lax.scan(step, x, length=3)[0])(jnp.full((2, 10**5), 0.1))


def queued():
    step = jax.jit(lambda x: halve(2 * x))
    x = jax.jit(busy)(step(jnp.full(10**5, 0.1)))
    for _ in range(100):
        x = step(x) * 1
    return x


def sharded():
    mesh = jax.make_mesh((int(devices),), ("i",))
    step = jax.jit(jax.shard_map(halve, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")))
    with jax.set_mesh(mesh):
        x = jax.device_put(np.full(4 * 10**5, 0.1), jax.P("i"))
        for _ in range(40):
            x = step(2 * x)
    return x


def nested():
    inner = jax.jit(lambda x: halve(busy(x)) + halve(busy(x[::-1])))
    outer = jax.jit(lambda x: host_call(lambda x: [inner(x)], [x], busy(x))[0])
    return outer(jnp.full(10**5, 0.1))


def training():
    matrix = jnp.asarray(np.random.default_rng(0).uniform(size=(500, 500)) / 5000)

    def residual(y, x):
        return y + matrix @ jnp.tanh(y) - x

    @ij.implicit_root(residual, external=True)
    def solve(y0, x):
        options = {"fatol": 1e-13, "jac_options": {"alpha": -1.0}, "line_search": None}
        return scipy.optimize.root(residual, y0, (x,), "linearmixing", options=options).x

    @jax.jit
    def step(x):
        return x - jax.grad(lambda x: jnp.sum((solve(x, x) - 0.1) ** 2) / 2)(x)

    x = jax.jit(busy)(step(jnp.linspace(0.0, 1.0, 500)))
    for _ in range(100):
        x = step(x)
    return solve(x, x)


for scenario in scenarios:
    with jax.enable_x64():
        np.testing.assert_allclose(globals()[scenario](), 0.1, rtol=1e-9, err_msg=scenario)
    print(scenario, flush=True)
