"""A way to act while torch.compile reads. Importing this loads the compiler, which is slow."""

from collections.abc import Callable

import torch


@torch.compiler.assume_constant_result
def run_now(action: Callable[[], object]) -> bool:
    """The compiler really calls a function whose result it is to take for a constant."""
    action()
    return True
