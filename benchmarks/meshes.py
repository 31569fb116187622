"""Real meshes and networks, beside the adjoint that an expert would write by hand.

The peer is given its assembled matrix. We are given the root, and the mesh as arguments of `jit`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.sparse as sp
import skfem
from jax.experimental.sparse import BCOO
from pypower import api as pypower
from scipy.spatial import Delaunay

from benchmarks import peers
from benchmarks.harness import OURS, Race, Target
from benchmarks.small import gradient
from benchmarks.sparse import Plate, transport

# The loosest that keeps every peer within 1e-6.
_RTOL = 1e-9


def race(residual, root, x, data, matrix, pull, peer, solve, ratio, reference=None):
    """The gradient of `Σy²`. `solve(Aᵀ, b)` is the peer's, and `pull` applies `-Bᵀ`."""
    arguments = jax.tree.map(jnp.asarray, (root, x, data))
    offset = jax.jit(residual)(*arguments)
    ours = peers.ours(lambda y, x, data: residual(y, x, data[0]) - data[1])[OURS]
    transposed, b = matrix.T, 2 * root.ravel()
    return Race(
        {OURS: gradient(ours), peer: lambda *_: solve(transposed, b)},
        (*arguments[:2], (arguments[2], offset)),
        lambda: pull((reference or solve)(transposed, b)),
        [Target(peer, peer, 1 / ratio)],
        host=(peer,),
        tolerance=1e-6,
        finish={peer: pull},
    )


def by_splu(transposed, b):
    return sp.linalg.splu(transposed.T).solve(b, "T")


def by_pyamg(build, krylov, rtol=_RTOL):
    def solve(transposed, b):
        return krylov(
            transposed, b, rtol=rtol, M=build(transposed).aspreconditioner(), maxiter=3000
        )[0]

    return solve


def resistors(v, conductance, data):
    edges, leak = data
    current = conductance * (v[edges[:, 0]] - v[edges[:, 1]])
    return (leak * v).at[edges[:, 0]].add(current).at[edges[:, 1]].add(-current)


def network_race(edges, conductance, leak, root, *peer, **options):
    count = len(edges)
    ends = (np.tile([1.0, -1], count), (np.repeat(np.arange(count), 2), edges.ravel()))
    across = sp.csr_array(ends)
    matrix = (across.T @ sp.diags_array(conductance) @ across + sp.diags_array(leak)).tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)

    def pull(adjoint):
        return -(across @ adjoint) * (across @ root)

    return race(resistors, root, conductance, (edges, leak), matrix, pull, *peer, **options)


def mesh(nodes=15_000):
    random = np.random.default_rng(0)
    points = random.uniform(size=(nodes, 2))
    found = skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy())
    leak = np.isin(np.arange(nodes), found.boundary_nodes()) * 1.0
    conductance = 1e4 ** -random.uniform(size=found.facets.shape[1])
    return network_race(
        found.facets.T, conductance, leak, np.sin(3 * points).prod(axis=1), "splu", by_splu, 2
    )


def composite(side=64):
    random, at = np.random.default_rng(0), np.arange(side**3, dtype=np.int32).reshape((side,) * 3)
    edges = np.concatenate(
        [np.c_[np.delete(at, 0, a).ravel(), np.delete(at, -1, a).ravel()] for a in range(3)]
    )
    points = (np.indices(at.shape).reshape(3, -1).T + 0.5) / side
    inside = np.zeros(at.size, bool)
    for centre in random.uniform(0.1, 0.9, (30, 3)):
        inside |= np.linalg.norm(points - centre, axis=1) < 0.08
    conductance = np.where(inside[edges].all(axis=1), 1e6, 1.0)
    leak, root = 2.0 * (points[:, 0] < 1 / side), np.sin(3 * points).prod(axis=1)
    solve, tight = (
        by_pyamg(pyamg.ruge_stuben_solver, sp.linalg.cg, rtol) for rtol in (_RTOL, 1e-13)
    )
    return network_race(
        edges, conductance, leak, root, "classical PyAMG, CG", solve, 2, reference=tight
    )


def forces(u, stiffness, data):
    """Linear tetrahedra, with both of Lamé's constants equal to `stiffness`."""
    corners, slopes, volumes, clamped = data
    strain = jnp.einsum("eai,eaj->eij", jnp.where(clamped[:, None], 0, u)[corners], slopes)
    stress = strain + strain.mT + jnp.trace(strain, axis1=1, axis2=2)[:, None, None] * jnp.eye(3)
    pulls = jnp.einsum("e,eij,eaj->eai", stiffness * volumes, stress, slopes)
    return jnp.where(clamped[:, None], u, jnp.zeros_like(u).at[corners].add(pulls))


