"""These tests run on a GPU (./run gpu), or on the stand-in driver (./run gpu-check).

A call that falls back on array operations warns, and so fails its test.
"""

import os

import jax
import pytest

from quatjax._backends.cuda import compiler, launches
from quatjax._backends.torch import on_cuda, repeated
from tests.gpu import stand_in
from tests.gpu.libraries import Jax, Torch

if stand_in.is_active():
    # A worker of pytest-xdist inherits the environment alone.
    stand_in.start(os.environ["JAX_PLATFORMS"] == "cpu")


def pytest_addoption(parser):
    parser.addoption("--every-gpu", action="store_true", help="compile each kernel for four GPUs")


def pytest_configure(config):
    if stand_in.is_active():
        # A PyTorch for CUDA asks the stand-in for functions that only a real driver has.
        config.addinivalue_line("filterwarnings", "ignore:CUDA initialization:UserWarning")


def pytest_runtest_setup(item):
    if item.get_closest_marker("stand_in") and not stand_in.is_active():
        pytest.skip("it needs the stand-in driver")
    if item.get_closest_marker("real_gpu") and stand_in.is_active():
        pytest.skip("it needs a real GPU")


@pytest.fixture(params=["jax", "torch"])
def library(request):
    with jax.enable_x64(request.node.callspec.params.get("precision") == "float64"):
        yield Jax() if request.param == "jax" else Torch()


@pytest.fixture
def torch_library():
    return Torch()


@pytest.fixture(autouse=True)
def plans(monkeypatch, pytestconfig):
    """The plans of the launches that this test has prepared."""
    seen, ready = [], launches.ready

    def spy(*arguments):
        found = ready(*arguments)
        seen.extend([found.plan] if found else [])
        return found

    monkeypatch.setattr(launches, "ready", spy)
    monkeypatch.setattr(launches, "failures", {})
    monkeypatch.setattr(on_cuda, "_launches", {})
    monkeypatch.setattr(repeated, "_calls", {})
    yield seen
    monkeypatch.undo()
    if pytestconfig.getoption("every_gpu"):
        for variant in {plan.variant for plan in seen}:
            for capability in stand_in.ARCHITECTURES:
                assert compiler.image_of.__wrapped__(launches.source_of(variant), capability)
