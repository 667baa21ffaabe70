"""Tensors: on the C++ kernels on the CPU, and elsewhere in tensor operations. No JAX."""
