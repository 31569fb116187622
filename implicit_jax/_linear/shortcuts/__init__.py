"""Optional speed. Only `solvers/auto.py` imports these, so each is easy to remove."""
