"""A CUDA driver for machines without a GPU. It runs each kernel's own source on the CPU.

NVRTC is the real one. Whenever it has compiled a kernel, a C++ compiler builds the same source
against device.h, and the driver runs that twin when it is asked to launch the machine code.
"""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

HERE = Path(__file__).parent
ARCHITECTURES = (75, 80, 90, 120)
_SHARED = ["c++", "-std=c++17", "-shared", "-fPIC", "-w", "-fno-strict-aliasing"]
# A misaligned access is an error on a GPU, and none on a CPU.
_TWIN = ["-O0", "-ffp-contract=off", "-fsanitize=alignment", "-fsanitize-undefined-trap-on-error"]
_TWIN += ["-mfma", "-mf16c"] * (platform.machine() == "x86_64") + ["-fno-math-errno"]
# The threads run on stacks of our own, which the sanitizer does not know.
_SANITIZER = ["-fsanitize=address", "--param=asan-stack=0"]
_BESIDE_DRIVER = ("libnvidia-ml.so.1", "libcudart.so.13", "libcudnn.so.9")


def is_active():
    return "STAND_IN_FOLDER" in os.environ


def _all_of_nvidia(pattern):
    places = importlib.util.find_spec("nvidia").submodule_search_locations
    return [path for place in places for path in Path(place).glob(pattern)]


def of_nvidia(pattern):
    """A file from NVIDIA's wheels."""
    return _all_of_nvidia(pattern)[0]


def _digest(*texts):
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:24]


def _build(path, *arguments, source=None):
    """Several processes may build the same file at once."""
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            command = [*_SHARED, *arguments, "-o", unfinished := Path(folder, path.name)]
            subprocess.run(command, input=source, text=True, check=True, env=_without_sanitizer())
            unfinished.replace(path)
    return path


def _without_sanitizer():
    return {name: x for name, x in os.environ.items() if name != "LD_PRELOAD"}


def _built_libraries(cache):
    sources = sorted(path for path in HERE.iterdir() if path.suffix in (".cc", ".h"))
    folder = cache / _digest(sys.prefix, *(path.read_text() for path in sources))
    folder.mkdir(parents=True, exist_ok=True)
    headers = f"-I{of_nvidia('*/include/cuda.h').parent}"
    of_xla = f"-I{Path(importlib.util.find_spec('jaxlib').origin).parent / 'include'}"
    own = HERE / "driver.cc", HERE / "threads.cc", "-Wl,-soname,libcuda.so.1"
    driver = _build(folder / "libcuda.so.1", "-O2", "-fcf-protection=none", headers, *own)
    for name in _BESIDE_DRIVER:
        _build(folder / name, headers, HERE / "beside_driver.cc", driver, f"-Wl,-soname,{name}")
    _build(folder / "xla_on_cpu.so", headers, of_xla, HERE / "xla_on_cpu.cc", driver)
    return folder


