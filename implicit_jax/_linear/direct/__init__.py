"""Factorisations inside XLA."""
