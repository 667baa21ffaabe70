"""Runs a kernel on tensors of any layout, in one launch and without waiting for the device."""

import functools
import importlib
import linecache
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from quatjax._backends.codegen import triton_source
from quatjax._backends.codegen.triton_source import Variant
from quatjax._backends.triton.layout import Layout, layout_of
from quatjax._core.arrays import Shape
from quatjax._core.kernel import Kernel, Operands, Request
from quatjax._core.problem import Results
from quatjax._core.weighting import LONGEST_FROM_PIVOT


class Tile(NamedTuple):
    items: int
    points: int
    warps: int


@functools.lru_cache(1024)
def tile_for(length: int, warp: int) -> Tile:
    """As many items in a warp as fit into the cache.

    Each tile takes seconds to compile, so the size of the batch has no say in it. The longest
    items need another program in any case.
    """
    if length > LONGEST_FROM_PIVOT:
        return Tile(1, 256, 256 // warp)
    points = 1 if length <= 16 else 8 if length <= 512 else warp
    return Tile(warp // points, points, 1)


def options_for(tile: Tile, is_amd: bool) -> dict[str, int]:
    # Ties are safe only while all copies of a value round alike, so no product is fused with a sum.
    options = {"num_warps": tile.warps, "enable_fp_fusion": False}
    # Left to itself, NVIDIA's assembler spills a few registers to fit one more warp.
    return options if is_amd else options | {"maxnreg": 255}


class Launch(NamedTuple):
    variant: Variant
    pointers: list[Tensor]
    integers: tuple[int, ...]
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


def _sorted_ids(kernel: Kernel, operands: Operands, batch: Shape, results: Results) -> list[Tensor]:
    """The ids in order, and the point at each place. No program visits the padding."""
    padded, unmoved = kernel.signature.unmoved
    for name in filter(kernel.signature.is_for_points, results):
        is_copy = name == padded and unmoved in operands
        results[name].copy_(operands[unmoved].detach()) if is_copy else results[name].zero_()
    ids = operands["segments"]
    return [x.expand(*batch, -1).contiguous() for x in torch.sort(ids, stable=True)]


def layout_for(kernel: Kernel, request: Request) -> Layout:
    described = tuple([(name, x.shape, x.stride()) for name, x in request.operands.items()])
    return layout_of(kernel, tuple(request.flags.items()), tuple(request.wanted), described)


def plan(kernel: Kernel, request: Request, results: Results, warp: int) -> Launch:
    """The launch that fills in `results`, which are contiguous."""
    operands, layout = request.operands, layout_for(kernel, request)
    if layout.copies:
        copies = {k: operands[k].expand(shape).contiguous() for k, shape in layout.copies.items()}
        return plan(kernel, request._replace(operands=operands | copies), results, warp)
    variant = layout.variant
    pointers = [operands[form.name] for form in variant.traced.forms]
    pointers += results.values()
    if variant.is_ragged:
        pointers += _sorted_ids(kernel, operands, layout.batch, results)
    else:
        pointers += pointers[:1] * 2
    return Launch(variant, pointers, layout.integers, tile_for(layout.length, warp))


# By variant, tile, types and device. Triton would look at every argument again to find one.
_programs: dict[tuple, Any] = {}


@functools.cache
def _launcher_takes_constants() -> bool:
    release = importlib.import_module("triton").__version__.split(".")
    return (int(release[0]), int(release[1])) >= (3, 3)


def run(kernel: Kernel, request: Request, results: Results) -> None:
    is_amd = bool(torch.version.hip)
    variant, pointers, integers, tile = launch = plan(
        kernel, request, results, 64 if is_amd else 32
    )
    grid, device = (launch.programs(), 1, 1), pointers[0].device
    key = variant, tile, device, *[x.dtype for x in pointers]
    with torch.cuda.device(device):
        if program := _programs.get(key):
            # For a tensor, the launcher would ask the driver where it lies.
            addresses = map(Tensor.data_ptr, pointers)
            program[grid](*addresses, *integers, *tile[: 2 * _launcher_takes_constants()])
        else:
            compile_and_run = function_of(variant)[grid]
            options = options_for(tile, is_amd)
            _programs[key] = compile_and_run(*pointers, *integers, *tile[:2], **options)
