"""Tells PyTorch's tracers how to treat a public call. Importing this does not import PyTorch."""

import functools
import sys
from collections.abc import Callable

from quatjax._kernels.backend import Arguments, Result
from quatjax._system import notices


def graph_node(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lets torch.compile record a function's tensor operations without reading its Python.

    Reading it would take many times as long. The function must take only tensors and plain values,
    and return a tensor or a tuple of them.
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


def outside_the_graph(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes torch.compile break its graph here, for a function that reads its tensors' values."""

    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        import torch

        is_compiling = torch.compiler.is_dynamo_compiling()
        return (torch.compiler.disable(function) if is_compiling else function)(
            *arguments, **keywords
        )

    return call
