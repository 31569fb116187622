"""Solving with the Jacobian `A` and its transpose. One file per solver."""
