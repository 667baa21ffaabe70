"""Launches the GPU kernels for PyTorch, whose source `codegen` writes."""
