"""Compiles our Triton kernels without a device, and runs their PTX on CPU tensors."""

import atexit
import concurrent.futures
import contextlib
import functools
import itertools
import multiprocessing
import os
import re
import runpy
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

from quatjax._backends.codegen import triton_source
from quatjax._backends.torch import backend, on_gpu
from quatjax._backends.triton import launch
from tests.gpu.emulator import ptx, threads

TARGETS = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}
_TYPES = {"float32": "fp32", "float16": "fp16", "bfloat16": "bf16", "bool": "u1"}
_TYPES |= {"int32": "i32", "int64": "i64"}


class Compiled(NamedTuple):
    text: str
    spilled: int


def _compile(text, signature, tile, target):
    import triton
    from triton.backends.compiler import GPUTarget

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "written.py")).write_text(text)
        constants = {"ITEMS": tile.items, "POINTS": tile.points}
        signature = signature | dict.fromkeys(constants, "constexpr")
        parsed = triton.compiler.ASTSource(runpy.run_path(path)["kernel"], signature, constants)
        built = triton.compile(
            parsed, GPUTarget(*target), launch.options_for(tile, target[0] == "hip")
        )
        if "amdgcn" in built.asm:
            text = built.asm["amdgcn"]
            return Compiled(text, int(re.search(r"private_segment_fixed_size: *(\d+)", text)[1]))
        path.write_bytes(built.kernel)
        tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
        usage = subprocess.check_output([tool, "-res-usage", path], text=True)
        return Compiled(built.asm["ptx"], int(re.search(r"STACK:(\d+)", usage)[1]))


def _leave_the_interpreter():
    os.environ.pop("TRITON_INTERPRET", None)


@functools.cache
def _compiler():
    """Triton decides at its import whether it interprets, so compiling takes another process."""
    context = multiprocessing.get_context("spawn")
    atexit.register(_compiler.cache_clear)
    return concurrent.futures.ProcessPoolExecutor(1, context, _leave_the_interpreter)


@functools.cache
def _compiled(variant, types, tile, target):
    signature = dict(zip(triton_source.pointer_names(variant), types))
    signature |= dict.fromkeys(triton_source.integer_names(variant), "i64")
    arguments = triton_source.source_of(variant), signature, tile, TARGETS[target]
    return _compiler().submit(_compile, *arguments).result()


def compiled(plan, target):
    types = tuple(f"*{_TYPES[str(x.dtype).removeprefix('torch.')]}" for x in plan.pointers)
    return _compiled(plan.variant, types, plan.tile, target)


@functools.cache
def _parsed(text):
    text = re.sub(r"^\s*\.loc\s.*", "", text, flags=re.M)
    return ptx.kernels(re.sub(r"\{ (%\w+) \}", r"\1", text))["kernel"]


def _bytes_of(storage):
    return torch.empty(0, dtype=torch.uint8).set_(storage).numpy()


def emulate(plan):
    """Runs the sm_80 program, and returns its traffic."""
    storages = {
        x.untyped_storage().data_ptr(): _bytes_of(x.untyped_storage()) for x in plan.pointers
    }
    starts = dict(
        zip(storages, np.cumsum([0, *(len(x) // 256 * 256 + 256 for x in storages.values())]))
    )
    bounds = [(starts[key], starts[key] + len(x)) for key, x in storages.items()]
    memory = np.zeros(bounds[-1][1] // 256 * 256 + 256, np.uint8)
    for (start, end), content in zip(bounds, storages.values()):
        memory[start:end] = content
    offsets = (x.storage_offset() * x.element_size() for x in plan.pointers)
    addresses = [
        starts[x.untyped_storage().data_ptr()] + offset for x, offset in zip(plan.pointers, offsets)
    ]
    kernel, sizes = _parsed(compiled(plan, "sm_80").text), (plan.programs(), 32 * plan.tile.warps)
    grid, block = ((size, 1, 1) for size in sizes)
    done = threads.launch(kernel, grid, block, [*addresses, *plan.integers, 0, 0], memory, bounds)
    for (start, end), content in zip(bounds, storages.values()):
        content[:] = memory[start:end]
    return done


@contextlib.contextmanager
def as_a_gpu(run, proven=True):
    """CPU tensors take the way of CUDA's, up to run(kernel, request, results)."""
    all_of_them = itertools.product([torch.device("cpu")], on_gpu._TYPES, on_gpu._FAMILIES)
    passed = set(all_of_them if proven else ())
    with (
        mock.patch.object(backend, "_HAS_KERNELS", False),
        mock.patch.multiple(on_gpu, DEVICE_TYPE="cpu", _proven=passed, _failed=set()),
        mock.patch.object(launch, "run", run),
    ):
        yield


@contextlib.contextmanager
def emulated():
    """Gives the list of the launches' traffic."""
    traffic = []

    def run(*given):
        traffic.append(emulate(launch.plan(*given, 32)))

    with as_a_gpu(run):
        yield traffic


@functools.cache
def _teach_the_interpreter_booleans():
    """That of Triton 3.2 lacks a type that its compiler has."""
    from triton import language
    from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

    if hasattr(InterpreterBuilder, "get_int1_ty"):
        return
    all_ones, true = InterpreterBuilder.get_all_ones_value, np.ones(1, bool)
    InterpreterBuilder.get_int1_ty = lambda _: language.int1
    InterpreterBuilder.get_all_ones_value = lambda builder, kind: (
        TensorHandle(true, kind) if kind == language.int1 else all_ones(builder, kind)
    )


def interpret(*given):
    """The interpreter takes one program at a time, so here a program holds many more items."""
    _teach_the_interpreter_booleans()
    plan = launch.plan(*given, 32)
    items = min(512, 1 << (plan.integers[0] - 1).bit_length())
    plan = plan._replace(tile=plan.tile._replace(items=items))
    with np.errstate(all="ignore"):
        function = launch.function_of(plan.variant)[plan.programs(),]
        function(*plan.pointers, *plan.integers, *plan.tile[:2])
