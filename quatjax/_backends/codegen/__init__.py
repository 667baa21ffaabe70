"""Writes kernels from the mathematics: one tracer, and a printer each for C++ and Triton."""