def elasticity(side=21):
    from skfem.helpers import ddot, sym_grad, trace

    block = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, side)] * 3)
    scalar = skfem.Basis(block, skfem.ElementTetP1(), intorder=1)
    basis = skfem.Basis(block, skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    centres, stiffness = block.p[:, block.t].mean(axis=1).T, np.ones(block.nelements)
    for centre in np.random.default_rng(0).uniform(0.2, 0.8, (8, 3)):
        stiffness[np.linalg.norm(centres - centre, axis=1) < 0.13] = 1e-6
    clamped = block.p[0] == 0
    free = np.repeat(~clamped, 3) * 1.0
    root = np.sin(3 * block.p.T[:, ::-1]) * block.p[0][:, None]

    def work(u, v, w):
        return w["k"] * (
            2 * ddot(sym_grad(u), sym_grad(v)) + trace(sym_grad(u)) * trace(sym_grad(v))
        )

    whole = sp.csr_array(skfem.BilinearForm(work).assemble(basis, k=stiffness[:, None]))
    matrix = sp.diags_array(free) @ whole @ sp.diags_array(free) + sp.diags_array(1 - free)
    matrix = sp.bsr_matrix(sp.csr_matrix(matrix), blocksize=(3, 3)).sorted_indices()

    def pull(adjoint):
        fields = {"a": basis.interpolate(free * adjoint), "b": basis.interpolate(root.ravel())}
        return -skfem.Functional(lambda w: work(w["a"], w["b"], {"k": 1})).elemental(
            basis, **fields
        )

    slopes = np.stack([each[0].grad[:, :, 0].T for each in scalar.basis], axis=1)
    data = (block.t.T, slopes, scalar.dx.sum(axis=1), clamped)
    solve, tight = (
        by_pyamg(pyamg.smoothed_aggregation_solver, sp.linalg.cg, rtol) for rtol in (_RTOL, 1e-13)
    )
    return race(
        forces, root, stiffness, data, matrix, pull, "smoothed aggregation, CG", solve, 2, tight
    )


def mismatch(y, load, data):
    """Power flow in polar form. A generator holds its voltage, and the slack bus its angle too."""
    admittance, held = data
    voltage = y[1] * jnp.exp(1j * y[0])
    power = voltage * jnp.conj(admittance @ voltage)
    return jnp.where(held, y, jnp.stack([power.real, power.imag]) + load)


def power_flow(copies=20):
    case = pypower.ext2int(
        pypower.runpf(pypower.case300(), pypower.ppoption(VERBOSE=0, OUT_ALL=0))[0]
    )
    bus, size = case["bus"], 300 * copies
    one = pypower.makeYbus(case["baseMVA"], bus, case["branch"])[0]
    starts = (300 * np.arange(copies - 1)[:, None] + [10, 120, 200]).ravel()
    ties = sp.coo_array(
        (np.full(len(starts), 1 / (0.002 + 0.02j)), (starts, starts + 300)), (size, size)
    )
    ties = ties + ties.T
    admittance = sp.csr_matrix(
        sp.block_diag([one] * copies) + sp.diags_array(ties.sum(axis=0)) - ties
    )
    root = np.tile([np.radians(bus[:, 8]), bus[:, 7]], copies)
    held = np.tile([bus[:, 1] == 3, bus[:, 1] >= 2], copies)
    by_size, by_angle = pypower.dSbus_dV(admittance, root[1] * np.exp(1j * root[0]))
    whole = sp.block_array([[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]])
    free = 1.0 - held.ravel()
    matrix = (sp.diags_array(free) @ whole + sp.diags_array(1 - free)).tocsc()
    matrix.eliminate_zeros()

    def pull(adjoint):
        return -(free * adjoint).reshape(root.shape)

    data = (BCOO.from_scipy_sparse(admittance), held)
    return race(mismatch, root, 0 * root, data, matrix, pull, "splu", by_splu, 3)


def large_pde(side=1024):
    plate = Plate(side)
    in_u, in_x = plate.matrices()
    in_u.indices, in_u.indptr = in_u.indices.astype(np.int32), in_u.indptr.astype(np.int32)
    peer, b = "classical PyAMG, BiCGStab", 2 * plate.root.ravel()
    solve, tight = (
        by_pyamg(pyamg.ruge_stuben_solver, sp.linalg.bicgstab, rtol) for rtol in (_RTOL, 1e-12)
    )

    def pull(adjoint):
        return -(in_x.T @ adjoint).reshape(side, side)

    return Race(
        {OURS: gradient(peers.ours(transport)[OURS]), peer: lambda *_: solve(in_u.T, b)},
        plate.arguments,
        lambda: pull(tight(in_u.T, b)),
        [Target(peer, peer, 1 / 1.5)],
        host=(peer,),
        tolerance=1e-6,
        max_gigabytes=2,
        finish={peer: pull},
    )
