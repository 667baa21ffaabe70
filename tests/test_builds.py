"""The same code built in other ways: for each SIMD width, with sanitizers, and fully optimised."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from quatjax._kernels import native

TESTS = Path(__file__).parent
SOURCES = TESTS.parent / "quatjax" / "_native"
FLAGS = {"portable": [], "avx2": ["-mavx2", "-mfma"]}
FLAGS["avx512"] = [*FLAGS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]


def rerun(chosen, **environment):
    names = "accuracy", "long_batches", "eigen", "pairwise", "frames"
    files = [TESTS / f"test_{name}.py" for name in names]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-k", chosen, *files]
    subprocess.run(command, env=os.environ | environment, check=True)


@pytest.mark.parametrize("variant", native.VARIANTS)
def test_slower_builds(variant, pytestconfig):
    runnable = native.runnable_variants()
    assert runnable, "the native kernels are not built"
    if variant not in runnable[:-1]:
        pytest.skip("the other tests run it" if variant in runnable else "not for this CPU")
    chosen = "native and (not test_frames or scipy or precision)"
    if not pytestconfig.getoption("exhaustive"):
        chosen += " and not (1000000 or 4096 or mpmath or known or options or 71 or 65 or 68)"
    rerun(chosen, _QUATJAX_SIMD=variant)


def test_pure_jax_with_full_optimisation():
    chosen = "jax and (geometry and 3-255 or many_points and 30000 or symmetric_matrices)"
    rerun(chosen, XLA_FLAGS="")


def test_under_the_sanitizers(tmp_path):
    compiler = shutil.which(os.environ.get("CXX", "c++"))
    assert compiler, "no C++ compiler"
    flags = ["-std=c++17", "-w", "-fno-strict-aliasing", *FLAGS[native.runnable_variants()[-1]]]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-pthread"]
    sources = [path for path in SOURCES.glob("*.cc") if path.name != "bridge.cc"]
    driver = tmp_path / "driver"
    command = [compiler, *flags, f"-I{SOURCES}", TESTS / "kernel_driver.cc", *sources, "-o", driver]
    subprocess.run(command, check=True)
    # The leak checker needs ptrace, which containers often forbid.
    subprocess.run([driver], env=os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}, check=True)
