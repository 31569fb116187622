"""Vectors, matrices and the spaces that they act on."""

from implicit_jax._linear.algebra.lapack import in_chunks
from implicit_jax._linear.algebra.matrix import Entries, Matrix
from implicit_jax._linear.algebra.memory import require_memory
from implicit_jax._linear.algebra.operator import LinearMap, Operator, Structure
from implicit_jax._linear.algebra.pattern import Pattern
from implicit_jax._linear.algebra.reductions import (
    computed_once,
    computed_together,
    magnitude,
    peaks_and_sums,
    updated,
)
from implicit_jax._linear.algebra.space import Space, Vector
from implicit_jax._linear.algebra.terms import image_and_terms, images_of, term_sizes
