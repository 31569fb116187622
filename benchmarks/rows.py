"""Every row by name. A row's problem is built only when it runs."""

import dataclasses
from functools import partial

from benchmarks import (
    dense,
    design,
    eig,
    families,
    first_calls,
    meshes,
    minima,
    small,
    sparse,
    training,
    why,
)
from benchmarks.harness import OURS

TARGETS = {
    **{f"batch-{n}": partial(small.batch, n) for n in (2, 3, 4, 8)},
    "batch-job": small.batch_whole_job,
    "scalar-job": small.scalar_whole_job,
    "scalar-rule": small.scalar_rule_only,
    "dense": partial(dense.dense, 1),
    "dense-hessian": partial(dense.dense, 2),
    **{f"first-{name}": partial(first_calls.race, name) for name in first_calls.JOBS},
    "no-jit": small.no_jit,
    **{f"pde-{side}": partial(sparse.pde, side) for side in (128, 256, 512)},
    "pde-jacobian": sparse.pde_jacobian,
    "pde-set-up": sparse.pde_set_up,
    "tridiagonal": sparse.tridiagonal,
    "equilibrium": dense.equilibrium,
    "all-pairs": eig.all_pairs,
    "loose-layer": dense.loose_layer,
    "train-layer": partial(training.layer, cold=False),
    "train-layer-first": partial(training.layer, cold=True),
    "train-meta": training.meta,
    "layer-batch": training.converged_layers,
    "layer-batch-minima": training.converged_minima,
    "sinkhorn": families.sinkhorn,
    "order-8": partial(dense.high_order, 8),
    "order-20": partial(dense.high_order, 20),
    "time-stepping": sparse.time_stepping,
    "mesh": meshes.mesh,
    "power-flow": meshes.power_flow,
    "composite": meshes.composite,
    "elasticity": meshes.elasticity,
    "shared-factors": design.shared_factors,
    "pde-1024": meshes.large_pde,
    "pairwise": minima.pairwise,
    "qp-layer": minima.qp_layer,
    "bounds": minima.bounds,
}


def _ours_alone(build, size):
    race = build(size)
    return dataclasses.replace(race, contenders={OURS: race.contenders[OURS]}, targets=[])


# Two sizes, of which the second has about ten times the unknowns.
_SIZES = {
    "batch": (partial(small.batch, 3), 50_000, 500_000),
    "elementwise": (sparse.elementwise, 100_000, 1_000_000),
    "tridiagonal": (sparse.tridiagonal, 100_000, 1_000_000),
    "pde": (sparse.pde, 128, 405),
    "matrix-free": (dense.equilibrium, 128, 1280),
    "mesh": (meshes.mesh, 1500, 15_000),
    "power-flow": (meshes.power_flow, 2, 20),
    "composite": (meshes.composite, 30, 64),
    "elasticity": (meshes.elasticity, 10, 21),
    "large-pde": (meshes.large_pde, 324, 1024),
    "pairwise": (minima.pairwise, 100, 1000),
    "horizon": (minima.horizon, 1000, 10_000),
}
SCALING = {
    f"scale-{name}-{times}x": partial(_ours_alone, build, size)
    for name, (build, *sizes) in _SIZES.items()
    for times, size in zip((1, 10), sizes, strict=True)
}

WHY_SIZES = {"parameters": (1, 10, 100, 1000), "iterations": (50, 100, 300, 1000, 3000, 10_000)}
WHY = {
    **{f"why-parameters-{p}": partial(why.why, p, 300) for p in WHY_SIZES["parameters"]},
    **{f"why-iterations-{k}": partial(why.why, 10, k) for k in WHY_SIZES["iterations"]},
}

ROWS = TARGETS | SCALING | WHY
