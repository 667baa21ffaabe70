"""The report for those who have a GPU, here without one."""

import pytest

import quatjax as qj
from quatjax._cli import gpu_report
from quatjax._cli.main import main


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
