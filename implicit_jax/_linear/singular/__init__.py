"""Methods for an `A` that is singular on purpose. Each wraps a method for a regular one."""
