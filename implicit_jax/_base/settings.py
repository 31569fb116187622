"""The JAX settings that the library's own code runs under. All are local to the thread."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

# Our code computes with NaN and infinity on purpose, mixes dtypes and ranks, and needs its loops.
_NEEDED: tuple[tuple[Any, Any], ...] = (
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.disable_jit, False),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
)
_DOUBLE = (np.dtype(np.float64), np.dtype(np.complex128))


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Also a decorator. The user's solver must run outside it."""
    with contextlib.ExitStack() as stack:
        for setting, value in _NEEDED:
            if _current(setting) != value:
                stack.enter_context(setting(value))
        # On an accelerator a float32 product otherwise has three digits, which no check would pass.
        if jax.default_matmul_precision.value is None:
            stack.enter_context(jax.default_matmul_precision("highest"))
        yield


def lowered_as_traced(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A lowering rule that keeps double precision, if `jax.enable_x64` held only while tracing."""

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        dtypes = {getattr(aval, "dtype", None) for aval in (*context.avals_in, *context.avals_out)}
        with jax.enable_x64(jax.enable_x64.value or not dtypes.isdisjoint(_DOUBLE)):
            return rule(context, *operands, **params)

    return lower


def _current(setting: Any) -> Any:
    config: Any = jax.config
    return config.jax_disable_jit if setting is jax.disable_jit else setting.value
