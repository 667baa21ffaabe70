"""Runs a kernel on tensors of any layout, in one launch and without waiting for the device."""

import functools
import linecache
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from quatjax._backends.codegen import tracing, triton_source
from quatjax._backends.codegen.triton_source import Variant
from quatjax._core.arrays import FLOAT32, Shape
from quatjax._core.kernel import Kernel, Operands, Request
from quatjax._core.problem import Results
from quatjax._core.weighting import LONGEST_FROM_PIVOT


class Tile(NamedTuple):
    items: int
    points: int
    warps: int


def tile_for(length: int, items: int, warp: int) -> Tile:
    """As many items in a warp as fit into the cache, unless that would leave the device idle."""
    if length > LONGEST_FROM_PIVOT or (length > 512 and items < 512):
        return Tile(1, 256, 256 // warp)
    if length > 512 or (length > 32 and items < 512):
        return Tile(1, warp, 1)
    points = 8 if length > 16 else 1
    return Tile(warp // points, points, 1)


def options_for(tile: Tile, is_amd: bool) -> dict[str, int]:
    # Ties are safe only while all copies of a value round alike, so no product is fused with a sum.
    options = {"num_warps": tile.warps, "enable_fp_fusion": False}
    # Left to itself, NVIDIA's assembler spills a few registers to fit one more warp.
    return options if is_amd else options | {"maxnreg": 255}


class Launch(NamedTuple):
    variant: Variant
    pointers: list[Tensor]
    integers: list[int]
    tile: Tile

    def programs(self) -> int:
        return -(-self.integers[0] // self.tile.items)


@functools.cache
def function_of(variant: Variant) -> Mapping[Shape, Callable[..., object]]:
    """Triton reads a kernel's source through `inspect`, which finds it in the line cache."""
    text = triton_source.source_of(variant)
    name = f"<quatjax {variant.traced.kernel.name} {hash(text):x}>"
    linecache.cache[name] = len(text), None, text.splitlines(True), name
    module: dict = {"__name__": "quatjax_triton"}
    exec(compile(text, name, "exec"), module)
    return module["kernel"]


def _with_two_batch_axes(tensor: Tensor, batch: Shape, item_rank: int) -> Tensor:
    """A view, unless three or more axes broadcast in ways that do not merge."""
    item = tensor.shape[tensor.ndim - item_rank :]
    return tensor.expand((*batch, *item)).reshape(math.prod(batch[:-1]), *batch[-1:] or (1,), *item)


def _sorted_ids(kernel: Kernel, operands: Operands, batch: Shape, results: Results) -> list[Tensor]:
    """The ids in order, and the point at each place. No program visits the padding."""
    padded, unmoved = kernel.signature.unmoved
    for name in filter(kernel.signature.is_for_points, results):
        is_copy = name == padded and unmoved in operands
        results[name].copy_(operands[unmoved]) if is_copy else results[name].zero_()
    ids = operands["segments"]
    return [x.expand(*batch, -1).contiguous() for x in torch.sort(ids, stable=True)]


def plan(kernel: Kernel, request: Request, results: Results, warp: int) -> Launch:
    """The launch that fills in `results`, which are contiguous."""
    operands, is_ragged = request.operands, kernel.even is not None
    even, batch = kernel.even or kernel, kernel.batch_shape(operands)
    items = (*batch, operands["slots"].shape[-1]) if is_ragged else batch
    strides: list[int] = []
    forms, are_dense, pointers, points = tracing.forms_of(even, operands), [], [], 1
    for name, per_point, axes in forms:
        tensor, rank = operands[name], per_point + len(axes)
        tensor = tensor.unsqueeze(-1 - rank) if is_ragged and per_point else tensor
        tensor = _with_two_batch_axes(tensor, items, rank)
        points = tensor.shape[2] if per_point else points
        are_dense.append(tensor[0, 0].is_contiguous())
        pointers.append(tensor)
        strides += tensor.stride()[: 2 if are_dense[-1] else None]
    pointers += results.values()
    pointers += _sorted_ids(kernel, operands, batch, results) if is_ragged else pointers[:1] * 2
    count, inner = math.prod(items), items[-1] if items else 1
    flags, is_long = tuple(request.flags.items()), is_ragged or points > LONGEST_FROM_PIVOT
    traced = tracing.Variant(even, forms, flags, tuple(results), FLOAT32, is_long)
    variant = Variant(traced, tuple(are_dense), is_ragged)
    tile = tile_for(points // inner if is_ragged else points, count, warp)
    return Launch(variant, pointers, [count, inner, points, *strides], tile)


def run(kernel: Kernel, request: Request, results: Results) -> None:
    is_amd = bool(torch.version.hip)
    launch = plan(kernel, request, results, 64 if is_amd else 32)
    function, tile = function_of(launch.variant)[launch.programs(),], launch.tile
    with torch.cuda.device(launch.pointers[0].device):
        function(*launch.pointers, *launch.integers, *tile[:2], **options_for(tile, is_amd))
