"""Eigenpairs: a bordered system for each, and a small eigenproblem for those that are close."""
