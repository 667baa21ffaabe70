"""Tells PyTorch's tracers how to treat a public call. Importing this does not import PyTorch."""

import functools
import sys
from collections.abc import Callable

from quatjax._backends.torch.portable import is_for_onnx, is_portable
from quatjax._kernels.backend import Arguments, Result
from quatjax._system import notices


def _traced(call: Callable[[], Result]) -> Result:
    from quatjax._libraries.torch import compat

    if is_for_onnx():
        raise RuntimeError(
            "quatjax does not work with the older exporter to ONNX; give torch.onnx.export the "
            "argument dynamo=True"
        )
    # The checks compare sizes, which this tracer takes for decisions that it misses.
    with notices.muted(sys.modules["torch"].jit.TracerWarning):
        result = call()
    if is_portable():
        compat.share_traced_arguments()
    return result


def _as_recorded(
    function: Callable[Arguments, Result], *arguments: Arguments.args, **keywords: Arguments.kwargs
) -> Result:
    """Calls the function, with whatever a running trace or export to ONNX needs around it."""
    if sys.modules["torch"].jit.is_tracing():
        return _traced(functools.partial(function, *arguments, **keywords))
    if is_for_onnx():
        from quatjax._backends.torch.onnx import ForOnnx

        with ForOnnx():
            return function(*arguments, **keywords)
    return function(*arguments, **keywords)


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
        return _as_recorded(function, *arguments, **keywords)

    return call


def outside_the_graph(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes torch.compile break its graph here, for a function that reads its tensors' values."""
    reason = (
        f"quatjax's {function.__name__} breaks the graph; call it outside the compiled function"
    )

    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        import torch

        if not torch.compiler.is_dynamo_compiling():
            return _as_recorded(function, *arguments, **keywords)
        from quatjax._libraries.torch import compat

        compat.break_graph(reason)
        return torch.compiler.disable(function)(*arguments, **keywords)

    return call


def on_the_host(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Marks a search that has no form in tensor operations, and so cannot be portable."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        from quatjax._libraries.torch import compat

        if is_portable() and compat.is_recorded():
            raise RuntimeError(
                f"{function.__name__} is a search in quatjax's own code, which a portable or ONNX "
                "graph cannot hold; call it outside that graph, and pass its result in"
            )
        return function(*arguments, **keywords)

    return call
