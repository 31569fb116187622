"""Sparse solves outside XLA."""
