"""Solve and differentiate one system whose state is split between two processes.

Run `python examples/distributed.py`. It starts both processes on this computer, and they talk
over loopback. On a cluster, start one process per host and give `work` the first host's address.
"""

import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import implicit_jax as ij

PROCESSES = 2
SIDE = 64
TIMEOUT_SECONDS = 120


def residual(u, source):
    """Reaction and upwind transport on a periodic grid. Rows need their neighbours' values."""
    return u**3 + 3 * u - jnp.roll(u, 1, axis=0) - 0.5 * jnp.roll(u, 1, axis=1) - source


# A Krylov solver keeps the state sharded. "nan" makes no host call, so every process learns of a
# failure in the same way, and none is left waiting for one that has raised.
solve = ij.newton(residual, linear_solver=ij.BiCGStab(), on_failure="nan")


def loss(source):
    return jnp.sum(solve(jnp.zeros_like(source), source) ** 2)


def work(address, process):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(AxisType.Auto,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))

    whole_source, expected = known_answer()
    source = jax.make_array_from_callback((SIDE, SIDE), sharding, lambda rows: whole_source[rows])
    compiled = jax.jit(jax.grad(loss)).lower(source).compile()
    if "all-gather" in compiled.as_text():
        sys.exit("The compiled gradient gathers the state.")

    shards = compiled(source).addressable_shards
    error = np.max([np.abs(np.asarray(shard.data) - expected[shard.index]) for shard in shards])
    rows = sum(len(shard.data) for shard in shards)
    print(f"process {process} holds {rows} of {SIDE} rows; gradient error {error:.1e}", flush=True)
    jax.distributed.shutdown()
    if not error < 1e-8:
        sys.exit("The gradient is wrong.")


def known_answer():
    """A source with a chosen root, and the gradient there from SciPy's sparse solver."""
    u = np.random.default_rng(0).uniform(0, 1, SIDE**2)
    eye, shift = np.eye(SIDE), np.roll(np.eye(SIDE), 1, axis=0)
    transport = scipy.sparse.kron(shift, eye, "csr") + 0.5 * scipy.sparse.kron(eye, shift, "csr")
    jacobian = scipy.sparse.diags(3 * u**2 + 3) - transport
    gradient = scipy.sparse.linalg.spsolve(jacobian.T.tocsc(), 2 * u)
    return (u**3 + 3 * u - transport @ u).reshape(SIDE, SIDE), gradient.reshape(SIDE, SIDE)


def launch():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, __file__, address, str(process)])
        for process in range(PROCESSES)
    ]
    deadline = time.monotonic() + TIMEOUT_SECONDS
    try:
        for worker in workers:
            if worker.wait(deadline - time.monotonic()):
                sys.exit("A process failed.")
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        launch()
    else:
        work(sys.argv[1], int(sys.argv[2]))
