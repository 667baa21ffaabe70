"""Describes a call's arrays as a kernel sees them: their types, strides and alignment."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from quatjax._kernels.kernel import Kernel
from quatjax._kernels.tracing import variants
from quatjax._math.arrays import Shape

# Copies move aligned chunks of so many bytes.
CHUNK = 16
_BYTES = {
    "float64": 8,
    "float32": 4,
    "float16": 2,
    "bfloat16": 2,
    "bool": 1,
    "int64": 8,
    "int32": 4,
}


class Strided(NamedTuple):
    """Describes an array without its values. The strides count elements."""

    shape: Shape
    strides: Shape
    dtype: str
    # This is the largest power of two up to 16 that divides its address, or 0 for one number on the
    # host.
    alignment: int = CHUNK

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @staticmethod
    def dense(shape: Shape, dtype: str) -> "Strided":
        return Strided(shape, tuple(math.prod(shape[i + 1 :]) for i in range(len(shape))), dtype)


class Call(NamedTuple):
    """Describes a call of a kernel. No array is empty, and the results are dense."""

    kernel: Kernel
    operands: tuple[tuple[str, Strided], ...]
    flags: tuple[tuple[str, str | int], ...]
    # Each result has a name and a type.
    results: tuple[tuple[str, str], ...]
    # A ragged batch has two further arrays of this type. "order" sorts the ids, and "starts" says
    # where each segment begins in that order, and where the last one ends.
    index_type: str = "int32"


class Access(NamedTuple):
    """Says how a kernel reaches one array. group.cuh has a class for each place."""

    name: str
    dtype: str
    size: int
    columns: int
    alignment: int
    is_dense: bool
    place: str  # "InMemory", "OnChip" or "ByValue"


class Stepped(NamedTuple):
    """Says how a kernel steps through an array. The strides are in bytes."""

    access: Access
    per_point: bool
    batch_strides: Shape
    # These lead to the next point, to a point's next row, and to its next column.
    item_strides: Shape

    @property
    def row_bytes(self) -> int:
        return self.access.size * _BYTES[self.access.dtype]

    def numbers(self, place: int = 0, pitch: int = 0) -> Shape:
        """Lists the fields of its Layout in group.cuh."""
        return (*self.batch_strides, *self.item_strides, place, pitch)


def stepped(name: str, given: Strided, per_point: bool, axes: Shape, batch_rank: int) -> Stepped:
    """`axes` are those of one point, or else of one item. All before them are the batch."""
    width, item_rank = _BYTES[given.dtype], per_point + len(axes)
    strides = [width * stride * (length > 1) for length, stride in zip(given.shape, given.strides)]
    split = given.ndim - item_rank
    of_batch = (0,) * (batch_rank - split) + tuple(strides[:split])
    item = Strided.dense(given.shape[split:], given.dtype)
    if_dense = [width * stride * (length > 1) for length, stride in zip(item.shape, item.strides)]
    # An operand for each item is read once, so its strides are not worth a kernel of their own.
    is_dense = strides[split:] == if_dense and (per_point or name.endswith("_out"))
    size = math.prod(axes)
    alignment = math.gcd(given.alignment, size * width, *of_batch) if is_dense else width
    place = "InMemory" if given.alignment else "ByValue"
    access = Access(name, given.dtype, size, axes[-1] if axes else 1, alignment, is_dense, place)
    row, column = (0, 0, *strides[split + per_point :])[-2:]
    return Stepped(access, per_point, of_batch, (strides[split] if per_point else 0, row, column))


def arrays_of(call: Call, forms: Sequence[variants.Form]) -> tuple[list[Stepped], Shape]:
    """Lists the inputs and then the results, and gives the shape of the batch of items.

    In a ragged batch that has the segments as its last axis, along which the points are shared.
    """
    kernel, operands = call.kernel, dict(call.operands)
    batch, is_ragged = kernel.batch_shape(operands), kernel.even is not None
    listed = [(name, operands[name], per_point, axes) for name, per_point, axes in forms]
    items = batch
    if is_ragged:
        ids, segments = operands["segments"].shape, operands["slots"].shape[-1]
        items = (*batch, segments)
        listed.append(("order", Strided.dense(ids, call.index_type), True, ()))
        listed.append(
            ("starts", Strided.dense((*ids[:-1], segments + 1), call.index_type), False, ())
        )
    shapes = kernel.signature.result_shapes(operands)
    for name, dtype in call.results:
        per_point, result = kernel.signature.is_for_points(name), batch + shapes[name]
        axes = shapes[name][per_point or is_ragged :]
        listed.append((f"{name}_out", Strided.dense(result, dtype), per_point, axes))
    arrays = []
    for name, given, per_point, axes in listed:
        is_shared = is_ragged and per_point
        array = stepped(name, given, per_point, axes, len(items) - is_shared)
        arrays.append(array._replace(batch_strides=array.batch_strides + (0,) * is_shared))
    return arrays, items


def with_fewest_axes(arrays: list[Stepped], batch: Shape) -> tuple[list[Stepped], Shape]:
    """Joins the neighbouring axes of the batch that every array steps through as one."""
    lengths: list[int] = []
    strides: list[Shape] = []
    for length, inner in zip(batch, zip(*(x.batch_strides for x in arrays))):
        if lengths and strides[-1] == tuple(length * stride for stride in inner):
            lengths[-1], strides[-1] = lengths[-1] * length, inner
        elif length > 1:
            lengths.append(length), strides.append(inner)  # type: ignore[func-returns-value]
    of_arrays = zip(*(strides or [(0,) * len(arrays)]))
    return [x._replace(batch_strides=y) for x, y in zip(arrays, of_arrays)], tuple(lengths or [1])
