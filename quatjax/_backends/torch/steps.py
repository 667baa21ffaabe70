"""Marks a call as one step for PyTorch's tracers. This module does not import PyTorch."""

import functools
import sys
from collections.abc import Callable

from quatjax._core import notices
from quatjax._core.backend import Arguments, Result


def one_step(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """torch.compile then records the function's tensor operations without reading its Python,
    which would take many times as long. It must take only tensors and plain values, and return
    a tensor or a tuple of them.
    """

    # The compiler knows a step by its identity, which a bound method does not keep.
    def step(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return function(*arguments, **keywords)

    step.__name__ = function.__name__

    # Before PyTorch 2.8 the compiler judges a function in a closure before it is announced.
    unread = {"step": step}

    def announce() -> None:
        sys.modules["torch"].compiler.allow_in_graph(step)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if "torch" not in sys.modules:
            return function(*arguments, **keywords)
        import torch

        if torch.compiler.is_dynamo_compiling():
            from quatjax._backends.torch import compiling

            compiling.run_now(announce)
            return unread["step"](*arguments, **keywords)
        if torch.jit.is_tracing():
            # The checks compare sizes, which this tracer takes for decisions that it misses.
            with notices.muted(torch.jit.TracerWarning):
                return function(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call
