"""A pytest plugin that puts the ARM build, under QEMU, in the place of this machine's kernels.

A message to server.cc is a line of words, and then arrays. An array is a line with its name, type
and shape, and then its bytes. The answer is the number of arrays that follow, or a refusal.
"""

import functools
import math
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from quatjax._backends.native import library
from quatjax._molecules import native
from quatjax._system.threads import thread_count
from tests.backends.native.compiling import ROOT, TOOLBOX, kernel_sources, objects_of

IS_CLANG = "clang" in os.environ.get("CXX", "")
BUILD = ROOT / "build" / ("arm-clang" if IS_CLANG else "arm")
SERVER = BUILD / "server"
GCC = "aarch64-linux-gnu-g++"
# Clang takes GCC's libraries and linker for the target.
COMPILER = [os.environ["CXX"], "--target=aarch64-linux-gnu"] if IS_CLANG else [GCC]
# As in CMakeLists.txt. The compiler may contract any product and sum.
FLAGS = "-std=c++17 -O2 -ffp-contract=fast -fno-math-errno -fno-strict-aliasing -Wno-psabi".split()
FLAGS += [] if IS_CLANG else ["-fno-schedule-insns"]
TYPES = [np.dtype(name) for name in ("float32", "float64", "bool", "int64", "int32")]


def build():
    for program in (GCC, COMPILER[0], "qemu-aarch64"):
        if not shutil.which(program):
            pytest.exit(f"no {program}: install g++-aarch64-linux-gnu, clang and qemu-user", 2)
    sources = [*kernel_sources(BUILD), *TOOLBOX.glob("formats/xtc*.cc")]
    objects = objects_of(
        [*COMPILER, *FLAGS], [*sources, Path(__file__).with_name("server.cc")], BUILD
    )
    subprocess.run([*COMPILER, "-static", "-pthread", *objects, "-o", SERVER], check=True)


class EmulatedBuild:
    """What a built module offers. Whatever does no arithmetic is left to this machine's."""

    def __init__(self, host_build):
        self._host_build, self.calls = host_build, 0
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(["qemu-aarch64", SERVER], **pipes)

    def __getattr__(self, name):
        return getattr(self._host_build, name)

    def _ask(self, words, arrays):
        if any(np.asarray(x).dtype not in TYPES for x in arrays.values()):
            raise ValueError("an operand has the wrong type")
        self.calls += 1
        self._say(*words)
        for name, x in arrays.items():
            x = np.asarray(x)
            self._say(name, TYPES.index(x.dtype), x.ndim, *x.shape)
            self.process.stdin.write(x.tobytes())
        self.process.stdin.flush()
        answer = self.process.stdout.readline().decode().strip()
        assert answer, "the ARM build crashed"
        if not answer.isdigit():
            raise ValueError(answer)
        return dict(self._receive() for _ in range(int(answer)))

    def _say(self, *words):
        self.process.stdin.write(" ".join(map(str, words)).encode() + b"\n")

    def _receive(self):
        name, *numbers = self.process.stdout.readline().decode().split()
        kind, *shape = map(int, numbers)
        data = self.process.stdout.read(math.prod(shape) * TYPES[kind].itemsize)
        return name, np.frombuffer(data, TYPES[kind]).reshape(shape)

    def run(self, kernel, operands, options, results, host):
        chosen = [f"{name} {value}" for name, value in options.items()]
        given = {name: x for name, x in operands.items() if x is not None}
        words = kernel, thread_count(), len(chosen), *chosen, len(results), *results, len(given)
        for name, x in self._ask(words, given).items():
            if results[name] is None:
                results[name] = host[0](x.shape, x.dtype)
            results[name][...] = x
        return results

    def run_if_ordinary(self, *_):
        """Every call takes the usual way, which ends in `run`."""

    def read_xtc(self, file, size, atom_count, offsets, atoms, xyz, boxes, threads):
        words = "read_xtc", f"/proc/{os.getpid()}/fd/{file}", size, atom_count
        read = self._ask(words, {"offsets": offsets, "atoms": atoms})
        xyz[...], boxes[...] = read["xyz"], read["boxes"]
        return -1 if read["intact"].all() else int(read["intact"].argmin())


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        build()


@pytest.fixture(scope="session", autouse=True)
def arm_build():
    emulated, native_builds = EmulatedBuild(library.built().fastest), library.builds.__wrapped__
    builds = functools.cache(lambda: native_builds() and library.Builds(emulated, emulated))
    with emulated.process, pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "builds", builds)
        patch.setattr(native.module(), "read_xtc", emulated.read_xtc)
        yield emulated
