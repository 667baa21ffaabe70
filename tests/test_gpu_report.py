"""The report for those who have a GPU, here without one. tests/gpu runs it on the CUDA kernels."""

import numpy as np
import pytest

import quatjax as qj
from quatjax._gpu_report import jobs, libraries
from quatjax._molecules.cli.main import main
from tests.tensors import quiet

pytestmark = quiet


def test_without_a_device_it_says_how_to_install(capsys):
    if libraries.jax_on_device(False) or libraries.torch_on_device(False):
        pytest.skip("this machine has a GPU")
    assert main(["gpu-report"]) == 1
    assert "No GPU was found" in capsys.readouterr().out


@pytest.mark.exhaustive
def test_every_job_passes_on_the_cpu(capsys):
    assert main(["gpu-report", "--cpu"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("62 of 62 are right") == printed.count("ran on the C++ kernels") == 2


@pytest.mark.parametrize("fault", [None, "value", "gradient"])
def test_a_wrong_result_fails_it(capsys, monkeypatch, fault):
    def rmsd(x, y, mode, right=qj.torch.rmsd):
        found = right(x, y, mode)
        return found + 0.01 * {None: 0, "value": 1, "gradient": found - found.detach()}[fault]

    monkeypatch.setattr(jobs, "JOBS", jobs.JOBS[:1])
    monkeypatch.setattr(jobs, "WITH_ONE_TARGET", ())
    monkeypatch.setattr(libraries.Library, "precisions", ("float32",))
    monkeypatch.setattr(libraries, "jax_on_device", lambda on_cpu: None)
    monkeypatch.setattr(qj.torch, "rmsd", rmsd)
    assert main(["gpu-report", "--cpu"]) == bool(fault)
    printed = capsys.readouterr().out
    assert printed.count("WRONG") == bool(fault) and "ran on the C++ kernels" in printed


@pytest.mark.parametrize("job", [job for job in jobs.JOBS if job.by_svd], ids=lambda job: job.name)
def test_the_svd_does_the_same_job(job):
    arrays = jobs.sample(job, 5)
    np.testing.assert_allclose(job.by_svd(np, *arrays), job.ours(qj.numpy, *arrays), atol=1e-12)
