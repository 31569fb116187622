"""The option `budget`: which iteration is cut short, for each kind of problem."""

import dataclasses
from dataclasses import dataclass

from implicit_jax._linear.algebra import Structure
from implicit_jax._linear.iterative.cg import CGMethod
from implicit_jax._linear.iterative.krylov import KrylovMethod
from implicit_jax._linear.iterative.truncated import Truncated
from implicit_jax._linear.method import Choice
from implicit_jax._linear.solvers.auto import Auto
from implicit_jax._linear.solvers.krylov_options import CG, GMRES, BiCGStab
from implicit_jax._linear.solvers.protocol import BuiltIn


@dataclass(frozen=True)
class Budget(BuiltIn):
    """`solver` is `Auto` or a Krylov solver, and may use at most `products` products with `A`."""

    _accepts_symbolic = True
    solver: BuiltIn
    products: int

    def _choose(self, structure: Structure) -> Choice:
        solver, reason = self.solver, f"a budget of {self.products} products"
        if isinstance(solver, Auto):
            if structure.kind == "fixed point":
                return Choice(Truncated(self.products), reason)
            solver = CG() if structure.kind == "minimum" else GMRES()
        assert isinstance(solver, CG | BiCGStab | GMRES)
        steps = self.products // products_per_step(solver)
        solver = dataclasses.replace(solver, max_steps=min(steps, solver.max_steps or steps))
        if isinstance(solver, GMRES):
            solver = dataclasses.replace(solver, restart=solver.restart or steps)
        iteration = solver._choose(structure).method
        assert isinstance(iteration, KrylovMethod)
        if isinstance(iteration, CGMethod):
            iteration = dataclasses.replace(iteration, positive=structure.kind == "minimum")
        return Choice(Truncated(self.products, iteration), reason)


def products_per_step(solver: BuiltIn) -> int:
    return 2 if isinstance(solver, BiCGStab) else 1
