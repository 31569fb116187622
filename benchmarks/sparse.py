"""Sparse Jacobians: a PDE, a tridiagonal system, an elementwise one, and time stepping."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

import implicit_jax as ij
from benchmarks import peers
from benchmarks.harness import BEST_PEER, OURS, Race, Target
from benchmarks.small import gradient, kepler

SPLU = "splu alone, COLAMD"


def transport(u, x, offset):
    """`-∇·(eˣ∇u) + 20 ∂u/∂s + u³`, with `u = 0` on the boundary."""
    inverse_step = len(u) + 1
    around, conductivity = jnp.pad(u, 1), jnp.pad(jnp.exp(x), 1, mode="edge")
    along = (conductivity[1:, 1:-1] + conductivity[:-1, 1:-1]) * jnp.diff(around[:, 1:-1], axis=0)
    across = (conductivity[1:-1, 1:] + conductivity[1:-1, :-1]) * jnp.diff(around[1:-1], axis=1)
    diffusion = (jnp.diff(along, axis=0) + jnp.diff(across, axis=1)) * inverse_step**2 / 2
    return 20 * inverse_step * (u - around[:-2, 1:-1]) - diffusion + u**3 - offset


class Plate:
    """The planted problem for `transport`, with its derivatives assembled by hand in SciPy."""

    def __init__(self, side):
        self.side = side
        self.s, self.t = np.meshgrid(*[np.arange(1, side + 1) / (side + 1)] * 2, indexing="ij")
        self.x = 2 * np.sin(7 * self.s) * np.cos(11 * self.t)
        self.root = np.sin(np.pi * self.s) * np.sin(np.pi * self.t)
        offset = jax.jit(transport)(self.root, self.x, 0.0)
        self.arguments = (jnp.array(self.root), jnp.array(self.x), offset)

    def matrices(self):
        """The Jacobians in `u` and in `x`."""
        n, diagonal = self.side, scipy.sparse.diags_array
        difference = (n + 1) * diagonal([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
        mean = diagonal([0.5, 0.5], offsets=[0, -1], shape=(n + 1, n)).tolil()
        mean[0, 0] = mean[n, n - 1] = 1

        def on_faces(line):
            identity = scipy.sparse.eye_array(n)
            return scipy.sparse.vstack(
                [scipy.sparse.kron(line, identity), scipy.sparse.kron(identity, line)]
            ).tocsr()

        slopes, means = on_faces(difference), on_faces(mean)
        u, conductivity = self.root.ravel(), np.exp(self.x).ravel()
        in_u = (
            slopes.T @ diagonal(means @ conductivity) @ slopes
            + 20 * slopes[: n * n]
            + diagonal(3 * u**2)
        )
        in_x = slopes.T @ diagonal(slopes @ u) @ means @ diagonal(conductivity)
        return in_u.tocsc(), in_x

    def gradient(self, in_u, in_x):
        adjoint = splu(in_u).solve(2 * self.root.ravel(), "T")
        return -(in_x.T @ adjoint).reshape(self.x.shape)


def pde(side):
    plate = Plate(side)
    matrices = plate.matrices()
    solvers, targets = peers.ours(transport), [Target("splu alone", "splu", 1 / 1.3)]
    if side == 128:
        solvers |= peers.krylov(transport, (1e-9, 1e-10), ["BiCGStab"]) | peers.jaxopt_default(
            transport
        )
        targets = [
            Target("best peer", BEST_PEER, 1.5),
            Target("JAXopt's default", "JAXopt, default", 100),
        ]
    elif side == 256:
        solvers |= peers.krylov(transport, (1e-10,), ["BiCGStab"])
    contenders = {name: gradient(solve) for name, solve in solvers.items()}
    contenders[SPLU] = lambda *_: plate.gradient(*matrices)
    return Race(contenders, plate.arguments, contenders[SPLU], targets, host=(SPLU,))


def pde_set_up():
    plate = Plate(512)
    warm = f"{OURS}, warm"
    contenders = {name: gradient(peers.ours(transport)[OURS]) for name in (OURS, warm)}
    return Race(
        contenders,
        plate.arguments,
        lambda: plate.gradient(*plate.matrices()),
        [Target("a warm gradient", warm, 1 / 5)],
        cold=(OURS,),
        max_gigabytes=3,
    )


def pde_jacobian():
    plate = Plate(128)
    modes = np.array(
        [np.cos(i * np.pi * plate.s) * np.cos(j * np.pi * plate.t) for i, j in np.ndindex(8, 4)]
    )

    def jacobian(solve):
        def field(coefficients, root, x, offset):
            return solve(root, x + jnp.tensordot(coefficients, modes, 1), offset)

        return lambda *arguments: jax.jacfwd(field)(jnp.zeros(32), *arguments)

    def reference():
        in_u, in_x = plate.matrices()
        return -splu(in_u).solve(in_x @ modes.reshape(32, -1).T).reshape(128, 128, 32)

    solvers = peers.ours(transport) | peers.krylov(transport, (1e-9, 1e-10), ["BiCGStab"])
    contenders = {name: jacobian(solve) for name, solve in solvers.items() if "JAXopt" not in name}
    return Race(contenders, plate.arguments, reference, [Target("best peer", BEST_PEER, 10)])


def rod(u, x, _):
    before, after = jnp.pad(u[:-1], (1, 0)), jnp.pad(u[1:], (0, 1))
    return 100 * (2 * u - after - before) + 5 * (u - before) + u + u**3 - x


def tridiagonal(n=100_000):
    root = np.sin(np.linspace(0, 40, n))

    def reference():
        transposed = np.stack([np.full(n, -105.0), 206 + 3 * root**2, np.full(n, -100.0)])
        return scipy.linalg.solve_banded((1, 1), transposed, 2 * root)

    solvers = peers.ours(rod) | peers.tridiagonal(rod) | peers.krylov(rod, (1e-9,), ["BiCGStab"])
    contenders = {name: gradient(solve) for name, solve in solvers.items()}
    target = Target("Optimistix, told the structure", "Optimistix, told", 1 / 1.2)
    return Race(contenders, (jnp.array(root), rod(root, 0.0, None), None), reference, [target])


def elementwise(n):
    root = np.linspace(0, 6, n)
    arguments = (jnp.array(root), jnp.array(root - 0.6 * np.sin(root)), 0.6)
    contenders = {OURS: gradient(peers.ours(kepler)[OURS])}
    return Race(contenders, arguments, lambda: 2 * root / (1 - 0.6 * np.cos(root)))


def heat_step(kelvin, previous, edge):
    """An implicit Euler step of 50 s. The first row lies next to the controlled edge."""
    around = jnp.pad(kelvin, 1, mode="edge").at[0, 1:-1].set(edge)
    neighbours = around[2:, 1:-1] + around[:-2, 1:-1] + around[1:-1, 2:] + around[1:-1, :-2]
    losses = kelvin - 300 + 2.8e-8 * (kelvin**4 - 300.0**4)
    return kelvin - previous - 50 * (1.16e-4 * 18**2 * (neighbours - 4 * kelvin) - 5.8e-5 * losses)


def time_stepping():
    def corner_gradient(solve):
        def corner(controls):
            start = jnp.full((17, 17), 300.0)
            return jax.lax.scan(lambda y, edge: (solve(y, y, edge), None), start, controls)[0][
                -1, -1
            ]

        return jax.grad(corner)

    def unrolled(y, *args):
        # Richardson's iteration converges here, since the Jacobian's spectrum lies in [1, 17].
        return jax.lax.fori_loop(0, 300, lambda _, y: y - heat_step(y, *args) / 9, y)

    solvers = {
        OURS: ij.newton(heat_step, tol=1e-10),
        f"{OURS}, CG": ij.newton(heat_step, tol=1e-10, linear_solver=ij.CG()),
        "Optimistix Newton, LU": peers.optimistix_newton(heat_step, lineax.LU()),
    }
    for method in ("BiCGStab", "GMRES"):
        linear_solver = getattr(lineax, method)(rtol=1e-10, atol=1e-14)
        solvers[f"Optimistix Newton, {method}"] = peers.optimistix_newton(heat_step, linear_solver)
    controls = jnp.tile(jnp.linspace(1000, 600, 17), (100, 1))
    return Race(
        {name: corner_gradient(solve) for name, solve in solvers.items()},
        (controls,),
        lambda: jax.jit(corner_gradient(unrolled))(controls),
        [Target("best Optimistix", "Optimistix", 2), Target("Optimistix with LU", ".*LU", 2)],
    )
