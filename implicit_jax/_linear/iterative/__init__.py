"""Solves that need only products with `A`."""
