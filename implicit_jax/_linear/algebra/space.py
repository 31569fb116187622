"""The real vector space behind a pytree of real or complex arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from implicit_jax._base import nominal
from implicit_jax._base.devices import replicate, shard_like

# Real arrays of one dtype: one for each real leaf, and two for each complex leaf. Leaves keep
# their shapes, so a sharded state stays sharded.
Vector = list[jax.Array]


@dataclass(frozen=True)
class Space:
    """Converts between a pytree's leaves, a `Vector`, and one flat array.

    A complex number is two real unknowns, so a residual need not be holomorphic. Vectors have
    `dtype`, and `eps` is the machine epsilon of the coarsest leaf.
    """

    treedef: Any
    avals: tuple[Any, ...]
    dtype: np.dtype
    eps: float

    @classmethod
    def of(cls, treedef: Any, avals: Sequence[Any], dtype: Any = None) -> "Space":
        """The space of these leaves, by default in the finest precision among them."""
        if dtype is None:
            dtype = np.result_type(np.float32, *(jnp.finfo(aval.dtype).dtype for aval in avals))
        eps = max((float(jnp.finfo(aval.dtype).eps) for aval in avals), default=0.0)
        strong = tuple(aval.update(weak_type=False) for aval in avals)
        return cls(treedef, strong, np.dtype(dtype), eps)

    @cached_property
    def parts(self) -> list[Any]:
        """The leaf behind each array of a `Vector`."""
        return [aval for aval in self.avals for _ in range(1 + _is_complex(aval))]

    @cached_property
    def size(self) -> int:
        """The number of real unknowns."""
        return sum(math.prod(aval.shape) for aval in self.parts)

    @cached_property
    def nominal_size(self) -> int:
        return nominal(self.size)

    @cached_property
    def entries(self) -> int:
        """The number of entries, real or complex."""
        return sum(math.prod(aval.shape) for aval in self.avals)

    @cached_property
    def vector_avals(self) -> list[Any]:
        return [aval.update(dtype=self.dtype) for aval in self.parts]

    def pack(self, leaves: Sequence[Any]) -> Vector:
        vector = []
        for leaf, aval in zip(leaves, self.avals, strict=True):
            vector += [jnp.real(leaf), jnp.imag(leaf)] if _is_complex(aval) else [leaf]
        return [_cast(part, self.dtype) for part in vector]

    def unpack(self, vector: Vector) -> list[jax.Array]:
        parts = iter(vector)
        return [
            _cast(lax.complex(part, next(parts)) if _is_complex(aval) else part, aval.dtype)
            for aval, part in zip(self.avals, parts, strict=False)
        ]

    def to_tree(self, vector: Vector) -> Any:
        return self.treedef.unflatten(self.unpack(vector))

    def from_tree(self, tree: Any, source: str) -> Vector:
        """Pack a pytree that came from the user's function `source`."""
        leaves, treedef = jax.tree.flatten(tree)
        shapes, expected = [jnp.shape(leaf) for leaf in leaves], [a.shape for a in self.avals]
        if treedef != self.treedef or shapes != expected:
            raise ValueError(
                f"{source} must return a pytree like y, {self.treedef} with shapes {expected}, "
                f"but it returned {treedef} with shapes {shapes}. If it returns (x, info), "
                "wrap it so that it returns x alone."
            )
        return self.pack(leaves)

    def flatten(self, vector: Vector) -> jax.Array:
        return jnp.concatenate([jnp.ravel(replicate(part)) for part in vector])

    def unflatten(self, flat: jax.Array) -> Vector:
        sizes = [math.prod(aval.shape) for aval in self.parts]
        pieces = [flat] if len(sizes) == 1 else lax.split(flat, sizes)
        return [
            shard_like(piece.reshape(aval.shape), aval)
            for piece, aval in zip(pieces, self.parts, strict=True)
        ]

    def adopt(self, vector: Vector) -> Vector:
        """Lay out a vector of the same size, from another space, as a vector of this one."""
        if [part.shape for part in vector] != [aval.shape for aval in self.parts]:
            return self.unflatten(self.flatten(vector))
        return [shard_like(part, aval) for part, aval in zip(vector, self.parts, strict=True)]

    def real_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each entry's real and imaginary parts lie in the flat array; `size` if nowhere."""
        real, imaginary, start = [], [], 0
        for aval in self.avals:
            count = math.prod(aval.shape)
            real.append(start + np.arange(count))
            imaginary.append(real[-1] + count if _is_complex(aval) else np.full(count, self.size))
            start += count * (1 + _is_complex(aval))
        return np.concatenate(real), np.concatenate(imaginary)


def _is_complex(aval: Any) -> bool:
    return aval.dtype.kind == "c"


def _cast(value: Any, dtype: np.dtype) -> jax.Array:
    strong = isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type
    return value if strong else lax.convert_element_type(value, dtype)
