"""Broadcasting, on shapes alone."""

from collections.abc import Iterable

from quatjax._core.arrays import Shape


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
