"""Says when a trace or an export must hold only PyTorch's own operators."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator

_is_portable = contextvars.ContextVar("is_portable", default=False)


@contextlib.contextmanager
def portable() -> Iterator[None]:
    """What is traced or exported inside this block holds only PyTorch's own operators.

    It then loads where quatjax is missing, as in a program in C++, and has its gradients there.
    It runs slower than our kernels. `torch.onnx.export` needs no such block.

    >>> import torch
    >>> with qj.torch.portable():
    ...     traced = torch.fx.experimental.proxy_tensor.make_fx(
    ...         lambda x: qj.torch.rmsd(x, x + 1)
    ...     )(torch.eye(3))
    >>> "quatjax" in traced.code
    False
    """
    token = _is_portable.set(True)
    try:
        yield
    finally:
        _is_portable.reset(token)


def is_for_onnx() -> bool:
    onnx = sys.modules.get("torch.onnx")
    return onnx is not None and onnx.is_in_onnx_export()


def is_portable() -> bool:
    return _is_portable.get() or is_for_onnx()
