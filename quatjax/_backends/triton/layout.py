"""From the shapes and strides of a call's tensors to the program that it needs, and its numbers."""

import functools
import itertools
import math
from typing import NamedTuple

from quatjax._backends.codegen import tracing
from quatjax._backends.codegen.triton_source import Variant
from quatjax._core.arrays import FLOAT32, Shape
from quatjax._core.kernel import Kernel
from quatjax._core.weighting import LONGEST_FROM_PIVOT


class Strided(NamedTuple):
    shape: Shape
    strides: Shape

    @property
    def ndim(self) -> int:
        return len(self.shape)


class Layout(NamedTuple):
    variant: Variant
    batch: Shape
    integers: tuple[int, ...]
    # The points of an item, or on average of a segment.
    length: int
    # The operands that have to be spread over the batch first, and their shapes then.
    copies: dict[str, Shape]


def _one_stride(shape: Shape, strides: Shape) -> int | None:
    """The stride of these axes taken as one, if they have one."""
    axes = [(length, stride) for length, stride in zip(shape, strides) if length > 1]
    if any(outer != length * inner for (_, outer), (length, inner) in itertools.pairwise(axes)):
        return None
    return axes[-1][1] if axes else 1


def _batch_strides(operand: Strided, item_rank: int, batch: Shape) -> Shape:
    own = list(zip(*operand))[: operand.ndim - item_rank]
    return (0,) * (len(batch) - len(own)) + tuple(stride * (length > 1) for length, stride in own)


@functools.lru_cache(1024)
def layout_of(
    kernel: Kernel,
    flags: tuple[tuple[str, str | int], ...],
    wanted: tuple[str, ...],
    described: tuple[tuple[str, Shape, Shape], ...],
) -> Layout:
    """A program sees two batch axes: the last one, and all the others as one."""
    operands = {name: Strided(tuple(shape), strides) for name, shape, strides in described}
    even, is_ragged = kernel.even or kernel, kernel.even is not None
    batch = kernel.batch_shape(operands)
    items = (*batch, operands["slots"].shape[-1]) if is_ragged else batch or (1,)
    forms, are_dense, copies, points = tracing.forms_of(even, operands), [], {}, 1
    strides: list[int] = []
    for name, per_point, axes in forms:
        operand, rank = operands[name], per_point + len(axes)
        item = Strided(*(x[operand.ndim - rank :] for x in operand))
        points = item.shape[0] if per_point else points
        # The segments of a ragged batch share its points.
        is_shared = is_ragged and per_point
        over_batch = _batch_strides(operand, rank, batch if is_shared else items)
        *others, inner = (*over_batch, 0) if is_shared else over_batch
        if (outer := _one_stride(items[:-1], tuple(others))) is None:
            copies[name] = (*(batch if is_shared else items), *item.shape)
        are_dense.append(_one_stride(*item) == 1)
        strides += [outer or 0, inner, *(() if are_dense[-1] else item.strides)]
    is_long = is_ragged or points > LONGEST_FROM_PIVOT
    traced = tracing.Variant(even, forms, flags, wanted, FLOAT32, is_long)
    integers = math.prod(items), items[-1], points, *strides
    length = points // items[-1] if is_ragged else points
    return Layout(Variant(traced, tuple(are_dense), is_ragged), batch, integers, length, copies)
