import os
import sys

import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax._backends.jax import handover
from quatjax._backends.jax import registration as xla_backend
from quatjax._backends.native import library

pytest.register_assert_rewrite("tests.reference", "tests.table.harness")
os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_numpy_rank_promotion", "warn")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Nearly all the suite's time is compilation, and these flags cut that to an eighth.
# They also make XLA duplicate more work, which tests the solver's ties harder. test_builds.py
# repeats accuracy tests without them.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run the costliest cases")
    parser.addoption(
        "--cases",
        choices=["sample", "all"],
        help="of the table of tests; by default a sample, and all with --exhaustive",
    )
    parser.addoption("--table-seed", type=int, default=0, help="draws another sample of the table")


def _is_exhaustive(item):
    """A marker that names parameters holds for the cases with those values, or lists of them."""
    given = item.callspec.params if hasattr(item, "callspec") else {}
    return any(
        all(given[name] in (x if isinstance(x, list) else [x]) for name, x in marker.kwargs.items())
        for marker in item.iter_markers("exhaustive")
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("exhaustive"):
        config.hook.pytest_deselected(items=list(filter(_is_exhaustive, items)))
        items[:] = [item for item in items if not _is_exhaustive(item)]


def _forget_backend():
    library.builds.cache_clear()
    xla_backend.registered.cache_clear()
    jax.clear_caches()


def switch(name):
    """Runs the tests that follow on one route.

    "direct" is C++ from NumPy, "native" is C++ through XLA, and "jax" is pure JAX.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QUATJAX_BACKEND", "native" if name in ("direct", "native") else "jax")
        if name != "direct":
            patch.setattr(handover, "is_on_host", lambda _: False)
        _forget_backend()
        assert qj.backend() == os.environ["QUATJAX_BACKEND"], "the native kernels are not built"
        yield name
    _forget_backend()


@pytest.fixture(scope="module", params=["native", "jax"])
def backend(request):
    """For traced values, which never take the direct route."""
    yield from switch(request.param)


@pytest.fixture(scope="module", params=["direct", "native", "jax"])
def route(request):
    yield from switch(request.param)


@pytest.fixture(params=["native", "tensors"])
def either_route(request, monkeypatch):
    """Of quatjax.torch: the native kernels, and the tensor operations that other devices run."""
    assert library.builds(), "the native kernels are not built"
    monkeypatch.setattr("quatjax._backends.torch.backend._HAS_KERNELS", request.param == "native")
    return request.param


@pytest.fixture(params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
