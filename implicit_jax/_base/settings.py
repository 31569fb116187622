"""The JAX settings that the library's own code runs under. All are local to the thread."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

# Our code computes with NaN and infinity on purpose, mixes dtypes and ranks, and needs its loops.
_NEEDED: tuple[tuple[Any, Any], ...] = (
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.disable_jit, False),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
)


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


def _current(setting: Any) -> Any:
    config: Any = jax.config
    return config.jax_disable_jit if setting is jax.disable_jit else setting.value
