"""JAX as an array library."""
