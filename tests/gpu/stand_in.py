"""Sends CPU tensors through Triton's own compiler and launcher, to the driver in driver.c."""

import contextlib
import ctypes
import multiprocessing
import os
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import torch

from quatjax._backends.torch import operators
from quatjax._backends.triton import launch
from tests.gpu.emulator.triton_kernels import as_a_gpu


def in_a_process(function, *arguments):
    """Triton reads its settings at import, and the loader its path at the start. No kernel is in
    the cache."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ):
        driver, source = Path(folder, "libcuda.so.1"), Path(__file__).with_name("driver.c")
        command = ["cc", "-shared", "-fPIC", f"-Wl,-soname,{driver.name}", source, "-o", driver]
        subprocess.run(command, check=True)
        driver.with_suffix("").symlink_to(driver)
        os.environ.pop("TRITON_INTERPRET", None)
        names = "LD_LIBRARY_PATH", "TRITON_LIBCUDA_PATH", "TRITON_CACHE_DIR"
        os.environ.update(dict.fromkeys(names, folder))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *arguments).result()


def counted(name):
    return ctypes.c_long.in_dll(ctypes.CDLL("libcuda.so.1"), name).value


@contextlib.contextmanager
def device(with_values=True):
    """An A100. The driver computes nothing, so the tensor operations can fill in the results."""
    torch.cuda.get_device_capability = lambda *_: (8, 0)
    torch.cuda.current_device = lambda: 0
    torch.cuda.device = contextlib.nullcontext
    torch._C._cuda_getCurrentRawStream = lambda _: 0
    import triton
    from triton.backends.nvidia.driver import CudaDriver

    triton.runtime.driver.set_active(CudaDriver())
    for_real = launch.run

    def run(kernel, request, results):
        for_real(kernel, request, results)
        results.update(operators._by_tensors(kernel, request))

    with as_a_gpu(run, proven=False) if with_values else as_a_gpu(for_real):
        yield