def environment(sanitized=False):
    """That of a process which is to find the stand-in in the driver's place."""
    cache = Path(os.environ.get("STAND_IN_CACHE") or Path(sys.prefix, "stand-in")).absolute()
    folder, nvrtc = _built_libraries(cache), of_nvidia("*/lib/libnvrtc.so.*").parent
    changes = {
        "STAND_IN_FOLDER": str(folder),
        "STAND_IN_CACHE": str(cache),
        "XDG_CACHE_HOME": str(cache),
        "LD_LIBRARY_PATH": f"{folder}:{nvrtc.absolute()}",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    if sanitized:
        # The sanitizer must find C++'s library when it starts, or it cannot pass an exception on.
        asked = (["c++", f"-print-file-name={name}"] for name in ("libasan.so", "libstdc++.so"))
        found = (subprocess.check_output(command, text=True).strip() for command in asked)
        changes |= {"LD_PRELOAD": ":".join(found), "ASAN_OPTIONS": "detect_leaks=0"}
    return os.environ | changes


def run(*arguments, on_host=True, sanitized=False, **variables):
    """Runs Python with these arguments on the stand-in, in a process of its own."""
    command = [sys.executable, "-m", __name__, *["--on-host"] * on_host, *arguments]
    given = environment(sanitized) | variables
    return subprocess.run(command, env=given, cwd=HERE.parents[2], capture_output=True, text=True)


@functools.cache
def driver():
    return ctypes.CDLL("libcuda.so.1")


def variable(name, kind=ctypes.c_long):
    """One of the driver's counters or switches."""
    return kind.in_dll(driver(), f"stand_in_{name}")


@contextlib.contextmanager
def switched(name, value=1):
    switch = variable(name, ctypes.c_int)
    earlier, switch.value = switch.value, value
    try:
        yield
    finally:
        switch.value = earlier


def twin_of(source):
    folder = Path(os.environ["STAND_IN_FOLDER"])
    flags = _TWIN + _SANITIZER * ("libasan" in os.environ.get("LD_PRELOAD", ""))
    text = ["-DSTAND_IN_TWIN", "-include", HERE / "device.h", "-xc++", "-", "-xnone"]
    path = folder / f"twin-{_digest(flags, source)}.so"
    _build(path, *flags, *text, folder / "libcuda.so.1", source=f"{source}EXPORT_TWIN\n")
    return ctypes.CDLL(str(path))


def _give_kernels_twins():
    from quatjax._backends.cuda import compiler

    compile_for_gpu = compiler.image_of

    @functools.wraps(compile_for_gpu)
    def image_of(source, capability):
        image = compile_for_gpu(source, capability)
        # An idle driver runs nothing, so the time of a first call is that of the product alone.
        twin = None if variable("is_idle", ctypes.c_int).value else twin_of(source).run_thread
        driver().stand_in_register(image, ctypes.c_size_t(len(image)), capability, twin)
        return image

    compiler.image_of = image_of


def _take_cpu_tensors():
    from quatjax._backends.torch import handover, on_cuda, tensor_operations
    from quatjax._libraries.torch import compat, library

    on_cuda.is_on_device = lambda tensor: tensor.is_cpu
    on_cuda.ordinal_of = lambda tensor: 0
    compat.current_stream = lambda ordinal: 0
    handover._HOSTS = ("meta",)
    # Nothing may look at the values of a tensor on a GPU.
    library.is_known = tensor_operations.is_known = lambda tensor: False


def _take_jax_arrays_on_the_cpu():
    import jax

    from quatjax._backends.jax import handover, on_cuda
    from quatjax._backends.native import library

    shim = ctypes.CDLL(os.path.join(os.environ["STAND_IN_FOLDER"], "xla_on_cpu.so"))
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    handler = library.built().fastest.xla_cuda_handler()
    address = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(handler, None)
    ctypes.c_void_p.in_dll(shim, "handler_for_gpus").value = address
    jax.ffi.register_ffi_target(on_cuda.TARGET, jax.ffi.pycapsule(shim.handler_on_cpu), "cpu")
    on_cuda.PLATFORM = "cpu"
    on_cuda._register = lambda ordinals: None
    handover.is_on_host = lambda leaves: False


@functools.cache
def start(on_host):
    """From here on, PyTorch's CPU tensors count as CUDA tensors.

    JAX uses its own CUDA plugin, whose kernels do not run here. Or, `on_host`, its CPU arrays count
    as a GPU's too, so that XLA's operations run beside ours.
    """
    # A fallback must not pass for a kernel.
    warnings.filterwarnings("error", "quatjax cannot use its CUDA kernels")
    os.environ["JAX_PLATFORMS"] = "cpu" if on_host else "cuda,cpu"
    for name in _BESIDE_DRIVER:
        ctypes.CDLL(name)
        # JAX opens these by name, and gets ours. A PyTorch that is built for CUDA links against
        # them, and needs all their symbols.
        for real in _all_of_nvidia(f"*/lib/{name}")[:1]:
            ctypes.CDLL(real, ctypes.RTLD_GLOBAL)
    _give_kernels_twins()
    if importlib.util.find_spec("torch"):
        _take_cpu_tensors()
    if on_host:
        _take_jax_arrays_on_the_cpu()
    else:
        from jax._src import hardware_utils

        hardware_utils.has_visible_nvidia_gpu = lambda: True
