"""What other devices ask of the host's code. tests/gpu has the tests of the CUDA kernels."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.torch import handover
from tests.problems import problem


def test_a_device_without_float64_gets_float32(rng, monkeypatch):
    monkeypatch.setattr(handover, "_HOSTS", ())
    monkeypatch.setattr(handover, "_WITHOUT_FLOAT64", ("cpu",))
    mobile, target = problem(rng, "3d", 3, 9, np.float64)
    weights, narrow = rng.random(9) * 1e-60, torch.tensor(mobile).float()
    found = qt.rmsd(narrow, target, weights=weights)
    assert found.dtype == torch.float32
    assert_allclose(found, qj.numpy.rmsd(mobile, target, weights=weights), rtol=1e-4)
    with pytest.warns(RuntimeWarning, match="too far from the origin"):
        qt.rmsd(narrow, target + 1e7)


def test_a_program_on_the_cpu_loads_nothing_of_cuda():
    code = """if True:
        import jax, torch, quatjax as qj, quatjax.torch as qt
        from quatjax._backends.cuda import compiler, driver
        qt.rmsd(torch.eye(3), torch.eye(3))
        jax.jit(qj.rmsd)(jax.numpy.eye(3), jax.numpy.eye(3))
        assert not driver._library.cache_info().misses + compiler._nvrtc.cache_info().misses
    """
    subprocess.run([sys.executable, "-c", code], check=True)
