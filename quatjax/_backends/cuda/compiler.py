"""Compiles CUDA C++ with NVRTC, and keeps the machine code on disk for later processes.

It makes machine code rather than PTX. A driver loads that from any NVRTC of its own major version,
but refuses the PTX of a newer one.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import tempfile
from ctypes import byref, c_char_p, c_int, c_size_t, c_void_p
from pathlib import Path

# The printer has fused all that may be fused. NVRTC's defaults keep subnormal numbers, and round
# quotients and roots correctly.
_OPTIONS = ("--std=c++17", "--fmad=false", "--disable-warnings")
_DIGEST_BYTES = 32


@functools.cache
def _nvrtc() -> ctypes.CDLL:
    """Finds the NVRTC that the process has loaded, or that of a CUDA wheel, or the system's."""
    from cuda import pathfinder

    try:
        return ctypes.CDLL(pathfinder.load_nvidia_dynamic_lib("nvrtc").abs_path)
    except pathfinder.DynamicLibNotFoundError as error:
        raise RuntimeError(
            "NVRTC was not found; it comes with the CUDA builds of JAX and PyTorch, and with "
            "`pip install nvidia-cuda-nvrtc`"
        ) from error


@functools.cache
def version() -> tuple[int, int]:
    _nvrtc().nvrtcVersion(byref(major := c_int()), byref(minor := c_int()))
    return major.value, minor.value


def compile_source(source: str, capability: int, *further_options: str) -> tuple[bytes, str]:
    """Returns the machine code for a compute capability such as 90, and the compiler's log."""
    nvrtc, program = _nvrtc(), c_void_p()

    def output(kind: str) -> bytes:
        getattr(nvrtc, f"nvrtcGet{kind}Size")(program, byref(size := c_size_t()))
        getattr(nvrtc, f"nvrtcGet{kind}")(program, data := ctypes.create_string_buffer(size.value))
        return data.raw

    options = [f"--gpu-architecture=sm_{capability}", *_OPTIONS, *further_options]
    listed = (c_char_p * len(options))(*map(str.encode, options))
    nvrtc.nvrtcCreateProgram(byref(program), source.encode(), b"quatjax.cu", 0, None, None)
    try:
        has_failed = nvrtc.nvrtcCompileProgram(program, len(options), listed)
        log = output("ProgramLog").rstrip(b"\0").decode(errors="replace").strip()
        if has_failed:
            release = "{}.{}".format(*version())
            raise RuntimeError(
                f"NVRTC {release} cannot compile a kernel for sm_{capability}: {log}"
            )
        return output("CUBIN"), log
    finally:
        nvrtc.nvrtcDestroyProgram(byref(program))


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "quatjax")


def _digest(name: str, image: bytes) -> bytes:
    return hashlib.sha256(name.encode() + image).digest()


def _store(path: Path, content: bytes) -> None:
    """Another process sees the whole file, or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        (unfinished := Path(folder, path.name)).write_bytes(content)
        unfinished.replace(path)


def image_of(source: str, capability: int) -> bytes:
    """Returns the machine code, from the cache if that has it whole.

    An entry begins with its digest.
    """
    name = hashlib.sha256(repr((version(), _OPTIONS, capability, source)).encode()).hexdigest()
    path = _cache_folder() / name
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST_BYTES] == _digest(name, content[_DIGEST_BYTES:]):
            return content[_DIGEST_BYTES:]
    image, _ = compile_source(source, capability)
    with contextlib.suppress(OSError):
        _store(path, _digest(name, image) + image)
    return image
