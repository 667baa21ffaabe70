"""Broadcasting, on shapes alone."""

import sys
from collections.abc import Iterable

from quatjax._core.arrays import Array, Shape, is_tensor


def broadcast_shapes(shapes: Iterable[Shape]) -> Shape | None:
    """None if they do not broadcast. Unlike NumPy's, this takes JAX's symbolic lengths too."""
    lengths: list[int] = []
    for shape in shapes:
        lengths[:0] = [1] * (len(shape) - len(lengths))
        for axis, length in enumerate(shape, len(lengths) - len(shape)):
            if lengths[axis] == 1:
                lengths[axis] = length
            elif length not in (1, lengths[axis]):
                return None
    return tuple(lengths)


def surely(condition: Array) -> bool:
    """For a comparison of lengths: whether it holds for all that a traced program may be run with.

    Asking PyTorch for more than that would tie the program to the lengths of its example.
    """
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(condition, torch.SymBool):
        return sys.modules["torch.fx.experimental.symbolic_shapes"].statically_known_true(condition)
    # torch.jit.trace gives lengths as tensors.
    return not is_tensor(condition) and bool(condition)
