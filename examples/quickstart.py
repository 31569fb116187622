"""Differentiate SciPy's solution of a diode circuit, and tune a resistor with Optax.

A 0.1 A source feeds node 1. R₁ ties node 1 to ground, R₂ ties it to node 2, and a diode ties
node 2 to ground.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import implicit_jax as ij

jax.config.update("jax_enable_x64", True)

GUESS = np.array([10.0, 0.7])
TARGET_VOLTS = 0.7


def currents(volts, ohms):
    """The net current into each node."""
    through = (volts[0] - volts[1]) / ohms[1]
    diode = 1e-15 * jnp.expm1(volts[1] / 0.025875)
    return jnp.array([0.1 - volts[0] / ohms[0] - through, through - diode])


@ij.implicit_root(currents, external=True)
def solve(guess, ohms):
    return scipy.optimize.root(currents, guess, args=(ohms,), tol=1e-13).x


def voltages(ohms):
    return solve(GUESS, ohms)


@jax.jit
def tune(ohms):
    """Move log R₂ until node 2 is at the target."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 200))

    def with_second(log_ohms):
        return ohms.at[1].set(jnp.exp(log_ohms))

    def loss(log_ohms):
        return (voltages(with_second(log_ohms))[1] - TARGET_VOLTS) ** 2

    def step(_, carried):
        log_ohms, state = carried
        update, state = optimiser.update(jax.grad(loss)(log_ohms), state)
        return optax.apply_updates(log_ohms, update), state

    start = jnp.log(ohms[1])
    return with_second(jax.lax.fori_loop(0, 200, step, (start, optimiser.init(start)))[0])


def main():
    np.set_printoptions(precision=9)
    ohms = jnp.array([100.0, 10_000.0])
    steps = 1e-4 * jnp.diag(ohms)
    differences = [(voltages(ohms + h) - voltages(ohms - h)) / (2 * h.sum()) for h in steps]
    print("Voltages V:", voltages(ohms), sep="\n")
    print("\ndV/dR, forward mode:", jax.jacfwd(voltages)(ohms), sep="\n")
    print("\ndV/dR, reverse mode:", jax.jacrev(voltages)(ohms), sep="\n")
    print("\ndV/dR, finite differences:", jnp.stack(differences, axis=1), sep="\n")
    print("\nHessian of V₂:", jax.hessian(lambda ohms: voltages(ohms)[1])(ohms), sep="\n")
    tuned = tune(ohms)
    print(
        f"\nTuned R₂ to {tuned[1]:.0f} Ω: V₂ = {voltages(tuned)[1]:.6f} V, target {TARGET_VOLTS} V"
    )


if __name__ == "__main__":
    main()
