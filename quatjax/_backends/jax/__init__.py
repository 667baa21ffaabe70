"""JAX arrays: on the C++ kernels through XLA on the CPU, and elsewhere in pure JAX."""
