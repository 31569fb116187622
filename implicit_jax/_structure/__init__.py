"""Sparsity detection, colouring, and the entries of a Jacobian from its colours."""

from implicit_jax._structure.colouring import colour_columns, coloured_entries
from implicit_jax._structure.detection import jacobian_pattern, sparsity

__all__ = ["colour_columns", "coloured_entries", "jacobian_pattern", "sparsity"]
