"""Calls from compiled code to NumPy code. `host_trace` and `host_rules` serve JAX before 0.12."""
