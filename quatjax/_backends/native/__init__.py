"""NumPy arrays on the C++ kernels, with no JAX and nothing to compile."""
