"""What every layer needs from JAX: traced programs, batching helpers and host calls."""
