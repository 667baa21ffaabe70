"""An install whose kernels cannot be built."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from quatjax._backends.native import library

ROOT = Path(__file__).parents[1]
# It passes CMake's trial, and fails on our sources.
_BROKEN_COMPILER = """#!/bin/sh
case "$*" in *_native*) echo "error: out of order" >&2; exit 1 ;; esac
exec c++ "$@"
"""
_SLOW_CALLS = """
import numpy as np, quatjax as qj
assert qj.backend() == "jax"
for rmsd in qj.rmsd, qj.numpy.rmsd, qj.torch.rmsd:
    assert abs(rmsd(np.eye(3), 2 * np.eye(3)) - (2 / 3) ** 0.5) < 1e-6
"""


def install(folder, compiler, *options):
    command = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, *options]
    environment = os.environ | {"CXX": str(compiler)}
    return subprocess.run([*command, ROOT], env=environment, capture_output=True, text=True)


@pytest.fixture
def broken_compiler(tmp_path):
    (path := tmp_path / "compiler").write_text(_BROKEN_COMPILER)
    path.chmod(0o755)
    return path


@pytest.mark.parametrize("cause", ["found no C++ compiler", "their build failed"])
@pytest.mark.exhaustive(cause="found no C++ compiler")
def test_it_succeeds_and_the_first_slow_call_says_why(tmp_path, broken_compiler, cause):
    done = install(tmp_path / "site", broken_compiler if "failed" in cause else "/bin/false")
    assert done.returncode == 0, done.stderr
    # The checkout and its kernels must stay out of sight.
    (others := tmp_path / "others").mkdir()
    for path in Path(pytest.__file__).parents[1].iterdir():
        if "quatjax" not in path.name:
            (others / path.name).symlink_to(path)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path / 'site'}:{others}"}
    command = [sys.executable, "-S", "-W", "always", "-c", _SLOW_CALLS]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("without its native kernels") == 1 and cause in done.stderr


@pytest.mark.exhaustive
def test_a_developers_build_fails(tmp_path, broken_compiler):
    done = install(tmp_path / "site", broken_compiler, "--editable")
    assert done.returncode and "out of order" in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("name", "value", "cause"), [("platform", "win32", "Windows"), ("abiflags", "t", "threaded")]
)
def test_pythons_that_cannot_have_them(monkeypatch, name, value, cause):
    with monkeypatch.context() as patch:
        patch.setattr(sys, name, value)
        said = library._why_not_built()
    assert cause in said


def test_the_tests_for_a_gpu_need_no_molecular_package():
    """A machine for deep learning has none of these, and may have no network to get them."""
    missing = "MDAnalysis MDAnalysisTests mdtraj gemmi rdkit rustworkx dask roma".split()
    code = f"import sys, pytest; sys.modules |= dict.fromkeys({missing}); sys.exit(pytest.main())"
    command = [sys.executable, "-c", code, "--collect-only", "-qq", "tests/gpu"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
