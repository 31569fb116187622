"""NumPy code as a JAX function with first derivatives."""
