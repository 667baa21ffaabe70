"""Runs the cases of the table of tests that are for CUDA."""

import pytest

from tests.gpu.libraries import Jax
from tests.table import cases, harness, libraries
from tests.tensors import quiet

# NumPy's float64 arrays are a form of input that PyTorch is warned of on a GPU.
pytestmark = [quiet, pytest.mark.filterwarnings("ignore:a float64 NumPy array")]


def pytest_generate_tests(metafunc):
    cases.parametrize(metafunc, lambda case: case.route == "CUDA")


def test_a_case(case, torch_library):
    Jax()  # This refuses a process in which JAX would not run our CUDA kernels.
    on_device = libraries.Torch(case, torch_library.device)
    harness.run(case, libraries.Jax(case) if case.library == "jax" else on_device)
