"""Layers and inner problems in a training loop: with a budget, and on the defaults."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

import implicit_jax as ij
from benchmarks.harness import OURS, Race, Target

with warnings.catch_warnings(action="ignore"):
    import jaxopt

_WIDTH, _BATCH, _FORWARD_STEPS, _TERMS = 256, 64, 30, 30
_TASKS, _INNER_STEPS, _CG_STEPS, _PULL = 8, 50, 5, 10.0


def _cell(z, weights, drive):
    return jnp.tanh(weights @ z + drive)


def _repeat(step, count):
    return lambda y, *args: lax.fori_loop(0, count, lambda _, y: step(y, *args), y)


@jax.custom_vjp
def _by_hand(z, weights, drive):
    return _repeat(_cell, _FORWARD_STEPS)(z, weights, drive)


def _by_hand_backward(saved, bar):
    z, *arguments = saved
    pull = jax.vjp(lambda z: _cell(z, *arguments), z)[1]
    adjoint = lax.fori_loop(0, _TERMS, lambda _, u: bar + pull(u)[0], bar)
    return None, *jax.vjp(partial(_cell, z), *arguments)[1](adjoint)


_by_hand.defvjp(lambda z, *args: (y := _by_hand(z, *args), (y, *args)), _by_hand_backward)


def _classifier():
    """The first parameters, the digits in batches, and those that are held out."""
    from sklearn.datasets import load_digits

    random, (images, labels) = np.random.default_rng(0), load_digits(return_X_y=True)
    images, order = (images / 16).astype(np.float32), random.permutation(len(labels))
    shapes = {"cell": (_WIDTH, _WIDTH), "in": (_WIDTH, 64), "out": (10, _WIDTH)}
    parameters = {
        name: jnp.array(0.5 * random.normal(size=shape) / shape[1] ** 0.5, np.float32)
        for name, shape in shapes.items()
    }
    batches = random.choice(order[300:], (300, _BATCH))
    return parameters, *((images[each], labels[each]) for each in (batches, order[:300]))


def _logits(layer, parameters, images):
    def one(image):
        drive = parameters["in"] @ image
        return parameters["out"] @ layer(jnp.zeros_like(drive), parameters["cell"], drive)

    return jax.vmap(one)(images)


def _loss(layer, parameters, batch):
    logits = _logits(layer, parameters, batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def _held_out_accuracy(layer, parameters, batches, held_out):
    adam = optax.adam(1e-3)

    def update(state, batch):
        changes, moments = adam.update(jax.grad(partial(_loss, layer))(state[0], batch), state[1])
        return (optax.apply_updates(state[0], changes), moments), None

    trained = lax.scan(update, (parameters, adam.init(parameters)), batches)[0][0]
    return jnp.mean(_logits(layer, trained, held_out[0]).argmax(1) == held_out[1])


def layer(cold):
    """300 Adam steps on an equilibrium classifier, or the first call. It gives the accuracy."""
    ours = ij.implicit_fixed_point(_cell, budget=_TERMS)(_repeat(_cell, _FORWARD_STEPS))
    layers, (parameters, batches, held_out) = {OURS: ours, "by hand": _by_hand}, _classifier()
    if cold:
        batches = jax.tree.map(lambda each: each[:1], batches)
    contenders = {name: partial(_held_out_accuracy, each) for name, each in layers.items()}
    arguments = (parameters, batches, held_out)
    return Race(
        contenders,
        arguments,
        lambda: jax.jit(contenders["by hand"])(*arguments),
        [Target("a custom_vjp by hand", "by hand", 1 / (1.5 if cold else 1.25))],
        cold=tuple(contenders) * cold,
        # Training is chaotic, so rounding alone moves the accuracy by a few images.
        tolerance=0.03,
    )


def _regressor():
    """A network of 673 weights, and sinusoids to fit: inputs and values, to train and to test."""
    random = np.random.default_rng(0)
    shapes = [(1, 24), (24,), (24, 24), (24,), (24, 1), (1,)]
    start, unravel = ravel_pytree([random.normal(size=s) * 0.5 / s[0] ** 0.5 for s in shapes])

    def misfit(w, points):
        a, b, c, d, e, f = unravel(w)
        hidden = jnp.tanh(jnp.tanh(points[0][:, None] @ a + b) @ c + d)
        return jnp.mean(((hidden @ e + f)[:, 0] - points[1]) ** 2)

    x = random.uniform(-3, 3, (2, _TASKS, 10))
    size, phase = random.uniform([[[0.1]], [[0]]], [[[1]], [[np.pi]]], (2, _TASKS, 1))
    return misfit, start, *jnp.stack([x, size * np.sin(x + phase)], 2)


def _meta_problem(inner_steps):
    misfit, start, train, test = _regressor()

    def objective(w, shared, points):
        return misfit(w, points) + _PULL / 2 * jnp.sum((w - shared) ** 2)

    def descend(w, shared, points):
        return _repeat(lambda w: w - 0.02 * jax.grad(objective)(w, shared, points), inner_steps)(w)

    def meta_gradient(solve):
        def loss(shared, train, test):
            fitted = jax.vmap(lambda points: solve(lax.stop_gradient(shared), shared, points))(
                train
            )
            return jax.vmap(misfit)(fitted, test).mean()

        return jax.grad(loss)

    arguments = (start, train, test)
    return objective, descend, meta_gradient, arguments


def meta():
    """Implicit MAML. The reference is the gradient through the inner steps."""
    objective, descend, meta_gradient, arguments = _meta_problem(_INNER_STEPS)
    by_cg = partial(jaxopt.linear_solve.solve_cg, maxiter=_CG_STEPS)
    solvers = {
        OURS: ij.implicit_minimum(objective, budget=_CG_STEPS)(descend),
        "JAXopt, 5 CG steps": jaxopt.implicit_diff.custom_root(jax.grad(objective), solve=by_cg)(
            descend
        ),
    }
    return Race(
        {name: meta_gradient(solve) for name, solve in solvers.items()},
        arguments,
        lambda: jax.jit(meta_gradient(descend))(*arguments),
        [Target("JAXopt", "JAXopt", 1 / 1.25)],
        tolerance=0.05,
    )


def converged_layers():
    """The rule alone, for 64 layers that have converged."""
    random = np.random.default_rng(0)
    weights = random.normal(size=(_WIDTH, _WIDTH)) * 0.9 / _WIDTH**0.5
    drives = random.normal(size=(_BATCH, _WIDTH))
    settle = jax.vmap(_repeat(_cell, 200), (0, None, 0))

    def gradient(**options):
        given = ij.implicit_fixed_point(_cell, **options)(lambda z, *_: z)
        batch = jax.vmap(given, (0, None, 0))
        return jax.grad(lambda weights, roots, drives: jnp.sum(batch(roots, weights, drives) ** 2))

    return Race(
        {OURS: gradient(), "BiCGStab": gradient(linear_solver=ij.BiCGStab())},
        tuple(map(jnp.array, (weights, settle(0 * drives, weights, drives), drives))),
        lambda: jax.grad(lambda w: jnp.sum(settle(0 * drives, w, drives) ** 2))(weights),
        [Target("our BiCGStab()", "BiCGStab", 1 / 2)],
    )


def converged_minima():
    """Implicit MAML with the inner problems solved tightly."""
    objective, descend, meta_gradient, arguments = _meta_problem(6 * _INNER_STEPS)
    options = {OURS: {}, "CG": {"linear_solver": ij.CG()}}
    return Race(
        {
            n: meta_gradient(ij.implicit_minimum(objective, **o)(descend))
            for n, o in options.items()
        },
        arguments,
        lambda: jax.jit(meta_gradient(descend))(*arguments),
        [Target("our CG()", "CG", 1 / 2)],
    )
