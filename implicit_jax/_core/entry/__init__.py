"""From a call of a decorated solver to a `System` and a `Point`."""

from implicit_jax._core.entry.arguments import SolverCall
from implicit_jax._core.entry.options import AUTO, DerivativeTol, Options, SolverOption
from implicit_jax._core.entry.solution import Decorator, Solution
