"""Tensors, on the C++ kernels on a CPU, on CUDA on an NVIDIA GPU, and else in tensor operations."""
