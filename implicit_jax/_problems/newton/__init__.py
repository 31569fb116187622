"""The library's own solver."""
