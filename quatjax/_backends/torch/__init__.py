"""Tensors: on the C++ kernels on the CPU, and elsewhere in tensor operations. No JAX."""

from collections.abc import Callable

# The functions that steps.py has marked, for compiling.py to announce.
STEPS: list[Callable[..., object]] = []
