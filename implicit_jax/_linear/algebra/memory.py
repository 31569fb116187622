"""Refusing, before anything is allocated, a method that cannot fit in memory."""

import os

import jax

_ASSUMED_BYTES = 16 * 2**30


def require_memory(needed: int, what: str, advice: str) -> None:
    """Raise if `what` needs more bytes than the default device has."""
    available = device_bytes()
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and the device has "
            f"{available / 1e9:,.1f} GB. {advice}"
        )


def device_bytes() -> int:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES
