"""Traced programs, the keys that identify them, and ways to run them again."""
