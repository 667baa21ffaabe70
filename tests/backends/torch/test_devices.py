"""What a GPU asks of the host's code, with CPU tensors in the place of its own."""

from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.torch import handover, on_gpu, operators
from quatjax._libraries.torch import library
from tests.gpu.emulator.triton_kernels import as_a_gpu
from tests.problems import problem


@pytest.fixture
def launches(monkeypatch):
    """The tensor operations stand in for Triton."""

    def run(kernel, request, results):
        results.update(operators._by_tensors(kernel, request))

    monkeypatch.setattr(on_gpu, "_is_enabled", lambda: True)
    monkeypatch.setattr(handover, "_HOSTS", ())
    handover._warn_of_float64.cache_clear()
    with as_a_gpu(counted := mock.Mock(side_effect=run), proven=False):
        yield counted


def test_float64_weights_leave_the_fit_to_triton(rng, launches):
    mobile, target = problem(rng, "3d", 3, 9)
    weights = rng.random(9) * 1e-3
    found = qt.rmsd(torch.tensor(mobile), torch.tensor(target), weights=weights)
    assert launches.called and found.dtype == torch.float32
    assert_allclose(found, qj.numpy.rmsd(mobile, target, weights=weights), rtol=1e-4)


def test_a_float64_target_is_told_once(rng, launches):
    mobile, target = problem(rng, "3d", 3, 9)
    with pytest.warns(RuntimeWarning, match="float64 NumPy array") as caught:
        found = [qt.rmsd(torch.tensor(mobile), np.float64(target)) for _ in range(2)]
    assert len(caught) == 1 and found[0].dtype == torch.float64


def test_a_device_without_float64_gets_float32(rng, launches, monkeypatch):
    monkeypatch.setattr(handover, "_WITHOUT_FLOAT64", ("cpu",))
    mobile, target = problem(rng, "3d", 3, 9, np.float64)
    weights, narrow = rng.random(9) * 1e-60, torch.tensor(mobile).float()
    found = qt.rmsd(narrow, target, weights=weights)
    assert found.dtype == torch.float32
    assert_allclose(found, qj.numpy.rmsd(mobile, target, weights=weights), rtol=1e-4)
    with pytest.warns(RuntimeWarning, match="too far from the origin"):
        qt.rmsd(narrow, target + 1e7)


def test_a_failure_in_bfloat16_leaves_float32_on(rng, launches):
    mobile, target = map(torch.tensor, problem(rng, "3d", 3, 9))
    working, launches.side_effect = launches.side_effect, RuntimeError("needs sm_80")
    with pytest.warns(RuntimeWarning, match="failed on cpu in torch.bfloat16"):
        narrow = qt.rmsd(mobile.bfloat16(), target.bfloat16())
    launches.reset_mock()
    launches.side_effect = working
    assert_allclose(qt.rmsd(mobile, target), narrow, atol=0.05)
    assert launches.called


def test_a_compiled_graph_keeps_no_tensor(rng, launches, monkeypatch):
    """With mode="reduce-overhead", PyTorch raises if one outlives the run of its CUDA graph."""
    monkeypatch.setattr(library, "_TABLES", {})
    mobile, target = map(torch.tensor, problem(rng, "3d", 3, 9))
    compiled = torch.compile(qt.superpose, backend="aot_eager", fullgraph=True)
    moved = compiled(mobile.requires_grad_(), target)
    moved.square().sum().backward()
    assert len(on_gpu._proven) == 2 and not library._TABLES
    assert_allclose(moved.detach(), qj.numpy.superpose(mobile.detach(), target), atol=1e-4)
