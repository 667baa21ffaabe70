"""The report for those who have a GPU, here without one."""

from unittest import mock

import pytest

import quatjax as qj
from quatjax._backends.torch import on_gpu
from quatjax._cli import gpu_report
from quatjax._cli.main import main
from tests.gpu.emulator.triton_kernels import as_a_gpu


def test_without_a_device_it_says_how_to_install(capsys):
    if gpu_report._jax(False) or gpu_report._torch(False):
        pytest.skip("this machine has a GPU")
    assert main(["gpu-report"]) == 1
    assert "No GPU was found" in capsys.readouterr().out


@pytest.mark.parametrize("is_broken", [False, True])
def test_the_checks_on_the_cpu(capsys, monkeypatch, is_broken):
    monkeypatch.setattr(gpu_report, "_SIZES", [(8, 64)])
    if is_broken:
        align = qj.torch.align
        monkeypatch.setattr(qj.torch, "align", lambda x, y: align(x * 1.001, y))
    assert main(["gpu-report", "--cpu"]) == is_broken
    printed = capsys.readouterr().out
    assert printed.count("WRONG") == 3 * is_broken and printed.count("the speed of") == 2
    assert printed.count("ran on the C++ kernels") == 2


def test_it_fails_where_triton_did(capsys, monkeypatch):
    monkeypatch.setattr(gpu_report, "_SIZES", [(8, 64)])
    monkeypatch.setattr(gpu_report, "_jax", lambda _: None)
    monkeypatch.setattr(on_gpu, "_is_enabled", lambda: True)
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    with (
        as_a_gpu(mock.Mock(side_effect=RuntimeError), proven=False),
        pytest.warns(RuntimeWarning, match="Triton needs a C compiler"),
    ):
        assert main(["gpu-report", "--cpu"]) == 1
    printed = capsys.readouterr().out
    assert "ran on tensor operations, because the Triton kernels FAILED" in printed
    assert "All checks passed" not in printed
