"""Derivatives of any order by series arithmetic, through roots and everything around them."""

from implicit_jax._taylor.directional import derivatives
from implicit_jax._taylor.tensors import derivative_tensors

__all__ = ["derivative_tensors", "derivatives"]
