"""The same code built in other ways: for each SIMD width, with sanitizers, and fully optimised."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from quatjax._backends.jax import registration
from quatjax._backends.native import library
from tests.backends.native.compiling import ROOT, SOURCES, kernel_sources, objects_of

HERE = Path(__file__).parent
FLAGS = {"portable": [], "avx2": ["-mavx2", "-mfma"]}
FLAGS["avx512"] = [*FLAGS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]


def rerun(chosen, **environment):
    names = "accuracy", "long_batches", "eigen", "pairwise", "frames", "float_runs", "scores"
    files = [next(ROOT.glob(f"tests/**/test_{name}.py")) for name in (*names, "programs")]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-k", chosen, *files]
    subprocess.run(command, env=os.environ | environment, check=True)


@pytest.mark.parametrize("variant", library.VARIANTS)
def test_slower_builds(variant, pytestconfig):
    runnable = library.runnable_variants()
    assert runnable, "the native kernels are not built"
    if variant not in runnable[:-1]:
        pytest.skip("the other tests run it" if variant in runnable else "not for this CPU")
    chosen = "(direct or test_native or float_runs or programs)"
    chosen += " and (not test_frames or scipy or precision)"
    if not pytestconfig.getoption("exhaustive"):
        chosen += " and not (1000000 or 4096 or mpmath or known or options or 71 or 65 or 68)"
        chosen += " and not test_scores"
    rerun(chosen, _QUATJAX_SIMD=variant)


@pytest.mark.exhaustive
def test_pure_jax_with_full_optimisation():
    chosen = "jax and (geometry and 3-255 or many_points and 30000 or symmetric_matrices)"
    rerun(chosen, XLA_FLAGS="")


def test_a_rejected_handler_names_the_build_that_helps(monkeypatch):
    def reject(*_, **__):
        raise RuntimeError("the API version is too old")

    monkeypatch.setattr(jax.ffi, "register_ffi_target", reject)
    with pytest.warns(RuntimeWarning, match="too old.*pip install") as caught:
        assert not registration.registered.__wrapped__()
    setting = shlex.split(str(caught[0].message).partition("pip install")[2])[0]
    assert Path(setting.partition("JAXLIB=")[2], "include/xla/ffi/api/ffi.h").exists()


def run_sanitized(tmp_path, sanitizers, sources):
    compiler = shutil.which(os.environ.get("CXX", "c++"))
    assert compiler, "no C++ compiler"
    flags = ["-std=c++17", "-w", "-fno-strict-aliasing", *FLAGS[library.runnable_variants()[-1]]]
    flags += [f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all", "-pthread"]
    driver = tmp_path / "driver"
    subprocess.run(
        [compiler, *flags, *objects_of([compiler, *flags], sources, tmp_path), "-o", driver],
        check=True,
    )
    # The leak checker needs ptrace, which containers often forbid.
    options = {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1 die_after_fork=0"}
    subprocess.run([driver], env=os.environ | options, check=True, timeout=600)


def test_kernels_under_the_address_sanitizer(tmp_path):
    sources = [*kernel_sources(tmp_path), HERE / "kernel_driver.cc"]
    run_sanitized(tmp_path, "address,undefined", sources)


def test_pool_under_the_thread_sanitizer(tmp_path):
    run_sanitized(tmp_path, "thread", [HERE / "pool_driver.cc", SOURCES / "bindings/pool.cc"])
