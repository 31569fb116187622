"""The implicit rule beside AD of the unrolled solver, and beside central differences."""

import jax
import jax.numpy as jnp

import implicit_jax as ij
from benchmarks.dense import closed_form, network, planted
from benchmarks.harness import OURS, Race
from benchmarks.small import gradient

UNROLLED, DIFFERENCES = "unrolled AD", "central differences"


def why(parameters, iterations):
    """The whole job for 100 unknowns, by a damped fixed-point iteration from zero."""
    root, x, data = planted(100, parameters, 0.25)

    def iterate(y, x, data):
        return jax.lax.fori_loop(0, iterations, lambda _, y: y - 0.2 * network(y, x, data), y)

    def differences(y0, x, data, step=1e-5):
        def slope(k):
            losses = [jnp.sum(iterate(y0, x.at[k].add(h), data) ** 2) for h in (step, -step)]
            return (losses[0] - losses[1]) / (2 * step)

        return jax.lax.map(slope, jnp.arange(parameters), batch_size=min(parameters, 100))

    contenders = {
        OURS: gradient(ij.implicit_root(network)(iterate)),
        UNROLLED: gradient(iterate),
        DIFFERENCES: differences,
    }
    return Race(contenders, (jnp.zeros_like(root), x, data), lambda: closed_form(root, x, data)[0])
