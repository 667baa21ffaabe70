"""A way to act while torch.compile reads. Importing this loads the compiler, which is slow."""

import inspect
from collections.abc import Callable

import torch


@torch.compiler.assume_constant_result
def run_now(action: Callable[[], object]) -> bool:
    """The compiler really calls a function whose result it is to take for a constant."""
    action()
    return True


# Older releases take no message.
_TAKES_A_MESSAGE = bool(inspect.signature(torch._dynamo.graph_break).parameters)


def break_graph(reason: str) -> None:
    if _TAKES_A_MESSAGE:
        torch._dynamo.graph_break(msg=reason)
